"""This module does the work of `show` and `list`."""

from pathlib import Path
from typing import Any

import click
from aiida import orm
from tabulate import tabulate

from aiida_vmclagrange.cli.files import ResultFiles
from aiida_vmclagrange.cli.foreign import BIASED_PROCESS_TYPE, describe_file, report_biased
from aiida_vmclagrange.cli.output import report
from aiida_vmclagrange.cli.studies.report import report_study
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.client.queries import find_runs, find_studies, load_node, load_run
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.provenance import is_dmc, state_of
from aiida_vmclagrange.workflows.readout.study_summaries import study_name


def show_command(identifier: str | None, profile: str | None, **paths: Any) -> None:
    """Print a run, a study or a TREXIO file. `paths` are the fields of `ResultFiles`."""
    files = ResultFiles(**paths)
    if identifier and (Path(identifier).exists() or identifier.endswith((".h5", ".hdf5"))):
        files.require_study(None)
        describe_file(Path(identifier), files.json_path)
        return
    open_profile(profile)
    study = study_name(node := load_node(identifier, "run")) if identifier else None
    files.require_study(study)
    if study:
        report_study(node, files)
    elif files.figure_path:
        raise InputError("Only a study has a figure.")
    elif identifier and node.process_type == BIASED_PROCESS_TYPE:
        report_biased(node, files.json_path)
    elif runs := [load_run(identifier)] if identifier else find_runs(limit=1):
        report(runs[0], files.json_path)
    else:
        raise InputError("This profile has no runs yet.")


def _row(node: orm.WorkChainNode, columns: Json) -> Json:
    return {
        "PK": node.pk,
        "UUID": node.uuid[:8],
        "started": f"{node.ctime.astimezone():%Y-%m-%d %H:%M}",
        "state": f"failed [{node.exit_status}]" if node.is_failed else state_of(node),
        **columns,
        "label": " ".join(node.label.split()),
    }


def _run_columns(node: orm.WorkChainNode) -> dict[str, str]:
    found = node.outputs.forces.base.attributes if "forces" in node.outputs else None
    method = summaries.method(node)
    return {
        "formula": summaries.formula(node),
        "method": "DMC " * is_dmc(node) + "{xc}/{basis}/".format(**method) + summaries.jastrow_name(method),
        "energy/Ha": f"{found.get('energy'):.5f}" if found else "",
        "error/(Ha/bohr)": f"{found.get('largest_error'):.1e}" if found else "",
    }


def list_command(profile: str | None, studies: bool, group: str | None, limit: int, **of_runs: Any) -> None:
    """Print a table of runs or of studies. `of_runs` are the conditions that only runs can meet."""
    if studies and any(value is not None for value in of_runs.values()):
        raise InputError("Studies are found by --group and --limit alone.")
    open_profile(profile)
    if studies:
        rows = [_row(node, {"study": study_name(node)}) for node in find_studies(group, limit)]
    else:
        rows = [_row(node, _run_columns(node)) for node in find_runs(group=group, limit=limit, **of_runs)]
    nothing = f"No {'studies' if studies else 'runs'} found."
    click.echo(tabulate(rows, "keys", disable_numparse=True) if rows else nothing)
