"""This module makes and checks the inputs of `vmclagrange.relax` and `vmclagrange.vibrations`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from ase import Atoms
from ase.constraints import FixAtoms

from aiida_vmclagrange.analysis.coordinates import require_atom_numbers
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.calcjobs.engines import PYSCF, engine_of
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.geometry import CELL_FREEDOMS, Freedom, Geometry
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.workflows.inputs.builders import forces_inputs
from aiida_vmclagrange.workflows.inputs.codes import find_code
from aiida_vmclagrange.workflows.inputs.job_options import JobOptions, check_options, job_options
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.request import CheckedRun


def check_hessian_job(code: orm.AbstractCode, options: JobOptions) -> None:
    """Raise `InputError` unless the code is PySCF's and the options suit a job for the DFT Hessian."""
    if engine_of(code, "scf") != PYSCF:
        raise InputError(f"The Hessian is computed by PySCF, and {code.full_label} is another program.")
    check_options("hessian", code, options, "scf")


def hessian_job(run: CheckedRun, name: orm.AbstractCode | str | None, given: JobOptions | None) -> Inputs:
    """Return the checked `code` and `options` of the Hessian's jobs.

    `name` is a code or its name, or None for the embedded PySCF. `given` are the user's job options.
    """
    code = find_code(name, "scf")
    options = job_options(code, PYSCF, run.request.settings.cores, given or {})
    check_hessian_job(code, options)
    return {"code": code, "options": orm.Dict(options)}


def surface_inputs(
    run: CheckedRun,
    initial_jastrow: JastrowData | None,
    hessian_code: orm.AbstractCode | str | None,
    hessian_options: JobOptions | None,
) -> Inputs:
    """Return the inputs of a run, together with the namespace `hessian` that both studies have.

    Without a `hessian_code`, the Hessian uses the SCF's code and options if that code is PySCF's, and
    otherwise the embedded PySCF.
    """
    inputs = forces_inputs(run, initial_jastrow)
    if hessian_code is None and run.request.engine("scf") == PYSCF:
        hessian_code = inputs["scf_code"]
        hessian_options = inputs["scf"]["options"].get_dict() | (hessian_options or {})
    return inputs | {"hessian": hessian_job(run, hessian_code, hessian_options)}


def _check_common(atoms: Atoms, settings: Settings, lack: str) -> None:
    """Refuse a single atom, of which `lack` says what it lacks, and a run without a force target."""
    if len(atoms) == 1:
        remedy = ": repeat its cell with --supercell" if atoms.pbc.any() else ""
        raise InputError(f"A single atom feels no force, so it has {lack}{remedy}.")
    if settings.force_error is None:
        raise InputError("The settings have no target for the forces: give --force-error.")


def fixed_atoms(atoms: Atoms, named: Sequence[int] | None) -> list[int]:
    """Return the atoms that stay fixed, counted from 1: those `named`, or else the structure's own."""
    if named is not None:
        require_atom_numbers(named, atoms)
        return sorted(set(map(int, named)))
    if not all(isinstance(constraint, FixAtoms) for constraint in atoms.constraints):
        raise InputError("The structure has a constraint that is not on whole atoms: name those with --fix.")
    return sorted({int(index) % len(atoms) + 1 for own in atoms.constraints for index in own.index})


def checked_freedom(
    atoms: Atoms, settings: Settings, fixed: Sequence[int], cell: str, pressure: float
) -> Freedom:
    """Return what a relaxation may move, or raise `InputError` if that is nothing or is contradictory.

    Args:
        atoms: The structure to relax.
        settings: The settings of its runs, which must have a target for the forces.
        fixed: The atoms that stay fixed, counted from 1.
        cell: How the cell may change, as one of `CELL_FREEDOMS`.
        pressure: The external pressure on the cell, in hartree/bohr^3.
    """
    _check_common(atoms, settings, "nothing to relax")
    require_atom_numbers(fixed, atoms)
    for is_wrong, cause in (
        (cell not in CELL_FREEDOMS, f"The cell's freedom must be one of {', '.join(CELL_FREEDOMS)}."),
        (
            cell != "fixed" and not atoms.pbc.any(),
            "The structure is not periodic, so it has no cell to relax.",
        ),
        (not math.isfinite(pressure), "The pressure must be a finite number."),
        (pressure and cell == "fixed", "A pressure acts only on a cell that relaxes: give --cell."),
    ):
        if is_wrong:
            raise InputError(cause)
    freedom = Freedom(tuple(int(number) - 1 for number in fixed), cell, pressure)
    if not InternalCoordinates(Geometry.of(atoms), freedom).size:
        raise InputError("Every atom is fixed, so there is nothing to relax.")
    return freedom


def requested_freedom(run: CheckedRun, fixed: Sequence[int] | None, cell: bool, pressure: float) -> Freedom:
    """Return `checked_freedom` for a user's arguments, of which `cell` says whether the cell relaxes.

    If `fixed` is None, the structure's own constraints hold. Where the engines give only the pressure, the
    cell keeps its shape and only its volume relaxes.
    """
    strains = "fixed" if not cell else "all" if run.request.gives_stress() else "volume"
    freedom = checked_freedom(
        run.atoms, run.request.settings, fixed_atoms(run.atoms, fixed), strains, pressure
    )
    if cell:
        run.require_pressure()
    return freedom


def check_masses(atoms: Atoms, settings: Settings, masses: Sequence[Any]) -> None:
    """Raise `InputError` unless the structure can vibrate and each of its atoms has a positive mass."""
    _check_common(atoms, settings, "no vibrations")
    if len(masses) != len(atoms) or not all(isinstance(m, int | float) and 0 < m < math.inf for m in masses):
        raise InputError(f"Each of the {len(atoms)} atoms needs a mass, which is a positive number.")


def requested_masses(run: CheckedRun, changed: Mapping[int, float] | None) -> list[float]:
    """Return the mass of each atom, in dalton.

    `changed` maps atoms, counted from 1, to the user's masses. The other atoms keep those of the structure,
    which are the standard atomic weights unless it states others.
    """
    require_atom_numbers(list(changed or {}), run.atoms)
    own = run.atoms.get_masses().tolist()
    masses = [(changed or {}).get(number, mass) for number, mass in enumerate(own, start=1)]
    check_masses(run.atoms, run.request.settings, masses)
    return masses
