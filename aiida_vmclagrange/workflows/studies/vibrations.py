"""This module has the study that computes harmonic vibrations from QMC forces, with error bars."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_, while_
from ase import Atoms

from aiida_vmclagrange.analysis.surface import linearity, results
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.vibrations import spectrum
from aiida_vmclagrange.data.records import HessianData, JastrowData
from aiida_vmclagrange.data.structures import moved_structure, to_atoms, to_geometry
from aiida_vmclagrange.data.versions import study_result
from aiida_vmclagrange.model.repeats import check_repeats
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.workflows.inputs.job_options import JobOptions
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import validator
from aiida_vmclagrange.workflows.inputs.request import requested_run
from aiida_vmclagrange.workflows.inputs.surface import check_masses, requested_masses, surface_inputs
from aiida_vmclagrange.workflows.studies.batch import BatchWorkChain
from aiida_vmclagrange.workflows.studies.surface import BUDGET_SPENT, SurfaceWorkChain, check_surface_inputs

_CENTRE = "centre"
_SIDES = {"plus": 1, "minus": -1}


def _key(mode: int, side: str) -> str:
    return f"mode_{mode + 1:04d}_{side}"


@calcfunction
def straighten(structure: orm.StructureData) -> orm.StructureData:
    """Return a nearly linear molecule with its atoms put on a line."""
    return moved_structure(structure, linearity.straightened(to_geometry(structure)))


@calcfunction
def displace_along_modes(structure: orm.StructureData, hessian: HessianData) -> dict[str, orm.Data]:
    """Return the structures on either side of the centre along each mode, at the steps in `hessian`."""
    internals, steps = InternalCoordinates(to_geometry(structure)), hessian.get_array("steps")
    return {
        _key(mode, side): moved_structure(structure, internals.at(sign * step))
        for mode, step in enumerate(steps @ internals.directions)
        for side, sign in _SIDES.items()
    }


@calcfunction
def find_modes(
    structure: orm.StructureData,
    hessian: HessianData,
    masses: orm.List,
    supercell: orm.List,
    bent: orm.StructureData | None = None,
    **forces: Any,
) -> orm.Dict:
    """Return the harmonic wavenumbers and modes, from central differences of the QMC forces.

    Args:
        structure: The structure at the centre.
        hessian: Its DFT Hessian, with the step along each mode.
        masses: The mass of each atom, in dalton.
        supercell: How often a crystal repeats a smaller cell along each vector.
        bent: The structure that the user gave, if it was straightened.
        **forces: The forces under `centre`, and under each label of `displace_along_modes`.
    """
    internals, plan, weights = (
        InternalCoordinates(to_geometry(structure)),
        hessian.get_model(),
        np.array(masses.get_list()),
    )
    measured = [
        internals.measured(forces[_key(mode, side)].get_model(), internals.at(sign * step))
        for mode, step in enumerate(hessian.get_array("steps") @ internals.directions)
        for side, sign in _SIDES.items()
    ]
    gradients, covariances = (
        np.array([part[::2], part[1::2]]).swapaxes(0, 1) for part in zip(*measured, strict=True)
    )
    found = spectrum(internals, plan, weights, gradients, covariances)
    result = results.of_vibrations(internals, plan, weights, forces[_CENTRE].get_model(), found)
    if bent is not None:
        result["warnings"].insert(0, results.straightening_note(to_geometry(bent)))
    return study_result(
        "vibrations", result | {"supercell": supercell.get_list()} if "cell" in result else result
    )


def _check(inputs: Any) -> None:
    settings = check_surface_inputs(inputs)
    check_masses(to_atoms(inputs["structure"]), settings, inputs["masses"].get_list())
    check_repeats(to_geometry(inputs["structure"]), inputs["supercell"].get_list())


class VibrationsWorkChain(SurfaceWorkChain, BatchWorkChain):
    """This study computes harmonic vibrations by central differences of QMC forces along the DFT modes.

    It takes two runs for each mode, and one at the structure itself, which tests whether that is a minimum.

    Context:
        centre: The structure that vibrates: the given one, or its straightened form.
        bent: The given structure if it was straightened, and otherwise None.
        bent_hessian: The DFT Hessian of the given structure, if that may be linear.
        must_hold_bend: Whether DFT has the molecule linear, so that the QMC forces must confirm its bend.
        structures: The structures of the runs that were queued last, by their keys.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("masses", valid_type=orm.List, serializer=orm.to_aiida_type, help="The masses in dalton.")
        spec.input(
            "supercell",
            valid_type=orm.List,
            default=lambda: orm.List([1, 1, 1]),
            serializer=orm.to_aiida_type,
            help="How often the structure repeats a smaller cell along each vector, which is phonopy's DIM.",
        )
        spec.inputs.validator = validator(_check)
        spec.exit_code(
            402,
            "ERROR_LINEAR_BUT_BENT",
            message="The structure is bent by {angle:.1f} degrees, but its forces straighten it. A linear "
            "molecule has one mode more, so first `relax` it with these settings.",
        )
        own: Any = cls
        spec.outline(
            own.run_hessian,
            own.inspect_hessian,
            if_(own.may_be_linear)(own.run_hessian_of_line, own.inspect_hessian, own.choose_centre),
            own.queue_centre,
            while_(own.should_run_batch)(own.run_forces, own.inspect_forces),
            own.inspect_centre,
            own.queue_displacements,
            while_(own.should_run_batch)(own.run_forces, own.inspect_forces),
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | Atoms,
        protocol: str = "fast",
        *,
        masses: Mapping[int, float] | None = None,
        supercell: Sequence[int] = (1, 1, 1),
        hessian_code: orm.AbstractCode | str | None = None,
        hessian_options: JobOptions | None = None,
        seed: int | None = None,
        initial_jastrow: JastrowData | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """Return a builder for the vibrations of a structure.

        `masses` changes the structure's own, in dalton and by atoms counted from 1. If the structure is
        `cell.repeat(supercell)`, phonopy's `FORCE_CONSTANTS` will be for that cell. `hessian_code` and
        `hessian_options` are the PySCF code and the `metadata.options` for the DFT Hessian. The other
        arguments are those of `ForcesWorkChain.get_builder_from_protocol`.
        """
        run = requested_run(structure, protocol, seed, initial_jastrow, overrides, **options)
        own = {
            "masses": orm.List(requested_masses(run, masses)),
            "supercell": orm.List([*map(int, supercell)]),
        }
        return filled(cls, own | surface_inputs(run, initial_jastrow, hessian_code, hessian_options))

    def _plan_at(self, structure: orm.StructureData, link_label: str) -> None:
        """Make a structure the centre, and have DFT choose the modes and the steps along them."""
        purpose = {"masses": self.inputs.masses.get_list(), "force_error": self.settings.force_error}
        self.ctx.centre = structure
        self.submit_hessian(structure, link_label, **purpose)

    def run_hessian(self) -> None:
        """Compute the DFT Hessian of the given structure."""
        self.ctx.bent, self.ctx.must_hold_bend = None, False
        self._plan_at(self.inputs.structure, "hessian")

    def _bend(self, hessian: HessianData) -> Any:
        """Return the bend of the given structure if DFT would straighten it, and otherwise None."""
        return linearity.doubtful_bend(
            InternalCoordinates(to_geometry(self.inputs.structure)), hessian.get_model()
        )

    def may_be_linear(self) -> bool:
        """Return whether the molecule may be a linear one that noise has bent, and so has lost a mode."""
        return self._bend(self.ctx.hessian) is not None

    def run_hessian_of_line(self) -> None:
        """Compute the DFT Hessian of the straightened molecule, which shows whether the line is a minimum."""
        self.ctx.bent_hessian = self.ctx.hessian
        self._plan_at(straighten(self.inputs.structure), "hessian_of_line")

    def choose_centre(self) -> None:
        """Keep the line if it is a DFT minimum and the bend is too small for the QMC forces to resolve.

        Otherwise go back to the given structure. If the line is a DFT minimum, the run at the centre then
        has to confirm the bend.
        """
        is_linear = linearity.is_stable(self.ctx.hessian.get_model())
        if is_linear and self._bend(self.ctx.bent_hessian).is_within_noise(self.settings.force_error):
            self.ctx.bent = self.inputs.structure
            self.report(f"Warning: {results.straightening_note(to_geometry(self.ctx.bent))}")
        else:
            self.ctx.centre, self.ctx.hessian = self.inputs.structure, self.ctx.bent_hessian
            self.ctx.must_hold_bend = is_linear

    def _queue(self, structures: dict[str, Any]) -> int:
        """Queue a run at each structure, or take over an earlier one. Return how many were taken over."""
        self.ctx.structures = structures
        done = [key for key in sorted(structures) if self.take_over(key, structures[key], self.settings)]
        self.ctx.waiting = sorted(structures.keys() - done)
        self.ctx.ended += len(done)
        return len(done)

    def queue_centre(self) -> None:
        """Queue the run at the centre alone, since the others start from its Jastrow factor."""
        self.setup_batch([], self.inputs.vmc_code)
        self.ctx.total = 1 + len(_SIDES) * self.ctx.hessian.base.attributes.get("freedoms")
        if self._queue({_CENTRE: self.ctx.centre}):
            self.report("The run at the centre was done before.")

    def should_run_batch(self) -> bool:
        """Drop the waiting runs if the budget is spent, and return whether any run is left."""
        if self.ctx.waiting and self.core_hours_left() <= 0:
            self.ctx.waiting = []
        return super().should_run_batch()

    def run_forces(self) -> None:
        """Submit waiting runs. Each gets an equal share of the budget with all others that have not ended."""
        shares = self.ctx.total - self.ctx.ended
        self.submit_waiting(lambda key: self.submit_at(key, self.ctx.structures[key], self.settings, shares))

    def inspect_forces(self) -> None:
        """Keep the forces of the oldest run, if it has any."""
        key, run = self.collect_oldest()
        if "forces" in run.outputs:
            self.keep_forces(key, run.outputs.forces)

    def inspect_centre(self) -> ExitCode | None:
        """End if the centre has no forces or they straighten it, and warn if it is no minimum."""
        if (forces := self.returned("forces").get(_CENTRE)) is None:
            return self._failure()
        internals = InternalCoordinates(to_geometry(self.ctx.centre))
        if self.ctx.must_hold_bend:
            bend = self._bend(self.ctx.hessian)
            if not bend.is_held(*internals.measured(forces.get_model(), internals.origin)):
                self.attach_forces()
                return self.exit_codes.ERROR_LINEAR_BUT_BENT.format(angle=bend.line.angle)
        for text in results.force_warnings(internals, forces.get_model()):
            self.report(f"Warning: {text}")
        return None

    def queue_displacements(self) -> None:
        """Queue a run on either side of the centre along each DFT mode."""
        if done := self._queue(dict(displace_along_modes(self.ctx.centre, self.ctx.hessian))):
            self.report(f"{done} displaced run(s) were done before.")

    def _failure(self) -> ExitCode | None:
        """Return the exit code of the runs so far. It blames the budget only if nothing else has failed."""
        runs = [run for run in self.node.called if isinstance(run, orm.WorkChainNode)]
        is_cut_short = len(self.returned("forces")) < self.ctx.total
        if any(not (run.is_finished_ok or run.exit_status == BUDGET_SPENT) for run in runs):
            return self.inspect_batch()
        return self.budget_spent() if is_cut_short or self.ctx.failures else None

    def results(self) -> ExitCode | None:
        """Find the modes if every run has forces, and fail if any run has failed or missed its target."""
        forces = self.returned("forces")
        if len(forces) == self.ctx.total:
            given = self.inputs.masses, self.inputs.supercell, self.ctx.bent
            self.out("result", find_modes(self.ctx.centre, self.ctx.hessian, *given, **forces))
        self.attach_forces()
        return self._failure()
