"""This module does the work of `run` and `refine`."""

from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms

from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.cli.output import report
from aiida_vmclagrange.cli.request import announce_states, read_request
from aiida_vmclagrange.cli.structure import take_structure
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.client.queries import load_jastrow, load_run
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.formats.settings_file import read_settings
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs.builders import forces_inputs
from aiida_vmclagrange.workflows.inputs.request import CheckedRun, checked_run


class RunOptions(NamedTuple):
    """`RunOptions` holds what the options of `run` say, once they are read and checked.

    Attributes:
        atoms: The structure, in Å.
        run: The request, checked against that structure.
        start: The Jastrow factor that the optimisation starts from, if one was named.
        launch: The options that say how the run is started.
    """

    atoms: Atoms
    run: CheckedRun
    start: JastrowData | None
    launch: Launch


def read_run_options(structure: str, jastrow_from: str | None, **options: Any) -> RunOptions:
    """Read and check the options of `run`, which `relax` and `vibrations` share."""
    (atoms, source), launch = take_structure(structure, options), Launch.take_from(options)
    start = None
    if jastrow_from:
        open_profile(launch.profile)
        start = load_jastrow(jastrow_from)
    run = checked_run(read_request(launch.profile, **options).for_jastrow(start).for_frame(source), source)
    announce_states([run])
    return RunOptions(atoms, run, start, launch)


def run_command(**options: Any) -> None:
    """Compute the forces on a structure, and print them."""
    atoms, run, start, launch = read_run_options(**options)
    if not launch.goes_ahead(atoms, run.request):
        return
    if node := launch.run(filled(ForcesWorkChain, forces_inputs(run, start))):
        report(node, launch.json_path)


def refine_command(identifier: str, settings_path: Path | None, **options: Any) -> None:
    """Continue the run that `identifier` names, and print its new result."""
    overrides, launch = read_settings(settings_path) if settings_path else None, Launch.take_from(options)
    open_profile(launch.profile)
    builder = ForcesWorkChain.get_builder_from_run(load_run(identifier), overrides=overrides, **options)
    if node := launch.run(builder):
        report(node, launch.json_path)
