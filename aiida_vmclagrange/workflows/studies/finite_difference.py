"""This module has the study that checks the Z-vector correction by finite differences of the orbitals."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_
from ase import Atoms

from aiida_vmclagrange.analysis.coordinates import scaled
from aiida_vmclagrange.analysis.finite_difference import corrections_along
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData, CorrectionsData, ForcesData
from aiida_vmclagrange.data.structures import to_atoms, to_structure
from aiida_vmclagrange.data.versions import study_result
from aiida_vmclagrange.errors import InputError, OutputInconsistent
from aiida_vmclagrange.formats.metadata import moved_to
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.lattice import VOIGT, deformation
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.workflows.assembly import assemble_forces
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs import restart
from aiida_vmclagrange.workflows.inputs.builders import check_forces_inputs, forces_inputs
from aiida_vmclagrange.workflows.inputs.forms import SettlesForm
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import validator
from aiida_vmclagrange.workflows.inputs.request import requested_run
from aiida_vmclagrange.workflows.readout.costs import core_seconds
from aiida_vmclagrange.workflows.readout.provenance import cause_of, jobs_of, run_of
from aiida_vmclagrange.workflows.steps import ScfWorkChain
from aiida_vmclagrange.workflows.studies.batch import BatchWorkChain
from aiida_vmclagrange.workflows.studies.runs import scf_inputs

STEP = 0.01
TOLERANCE = 5e-5
_SIDES = {"plus": 1, "minus": -1}
# The relative change of the volume for each bohr of the step. A bond of three bohr then changes by one step.
_STRAIN = 1.0


def _variables(atoms: int) -> list[str]:
    return [f"atom_{atom + 1:04d}_{axis}" for atom in range(atoms) for axis in "xyz"]


def check_steps(step: float, tolerance: float, settings: Settings) -> None:
    """Raise `InputError` if the finite-difference check cannot run.

    `step` is in bohr, and `tolerance` in hartree/bohr.
    """
    if not 1e-4 <= step <= 0.1:
        raise InputError(f"The step must be between 0.0001 and 0.1 bohr, not {step}.")
    if not 0 < tolerance < np.inf:
        raise InputError(f"The tolerance must be positive, not {tolerance}.")
    if settings.optimize.orbitals:
        raise InputError("Optimised orbitals do not follow an SCF, so there is nothing to displace.")


@calcfunction
def displace(
    structure: orm.StructureData, step: orm.Float, strained: orm.Bool, by_component: orm.Bool | None = None
) -> dict[str, orm.Data]:
    """Return the structures for central differences, by link labels that end in `plus` or `minus`.

    Args:
        structure: The structure at the centre.
        step: How far each Cartesian coordinate of each atom moves, in bohr. It also sets the strains.
        strained: Whether the volume is changed too.
        by_component: Whether each of the six strains is applied, in place of the change of volume.
    """
    atoms, moved = to_atoms(structure), {}
    for side, sign in _SIDES.items():
        for index, variable in enumerate(_variables(len(atoms))):
            moved[f"{variable}_{side}"] = copy = atoms.copy()
            copy.positions[divmod(index, 3)] += sign * step.value * BOHR_IN_ANGSTROM
        if by_component:
            for name, voigt in zip(VOIGT, sign * _STRAIN / 3 * step.value * np.eye(6), strict=True):
                moved[f"strain_{name}_{side}"] = copy = atoms.copy()
                copy.set_cell(atoms.cell.array @ deformation(voigt), scale_atoms=True)
        elif strained:
            moved[f"volume_{side}"] = scaled(atoms, 1 + sign * _STRAIN * step.value)
    return {key: to_structure(moved_to(atoms, Geometry.of(copy))) for key, copy in moved.items()}


@calcfunction
def difference_orbitals(orbitals: OrbitalsData, blocks: BlocksData, step: orm.Float, **displaced: Any) -> Any:
    """Return the correction of each block, from central differences of the orbitals.

    Args:
        orbitals: The orbitals that were sampled.
        blocks: The samples, which give the orbital gradient B of each block.
        step: The step that `displace` was given, in bohr.
        **displaced: The orbitals at each structure of `displace`, under its label.

    Returns:
        A `CorrectionsData`, or an exit code if a displaced SCF has converged to another electronic state.
    """
    from aiida_vmclagrange.model.integrals import overlap  # PySCF is slow to import

    centre, gradients = orbitals.get_model(), blocks.get_model().gradients("orbitals")
    system, metric = centre.system, overlap(centre.system)

    def along(variable: str, span: float) -> Any:
        ahead, behind = (displaced[f"{variable}_{side}"].get_model() for side in _SIDES)
        return corrections_along(centre, metric, gradients, ahead, behind, span)

    try:
        forces = np.column_stack([along(name, 2 * step.value) for name in _variables(len(system.symbols))])
        corrections, span = Corrections(forces.reshape(len(gradients), -1, 3)), 2 * _STRAIN * step.value
        if "strain_xx_plus" in displaced:
            minus_stress = [along(f"strain_{name}", span / 3 * system.volume) for name in VOIGT]
            corrections = Corrections.with_stress(corrections.forces, -np.column_stack(minus_stress))
        elif "volume_plus" in displaced:
            corrections = Corrections(corrections.forces, along("volume", span * system.volume))
    except OutputInconsistent as failure:
        return ExitCode(failure.status, f"{failure.summary}: {failure}.")
    return CorrectionsData.holding(corrections)


@calcfunction
def compare_corrections(
    structure: orm.StructureData, response: ForcesData, displaced: ForcesData, account: orm.Dict
) -> orm.Dict:
    """Return the largest difference between two corrections, and the verdict on it.

    Args:
        structure: The structure, whose volume converts the tolerance into one for the pressure and stress.
        response: The forces with the Z-vector's correction.
        displaced: The forces with the correction from displaced SCF runs.
        account: The `tolerance` in hartree/bohr, and other details that are copied into the result.
    """
    ours, theirs = response.get_model(), displaced.get_model()

    def difference(name: str) -> float:
        first, second = (result.derivatives[name]["correction"].value for result in (ours, theirs))
        return float(np.abs(first - second).max())

    largest = difference("forces")
    comparison = account.get_dict() | {"largest_difference": largest}
    content: Json = {
        name: {"finite_difference": parts["correction"].as_json()}
        for name, parts in theirs.derivatives.items()
    }
    if theirs.pressure:
        # The pressure that forces of the tolerance exert, one on each face of an atom's share of the cell.
        face = (structure.get_cell_volume() / len(structure.sites)) ** (2 / 3) / BOHR_IN_ANGSTROM**2
        comparison["pressure_tolerance"] = account["tolerance"] / face
        for name in theirs.derivatives.keys() - {"forces"}:
            comparison[f"{name}_difference"] = difference(name)
            largest = max(largest, difference(name) * face)
    verdict = "confirmed" if largest <= account["tolerance"] else "failed"
    relation = "agree within" if verdict == "confirmed" else "differ by more than"
    reason = f"The Z-vector and the displaced SCF runs {relation} {account['tolerance']:g} hartree/bohr."
    return study_result("fdm", content | {"comparison": comparison, "verdict": verdict, "reason": reason})


def _check(inputs: Any) -> None:
    check_steps(inputs["step"].value, inputs["tolerance"].value, check_forces_inputs(inputs))


class FiniteDifferenceWorkChain(SettlesForm, BatchWorkChain):
    """This study runs `vmclagrange.forces`, and computes its correction again from displaced SCF runs.

    Both corrections use the same samples, so the sampling noise cancels in their difference.

    Context:
        run: The run of `vmclagrange.forces`.
        structures: The displaced and strained structures, by their keys.
        scf_parameters: The parameters with which the run's SCF converged, and which the others use too.
        displaced: The orbitals at each of those structures.
        core_seconds: The cost of those SCF runs.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(ForcesWorkChain, exclude=("metadata", "neighbours"))
        number = {"valid_type": orm.Float, "serializer": orm.to_aiida_type}
        spec.input("step", default=lambda: orm.Float(STEP), help="The displacement, in bohr.", **number)
        passing = "The largest difference between the two corrections that passes, in hartree/bohr."
        spec.input("tolerance", default=lambda: orm.Float(TOLERANCE), help=passing, **number)
        spec.inputs.validator = validator(_check)
        spec.output("forces", valid_type=ForcesData, help="The forces with the Z-vector's correction.")
        spec.output(
            "finite_difference", valid_type=ForcesData, help="The forces corrected by displaced SCFs."
        )
        spec.output("result", valid_type=orm.Dict, help="Their difference, their costs and the verdict.")
        spec.exit_code(401, "ERROR_STEP_FAILED", message="{reason}")
        own: Any = cls
        spec.outline(
            own.run_forces,
            own.inspect_forces,
            own.displace_structure,
            while_(own.should_run_batch)(own.run_scfs, own.inspect_scf),
            own.inspect_batch,
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | Atoms,
        protocol: str = "fast",
        *,
        seed: int | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """Return a builder. The arguments are those of `ForcesWorkChain.get_builder_from_protocol`."""
        run = requested_run(structure, protocol, seed, None, overrides, **options)
        return filled(cls, forces_inputs(run))

    def run_forces(self) -> None:
        """Run `vmclagrange.forces`, which gives the samples and the Z-vector's correction."""
        inputs = self.exposed_inputs(ForcesWorkChain) | {"metadata": {"call_link_label": "forces"}}
        self.to_context(run=self.submit(ForcesWorkChain, **inputs))

    def inspect_forces(self) -> ExitCode | None:
        """Attach the forces. They may have missed their target, since both corrections share their noise."""
        if "forces" not in self.ctx.run.outputs:
            return self.exit_codes.ERROR_STEP_FAILED.format(reason=cause_of(self.ctx.run))
        self.out("forces", self.ctx.run.outputs.forces)
        return None

    def displace_structure(self) -> None:
        """Queue an SCF on either side of each coordinate, and of each strain that the run has measured."""
        measured = self.ctx.run.outputs.forces.get_model().derivatives
        strains = (orm.Bool(name in measured) for name in ("pressure", "stress"))
        self.ctx.structures = dict(displace(self.inputs.structure, self.inputs.step, *strains))
        self.ctx.scf_parameters = restart.work_of(self.ctx.run)["previous"]["scf_parameters"]
        self.ctx.displaced, self.ctx.core_seconds = {}, 0.0
        self.setup_batch(sorted(self.ctx.structures), self.inputs.scf_code)

    def _submit_scf(self, key: str) -> orm.ProcessNode:
        own = {"structure": self.ctx.structures[key], "parameters": self.ctx.scf_parameters}
        return self.submit(ScfWorkChain, **scf_inputs(self.inputs, key) | own)

    def run_scfs(self) -> None:
        """Submit as many of the waiting SCFs as `max_running` allows."""
        self.submit_waiting(self._submit_scf)

    def inspect_scf(self) -> None:
        """Keep the orbitals of the oldest SCF if it has converged, and count its cost."""
        key, scf = self.collect_oldest()
        self.ctx.core_seconds += core_seconds(scf)
        if scf.is_finished_ok:
            self.ctx.displaced[key] = scf.outputs.orbitals

    def results(self) -> ExitCode | None:
        """Form the correction from the displaced orbitals, and compare it with the Z-vector's."""
        run, structure = self.ctx.run.outputs, self.inputs.structure
        corrections: Any
        corrections, node = difference_orbitals.run_get_node(
            run.orbitals, run.blocks, self.inputs.step, **self.ctx.displaced
        )
        if not node.is_finished_ok:
            return self.exit_codes.ERROR_STEP_FAILED.format(reason=cause_of(node))
        displaced = assemble_forces(structure, run.blocks, corrections)
        details = {
            "step": self.inputs.step.value,
            "tolerance": self.inputs.tolerance.value,
            "scf_runs": len(self.ctx.displaced),
            "core_seconds": {
                "response": sum(map(core_seconds, jobs_of(run_of(run.forces), "response")), 0.0),
                "finite_difference": self.ctx.core_seconds,
            },
        }
        self.out("finite_difference", displaced)
        self.out("result", compare_corrections(structure, run.forces, displaced, orm.Dict(details)))
        return None
