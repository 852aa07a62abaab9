"""This module does the work of `validate fdm`, `validate pes` and `validate eos`."""

from typing import Any

from ase import Atoms

from aiida_vmclagrange.analysis import units
from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.cli.request import announce_states, atom_numbers, read_request
from aiida_vmclagrange.cli.structure import take_structure
from aiida_vmclagrange.cli.studies.report import report_study
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.inputs.builders import forces_inputs
from aiida_vmclagrange.workflows.inputs.request import checked_frames, checked_run
from aiida_vmclagrange.workflows.studies.correlated_scan import CorrelatedScanWorkChain, check_scan
from aiida_vmclagrange.workflows.studies.finite_difference import FiniteDifferenceWorkChain, check_steps
from aiida_vmclagrange.workflows.studies.scan import ScanWorkChain, scan_points


def fdm_command(structure: str, step: float, tolerance: float, **options: Any) -> None:
    """Compare the Z-vector correction with finite differences. `step` is in bohr.

    `tolerance` is the largest difference that passes, in hartree/bohr.
    """
    (atoms, source), launch = take_structure(structure, options), Launch.take_from(options)
    run = checked_run(read_request(launch.profile, **options).for_frame(source), source)
    announce_states([run])
    check_steps(step, tolerance, run.request.settings)
    plan = f"One run, then {6 * len(atoms)} SCF runs displaced by {step:g} bohr"
    plan += f", and {12 if run.request.gives_stress() else 2} strained ones." if atoms.pbc.any() else "."
    if launch.goes_ahead(atoms, run.request, plan):
        inputs = forces_inputs(run) | {"step": step, "tolerance": tolerance}
        if node := launch.run(filled(FiniteDifferenceWorkChain, inputs)):
            report_study(node, launch.json_path, launch.figure_path)


def _scan(atoms: Atoms, scan: dict[str, Any], options: dict[str, Any], correlated: bool = False) -> None:
    """Run a scan and print its result. `scan` holds the arguments of `scan_points`."""
    launch = Launch.take_from(options)
    # The structure is checked first, so that its own faults are not blamed on a point of the scan.
    given = checked_run(read_request(launch.profile, **options).for_frame(atoms), atoms)
    description, frames = scan_points(given.stated_atoms, **scan)
    if correlated:
        check_scan(description, given)
    announce_states([given])
    points = checked_frames(given.request, frames)
    length = units.COORDINATE["pressure" if scan["kind"] == "volume" else "force"]
    values = ", ".join(f"{round(value * length.factor, 4) + 0.0:.4f}" for value in description["values"])
    plan = f"{description['title']} in {length.name}: {values}"
    chain = CorrelatedScanWorkChain if correlated else ScanWorkChain
    if launch.goes_ahead(atoms, given.request, plan) and (
        node := launch.run(filled(chain, chain.inputs_for(description, points)))
    ):
        report_study(node, launch.json_path, launch.figure_path)


def pes_command(
    structure: str,
    bond: tuple[int, int] | None,
    atom: int | None,
    fragment: str | None,
    correlated: bool,
    **options: Any,
) -> None:
    """Scan the coordinate that one of `bond`, `atom` and `fragment` names, and test the forces along it."""
    atoms = take_structure(structure, options).atoms
    scan = {name: options.pop(name) for name in ("direction", "span", "points")}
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
    if scan["direction"] and atom is None:
        raise InputError("--direction goes only with --atom.")
    _scan(atoms, scan | dict(zip(("kind", "numbers"), chosen[0], strict=True)), options, correlated)


def eos_command(structure: str, span: Any, points: int, correlated: bool, **options: Any) -> None:
    """Scan a crystal's volume between the two ratios of `span`, and test its pressure."""
    atoms = take_structure(structure, options).atoms
    _scan(atoms, {"kind": "volume", "span": span, "points": points}, options, correlated)
