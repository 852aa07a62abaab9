"""This module does the work of `reference`, `compare` and `parameter-study`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.cli.request import announce_choices, announce_states, read_request
from aiida_vmclagrange.cli.structure import load_frames
from aiida_vmclagrange.cli.studies.report import report_study
from aiida_vmclagrange.client.export import entries_in
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.client.queries import find_runs, load_node
from aiida_vmclagrange.data.structures import bare_atoms
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import chosen_state
from aiida_vmclagrange.formats.metadata import with_state
from aiida_vmclagrange.formats.results.datasets import read_uuids
from aiida_vmclagrange.formats.results.reference_forces import ReferenceForces
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.inputs.request import checked_frames
from aiida_vmclagrange.workflows.readout.link_labels import keyed
from aiida_vmclagrange.workflows.readout.provenance import is_dmc
from aiida_vmclagrange.workflows.studies.compare import CompareWorkChain
from aiida_vmclagrange.workflows.studies.parameters import (
    ParameterStudyWorkChain,
    check_study,
    parameter_study_inputs,
)
from aiida_vmclagrange.workflows.studies.reference import ReferenceRequest, ReferenceWorkChain


def _take_request(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the fields of a `ReferenceRequest` from the options. `cores` stays, for the QMC runs."""
    methods, path = options.pop("methods", None), options.pop("reference_options")
    request = {
        "methods": None if methods is None else methods.split(","),
        "basis": options.pop("reference_basis"),
        "dft_basis": options.pop("dft_basis"),
        "small_basis": options.pop("small_basis"),
        "frozen_core": not options.pop("no_frozen_core"),
        "code": options.pop("reference_code"),
        "cores": options["cores"],
        "options": read_settings(path) if path else None,
    }
    return {name: value for name, value in request.items() if value is not None}


def reference_command(
    path: Path, selection: str | None, unit: str | None, charge: int | None, spin: int | None, **options: Any
) -> None:
    """Compute the reference methods on the frames of a file, and print their results."""
    frames = load_frames(path, selection, unit)
    launch, request = Launch.take_from(options), _take_request(options)
    given = {name: value for name, value in (("charge", charge), ("spin", spin)) if value is not None}
    choices = [(atoms, {"charge": 0, "spin": 0} | chosen_state(atoms, given)) for atoms in frames]
    announce_choices(choices)
    ReferenceRequest(**request).check(frames[0], **choices[0][1])
    for atoms, state in choices:
        # The frame keeps its index in the file, which becomes its link label.
        atoms.info = with_state(atoms, **state).info | {"frame": atoms.info["frame"]}
    open_profile(launch.profile, announce)
    if node := launch.run(ReferenceWorkChain.get_builder_from_frames(frames, **request)):
        report_study(node, launch.json_path, None)


def _runs_on(file: ReferenceForces) -> list[Any]:
    """Return the profile's successful runs on the frames of a file. If some are DMC, only those count."""
    formulas = {atoms.get_chemical_formula() for atoms in file.frames}
    found = (run for formula in sorted(formulas) for run in find_runs(formula=formula) if run.is_finished_ok)
    runs = [run for run in found if file.on(bare_atoms(run.inputs.structure)) is not None]
    if not runs:
        raise InputError(f"No run in this profile is on a frame of {file.path}: `label` some of them first.")
    return [run for run in runs if is_dmc(run)] or runs


def _runs_and_reference(
    identifiers: Sequence[str], reference: str, unit: str | None
) -> tuple[list[Any], str | Path]:
    """Return the runs to compare, and the reference. A file that names no runs is the latter."""
    names: list[str] = []
    files = [Path(reference)] if Path(reference).is_file() or Path(reference).suffix else []
    for given in identifiers:
        uuids = read_uuids(Path(given)) if Path(given).is_file() else [given]
        names, files = names + uuids, files + [Path(given)] * (not uuids)
    if len(files) > 1:
        raise InputError(
            f"Neither {files[0]} nor {files[1]} was written by `label` or `export`, "
            "and only one can be the reference."
        )
    if unit is not None and not files:
        raise InputError("--reference-unit goes only with a file of reference forces.")
    nodes = [load_node(name, "run or file") for name in names]
    nodes = nodes or _runs_on(ReferenceForces.read(files[0], unit))
    return [entry.run for entry in entries_in(nodes)], files[0] if files else reference


def compare_command(
    identifiers: tuple[str, ...], reference: str, reference_unit: str | None, **options: Any
) -> None:
    """Compare the forces of runs and of other methods with a reference, and print their RMS errors."""
    launch, request = Launch.take_from(options), _take_request(options)
    open_profile(launch.profile)
    runs, against = _runs_and_reference(identifiers, reference, reference_unit)
    builder = CompareWorkChain.get_builder_from_runs(runs, against, reference_unit=reference_unit, **request)
    launch = launch if builder["references"].get("code") else replace(launch, max_running=None)
    if node := launch.run(builder, builder["references"]):
        report_study(node, launch.json_path, launch.figure_path)


def parameter_study_command(
    path: Path, selection: str | None, unit: str | None, sizes: str, reference: str, **options: Any
) -> None:
    """Compute the frames with each size of Jastrow factor, and print how their results differ."""
    frames = load_frames(path, selection, unit, options.pop("supercell"))
    launch, request = Launch.take_from(options), _take_request(options)
    chosen = list(dict.fromkeys(size.strip().lower() for size in sizes.split(",")))
    check_study(frames, chosen)
    if options["jastrow"]:
        raise InputError("A parameter study takes --sizes, not --jastrow.")
    options["jastrow"] = chosen[0]
    runs = checked_frames(read_request(launch.profile, **options), keyed(frames))
    announce_states(runs.values())
    first = next(iter(runs.values())).request
    against = None if reference.lower() == "none" else ReferenceRequest([reference], **request)
    if against:
        against.check(frames[0], first.settings.scf.charge, first.settings.scf.spin)
    plan = (
        f"{len(frames)} frame(s), each with the sizes {', '.join(chosen)}, with and without four-body terms."
    )
    if launch.goes_ahead(frames[0], first, plan):
        builder = filled(ParameterStudyWorkChain, parameter_study_inputs(runs, chosen, against))
        if node := launch.run(builder):
            report_study(node, launch.json_path, launch.figure_path)
