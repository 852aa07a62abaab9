"""This module does the work of `relax` and `vibrations`."""

from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.linearity import straightened
from aiida_vmclagrange.calcjobs.engines import PYSCF
from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.cli.request import atom_numbers, open_profile_with
from aiida_vmclagrange.cli.run import read_run_options
from aiida_vmclagrange.cli.studies.files import StudyFiles
from aiida_vmclagrange.cli.studies.report import report_study
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.metadata import with_fixed
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.formats.text.quantities import in_unit
from aiida_vmclagrange.model.geometry import Freedom, Geometry
from aiida_vmclagrange.model.orbitals import ATOMIC_PRESSURE_IN_GPA
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.surface import (
    hessian_job,
    requested_freedom,
    requested_masses,
    surface_inputs,
)
from aiida_vmclagrange.workflows.studies.relax import RelaxWorkChain, freedom_inputs
from aiida_vmclagrange.workflows.studies.vibrations import VibrationsWorkChain


class _Study:
    """A `_Study` reads the options that both commands share, and launches their WorkChain."""

    def __init__(
        self, hessian_code: str | None, hessian_options: Path | None, structure: str, **options: Any
    ) -> None:
        self._hessian = hessian_code, read_settings(hessian_options) if hessian_options else None
        paths = {
            name: options.pop(name) for name in ("output", "modes_path", "constants_path") if name in options
        }
        self.given = given = read_run_options(structure, **options)
        if hessian_code and hessian_code != PYSCF.name:
            open_profile_with(hessian_code, given.launch.profile)
            hessian_job(given.run, *self._hessian)  # for a dry run to check it too
        self._files = StudyFiles(**paths)

    def goes_ahead(self, atoms: Atoms, plan: str) -> bool:
        """Check that the study's files can hold these atoms, and then act as `Launch.goes_ahead`."""
        self._files.check(atoms)
        return self.given.launch.goes_ahead(atoms, self.given.run.request, plan)

    def run(self, chain: Any, own: Inputs) -> None:
        """Run the WorkChain with its `own` inputs added to the shared ones, and report its result."""
        _, run, start, launch = self.given
        if node := launch.run(filled(chain, own | surface_inputs(run, start, *self._hessian))):
            report_study(node, launch.json_path, launch.figure_path, self._files)
        elif self._files.are_wanted or launch.figure_path:
            announce("No file is written now: `show` with the study's UUID and the same options does that.")


def _in_atomic_units(pressure: str) -> float:
    try:
        return in_unit(pressure, "GPa") / ATOMIC_PRESSURE_IN_GPA
    except ValueError as wanted:
        raise InputError(f"--pressure must be {wanted}, not '{pressure}'.") from None


def _relaxation_plan(geometry: Geometry, freedom: Freedom) -> str:
    held = ", ".join(geometry.names[index] for index in freedom.fixed)
    pressure = f"at {freedom.pressure * ATOMIC_PRESSURE_IN_GPA:g} GPa"
    of_cell = {
        "fixed": " The cell is fixed." * (geometry.cell is not None),
        "volume": f" These engines give only the pressure, so the cell keeps its shape. It is {pressure}.",
        "all": f" The cell is among them, {pressure}.",
    }
    plan = f"{InternalCoordinates(geometry, freedom).size} coordinate(s) relax."
    return plan + of_cell[freedom.cell] + f" Fixed: {held}." * bool(held)


def relax_command(fix: str | None, cell: bool, pressure: str, max_steps: int, **options: Any) -> None:
    """Relax a structure, and print its geometry with error bars."""
    study = _Study(**options)
    atoms = study.given.atoms
    named = None if fix is None else [] if fix.lower() == "none" else atom_numbers(fix, len(atoms))
    freedom = requested_freedom(study.given.run, named, cell, _in_atomic_units(pressure))
    plan = _relaxation_plan(Geometry.of(atoms), freedom)
    if study.goes_ahead(with_fixed(study.given.run.stated_atoms, freedom.fixed), plan):
        announce(plan)
        study.run(RelaxWorkChain, freedom_inputs(freedom, max_steps))


def vibrations_command(mass: tuple[tuple[str, float], ...], **options: Any) -> None:
    """Compute and print the harmonic wavenumbers. `mass` pairs lists of atoms with masses in dalton."""
    study, repeats = _Study(**options), list(options["supercell"] or (1, 1, 1))
    atoms = study.given.atoms
    changed = {number: value for text, value in mass for number in atom_numbers(text, len(atoms))}
    masses, modes = requested_masses(study.given.run, changed), InternalCoordinates(Geometry.of(atoms)).size
    plan = f"{modes} mode(s) take {2 * modes + 1} runs. The masses are {', '.join(f'{m:g}' for m in masses)}."
    if modes < InternalCoordinates(straightened(Geometry.of(atoms))).size:
        plan += " The molecule is near a line. If it proves to be linear, it has one mode more."
    plan += " The atoms that the structure holds fixed vibrate too." * bool(atoms.constraints)
    if study.goes_ahead(atoms, plan):
        announce(plan)
        study.run(VibrationsWorkChain, {"masses": masses, "supercell": repeats})
