"""This module has the study that finds the minimum of the QMC energy, with error bars on the geometry."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_, while_
from ase import Atoms

from aiida_vmclagrange.analysis.surface import relaxation, results
from aiida_vmclagrange.analysis.surface.bonds import fallen_apart
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.nearby_hessian import is_reusable
from aiida_vmclagrange.calcjobs.engines import EMBEDDED
from aiida_vmclagrange.data.records import ForcesData, HessianData, JastrowData
from aiida_vmclagrange.data.structures import to_atoms, to_geometry, to_structure
from aiida_vmclagrange.data.versions import study_result
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.metadata import moved_to, with_fixed, with_state
from aiida_vmclagrange.model.geometry import Freedom
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.workflows.inputs import ports
from aiida_vmclagrange.workflows.inputs.job_options import JobOptions
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.request import requested_run
from aiida_vmclagrange.workflows.inputs.surface import checked_freedom, requested_freedom, surface_inputs
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.readout.link_labels import spoken
from aiida_vmclagrange.workflows.studies.frames import meets_targets
from aiida_vmclagrange.workflows.studies.surface import SurfaceWorkChain, check_surface_inputs

MAX_STEPS = 20


def freedom_inputs(freedom: Freedom, max_steps: int) -> Inputs:
    """Return the inputs of `RelaxWorkChain` that say what may move, and for how many steps."""
    return {
        "fixed": orm.List([index + 1 for index in freedom.fixed]),
        "cell": orm.Str(freedom.cell),
        "pressure": orm.Float(freedom.pressure),
        "max_steps": orm.Int(max_steps),
    }


def _freedom_of(inputs: Any, settings: Settings) -> Freedom:
    given = inputs["fixed"].get_list(), inputs["cell"].value, inputs["pressure"].value
    return checked_freedom(to_atoms(inputs["structure"]), settings, *given)


@calcfunction
def take_step(
    freedom: orm.Dict,
    force_error: orm.Float,
    hessian: HessianData,
    computed_at: orm.StructureData,
    scf: orm.Dict,
    **points: Any,
) -> dict[str, orm.Data]:
    """Take one Newton step with the DFT Hessian and the QMC forces.

    Args:
        freedom: The fields of `Freedom`, which say what may move.
        force_error: The target for the last forces, in hartree/bohr. Noisier ones cannot end the relaxation.
        hessian: The DFT Hessian.
        computed_at: The structure at which that Hessian was computed.
        scf: The SCF's parameters, whose charge and spin go into the new structure.
        **points: The `structure` and the `forces` of this step under `here`, and of the previous step, if
            there is one, under `before`.

    Returns:
        The next `structure`, and the record of the `step`.
    """
    internals = InternalCoordinates(to_geometry(points["here"]["structure"]), Freedom(**freedom.get_dict()))
    forces: dict[str, Any] = {name: point["forces"].get_model() for name, point in points.items()}
    here, before = relaxation.MeasuredGradient(*internals.measured(forces["here"], internals.origin)), None
    if "before" in points:
        before = relaxation.PreviousStep.of(
            internals, forces["before"], to_geometry(points["before"]["structure"])
        )
    may_end = forces["here"].largest_error <= force_error.value
    step = relaxation.next_step(
        internals, hessian.get_model(), to_geometry(computed_at), here, before, may_end
    )
    # Options may have changed the charge, the spin and the fixed atoms of the structure that was given.
    atoms = with_state(to_atoms(points["here"]["structure"]), scf["charge"], scf["spin"])
    return {
        "structure": to_structure(moved_to(with_fixed(atoms, freedom["fixed"]), step.end(internals))),
        "step": orm.Dict(results.of_step(internals, forces["here"], here, step, force_error.value)),
    }


@calcfunction
def collect_steps(converged: orm.Bool, **steps: orm.Dict) -> orm.Dict:
    """Return the result of a relaxation, from the record of each of its steps."""
    taken = [step.get_dict() for _, step in sorted(steps.items())]
    return study_result("relax", results.of_relaxation(taken, converged.value))


def _check(inputs: Any) -> None:
    freedom = _freedom_of(inputs, check_surface_inputs(inputs))
    if freedom.cell == "all" and ports.engines_of(inputs) != (*EMBEDDED.values(),):
        raise InputError("CP2K and TurboRVB give only the pressure, so only the cell's volume can relax.")
    if inputs["max_steps"].value < 1:
        raise InputError("A relaxation takes at least 1 step.")


class RelaxWorkChain(SurfaceWorkChain):
    """This study relaxes a structure by Newton steps, with DFT Hessians and QMC forces.

    The target of the forces tightens from step to step, until they are zero within their noise.

    Context:
        freedom: The fields of `Freedom`, which say what may move.
        structure: The structure at which the next forces are computed.
        force_error: The target for those forces, in hartree/bohr.
        run: The run that computes them, or None if they were taken over.
        computed_at: The structure at which the latest Hessian was computed.
        before: The `structure` and the `forces` of the previous step, or None in the first.
        steps: The record of each step that has been taken, by its key.
        converged: Whether the last forces met their target and were zero within their noise.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["force_error"].help = "The target for the last forces' error bars, in hartree/bohr."
        for name, kind, default, text in (
            ("fixed", orm.List, [], "The atoms that do not move, counted from 1."),
            ("cell", orm.Str, "fixed", "The cell is `fixed`, or its `volume` relaxes, or `all`."),
            ("pressure", orm.Float, 0.0, "The external pressure on a cell that relaxes, in hartree/bohr^3."),
            ("max_steps", orm.Int, MAX_STEPS, "The most steps to take. Each is one QMC run."),
        ):
            spec.input(
                name,
                valid_type=kind,
                default=lambda value=default: orm.to_aiida_type(value),
                serializer=orm.to_aiida_type,
                help=text,
            )
        spec.inputs.validator = ports.validator(_check)
        spec.output("structure", valid_type=orm.StructureData, help="The structure after the last step.")
        spec.exit_code(402, "ERROR_FALLS_APART", message="{reason}")
        spec.exit_code(
            501,
            "ERROR_NOT_CONVERGED",
            message="The forces had not vanished after {steps} step(s): raise --max-steps.",
        )
        own: Any = cls
        spec.outline(
            own.setup,
            while_(own.should_run_step)(
                if_(own.should_run_hessian)(own.run_hessian, own.inspect_hessian),
                own.run_forces,
                own.inspect_forces,
            ),
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | Atoms,
        protocol: str = "fast",
        *,
        fixed: Sequence[int] | None = None,
        cell: bool = False,
        pressure: float = 0.0,
        max_steps: int = MAX_STEPS,
        hessian_code: orm.AbstractCode | str | None = None,
        hessian_options: JobOptions | None = None,
        seed: int | None = None,
        initial_jastrow: JastrowData | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """Return a builder for the relaxation of a structure.

        `fixed` lists the atoms that do not move, counted from 1. By default they are those of the structure's
        `FixAtoms`. With `cell` the cell relaxes too, under the external `pressure` in hartree/bohr^3.
        `hessian_code` and `hessian_options` are the PySCF code and the `metadata.options` for the DFT
        Hessian. The other arguments are those of `ForcesWorkChain.get_builder_from_protocol`.
        """
        run = requested_run(structure, protocol, seed, initial_jastrow, overrides, **options)
        own = freedom_inputs(requested_freedom(run, fixed, cell, pressure), max_steps)
        return filled(cls, own | surface_inputs(run, initial_jastrow, hessian_code, hessian_options))

    @property
    def _key(self) -> str:
        """The link label of the step that is under way."""
        return f"step_{len(self.ctx.steps) + 1:03d}"

    def setup(self) -> None:
        """Start at the given structure, with the first step's loose target."""
        self.ctx.freedom = orm.Dict(asdict(_freedom_of(self.inputs, self.settings))).store()
        self.ctx.structure, self.ctx.steps, self.ctx.converged = self.inputs.structure, {}, False
        self.ctx.hessian = self.ctx.before = None
        self.ctx.force_error = relaxation.first_force_error(self.inputs.force_error.value)

    def should_run_step(self) -> bool:
        """Return whether the relaxation has neither converged nor used up its steps."""
        return not self.ctx.converged and len(self.ctx.steps) < self.inputs.max_steps.value

    def should_run_hessian(self) -> bool:
        """Return whether there is no DFT Hessian yet, or the structure has moved too far from the last."""
        if self.ctx.hessian is None:
            return True
        internals = InternalCoordinates(
            to_geometry(self.ctx.structure), Freedom(**self.ctx.freedom.get_dict())
        )
        return not is_reusable(self.ctx.hessian.get_model(), to_geometry(self.ctx.computed_at), internals)

    def run_hessian(self) -> None:
        """Compute the DFT Hessian at the current structure."""
        self.ctx.computed_at = self.ctx.structure
        self.submit_hessian(self.ctx.structure, f"hessian_{self._key}", **self.ctx.freedom.get_dict())

    def inspect_hessian(self) -> ExitCode | None:
        """Keep the Hessian. If it has failed, end with the steps that were taken so far."""
        failure = super().inspect_hessian()
        return None if failure is None else self._conclude(failure)

    def run_forces(self) -> ExitCode | None:
        """Compute the QMC forces at the current structure, unless an earlier study has done so."""
        settings, self.ctx.run = self.settings, None
        if self.ctx.force_error > self.inputs.force_error.value:
            settings = replace(settings, force_error=self.ctx.force_error, energy_error=None)
        if self.take_over(self._key, self.ctx.structure, settings):
            self.report(f"The forces of {spoken(self._key)} were computed before.")
        elif self.core_hours_left() <= 0:
            return self._conclude(self.budget_spent())
        else:
            self.to_context(run=self.submit_at(self._key, self.ctx.structure, settings))
        return None

    def inspect_forces(self) -> ExitCode | None:
        """Take a step if there are forces. End if the run has failed or the molecule has fallen apart."""
        key, run = self._key, self.ctx.run
        if run is not None and "forces" in run.outputs:
            self.keep_forces(key, run.outputs.forces)
        if (forces := self.returned("forces", key).get(key)) is not None:
            self._step_from(key, forces)
            now = to_geometry(self.ctx.structure)
            if pieces := fallen_apart(to_geometry(self.inputs.structure), now):
                # No structure is attached, since it would look like a minimum.
                self.attach_forces()
                return self.exit_codes.ERROR_FALLS_APART.format(reason=reports.breakup(now, pieces))
        if run is not None and not run.is_finished_ok and not self.ctx.converged:
            return self._conclude(self.failure_of(run, spoken(key).capitalize()))
        return None

    def _step_from(self, key: str, forces: ForcesData) -> None:
        points = {"here": {"structure": self.ctx.structure, "forces": forces}}
        points |= {} if self.ctx.before is None else {"before": self.ctx.before}
        taken = take_step(
            self.ctx.freedom,
            self.inputs.force_error,
            self.ctx.hessian,
            self.ctx.computed_at,
            self.inputs.scf.parameters,
            **points,
        )
        self.ctx.steps[key], self.ctx.before = taken["step"], points["here"]
        self.ctx.structure, step = taken["structure"], taken["step"].get_dict()
        self.ctx.force_error = step["next_force_error"]
        self.ctx.converged = step["stationary"] and meets_targets(forces, self.settings)
        self.report(reports.relaxation_step([own.get_dict() for _, own in sorted(self.ctx.steps.items())]))

    def _conclude(self, exit_code: ExitCode | None) -> ExitCode | None:
        """Attach what the steps so far have given, and return the exit code."""
        if self.ctx.steps:
            self.out("structure", self.ctx.structure)
            self.out("result", collect_steps(orm.Bool(self.ctx.converged), **self.ctx.steps))
        self.attach_forces()
        return exit_code

    def results(self) -> ExitCode | None:
        """Attach the last structure and the result, and fail if the relaxation has not converged."""
        unfinished = self.exit_codes.ERROR_NOT_CONVERGED.format(steps=len(self.ctx.steps))
        return self._conclude(None if self.ctx.converged else unfinished)
