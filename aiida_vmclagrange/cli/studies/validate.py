"""This module does the work of `validate fdm`, `validate pes` and `validate eos`."""

from typing import Any

from ase import Atoms

from aiida_vmclagrange.analysis import units
from aiida_vmclagrange.cli.formatting import rounded
from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.cli.request import announce_states, atom_numbers, read_request
from aiida_vmclagrange.cli.run import read_run_options
from aiida_vmclagrange.cli.structure import take_structure
from aiida_vmclagrange.cli.studies.report import report_study
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.inputs.builders import forces_inputs
from aiida_vmclagrange.workflows.inputs.request import checked_frames, checked_run
from aiida_vmclagrange.workflows.studies.correlated_scan import CorrelatedScanWorkChain, check_scan
from aiida_vmclagrange.workflows.studies.finite_difference import FiniteDifferenceWorkChain, check_steps
from aiida_vmclagrange.workflows.studies.scan import ScanWorkChain, scan_points


def fdm_command(step: float, tolerance: float, **options: Any) -> None:
    """Compare the Z-vector correction with finite differences. `step` is in bohr.

    `tolerance` is the largest difference that passes, in hartree/bohr.
    """
    atoms, run, _, launch = read_run_options(**options)
    check_steps(step, tolerance, run.request.settings)
    plan = f"One run, then {6 * len(atoms)} SCF runs displaced by {step:g} bohr"
    plan += f", and {12 if run.request.gives_stress() else 2} strained ones." if atoms.pbc.any() else "."
    if launch.goes_ahead(atoms, run.request, plan):
        inputs = forces_inputs(run) | {"step": step, "tolerance": tolerance}
        if node := launch.run(filled(FiniteDifferenceWorkChain, inputs)):
            report_study(node, launch.files)


def _scan(atoms: Atoms, coordinate: Json, span: Any, points: int, correlated: bool, **options: Any) -> None:
    """Run a scan and print its result. `coordinate` holds the arguments of `scan_points` that name it."""
    launch = Launch.take_from(options)
    # The structure is checked first, so that its own faults are not blamed on a point of the scan.
    given = checked_run(read_request(launch.profile, **options).for_frame(atoms), atoms)
    description, frames = scan_points(given.stated_atoms, **coordinate, span=span, points=points)
    if correlated:
        check_scan(description, given)
    announce_states([given])
    runs = checked_frames(given.request, frames)
    length = units.COORDINATE["pressure" if coordinate["kind"] == "volume" else "force"]
    values = ", ".join(rounded(value * length.factor, 4) for value in description["values"])
    plan = f"{description['title']} in {length.name}: {values}"
    chain = CorrelatedScanWorkChain if correlated else ScanWorkChain
    if launch.goes_ahead(atoms, given.request, plan) and (
        node := launch.run(filled(chain, chain.inputs_for(description, runs)))
    ):
        report_study(node, launch.files)


def pes_command(
    structure: str, bond: tuple[int, int] | None, atom: int | None, fragment: str | None, **options: Any
) -> None:
    """Scan the coordinate that one of `bond`, `atom` and `fragment` names, and test the forces along it."""
    atoms = take_structure(structure, options).atoms
    given = {
        "bond": bond,
        "displacement": None if atom is None else [atom],
        "fragment": None if fragment is None else atom_numbers(fragment, len(atoms)),
    }
    chosen = [(kind, numbers) for kind, numbers in given.items() if numbers is not None]
    if not chosen and len(atoms) == 2:
        chosen = [("bond", (1, 2))]
    if len(chosen) != 1:
        raise InputError("Name the coordinate with one of --bond, --atom and --fragment.")
    if (direction := options.pop("direction")) and atom is None:
        raise InputError("--direction goes only with --atom.")
    kind, numbers = chosen[0]
    _scan(atoms, {"kind": kind, "numbers": numbers, "direction": direction}, **options)


def eos_command(structure: str, **options: Any) -> None:
    """Scan a crystal's volume between the two ratios of --range, and test its pressure."""
    atoms = take_structure(structure, options).atoms
    _scan(atoms, {"kind": "volume"}, **options)
