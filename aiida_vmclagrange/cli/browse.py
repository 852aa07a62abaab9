"""`show` and `list`."""

from pathlib import Path
from typing import Any

import click
from aiida import orm
from tabulate import tabulate

from aiida_vmclagrange.cli.foreign import BIASED_PROCESS_TYPE, describe_file, report_biased
from aiida_vmclagrange.cli.output import report, require_writable
from aiida_vmclagrange.cli.studies.report import report_study, require_figure
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows import results
from aiida_vmclagrange.workflows.profile import open_profile
from aiida_vmclagrange.workflows.queries import find_runs, load_node, load_run
from aiida_vmclagrange.workflows.studies.outcomes import study_name


def show_command(
    identifier: str | None, json_path: Path | None, figure_path: Path | None, profile: str | None
) -> None:
    require_writable(json_path)
    require_figure(figure_path)
    if identifier and (Path(identifier).exists() or identifier.endswith((".h5", ".hdf5"))):
        describe_file(Path(identifier), json_path)
        return
    open_profile(profile)
    if identifier and study_name(node := load_node(identifier, "run")):
        report_study(node, json_path, figure_path)
        return
    if figure_path:
        raise InputError("Only a study has a figure.")
    if identifier and node.process_type == BIASED_PROCESS_TYPE:
        report_biased(node, json_path)
        return
    runs = [load_run(identifier)] if identifier else find_runs(limit=1)
    if not runs:
        raise InputError("This profile has no runs yet.")
    report(runs[0], json_path)


def _row(node: orm.WorkChainNode) -> list[str]:
    state = node.process_state.value if node.process_state else ""
    figures = ["", ""]
    if "forces" in node.outputs:
        attributes = node.outputs.forces.base.attributes
        figures = [f"{attributes.get('energy'):.5f}", f"{attributes.get('largest_error'):.1e}"]
    return [
        str(node.pk),
        node.uuid[:8],
        f"{node.ctime.astimezone():%Y-%m-%d %H:%M}",
        results.formula(node),
        "{xc}/{basis}/{jastrow}".format(**results.method(node)),
        f"failed [{node.exit_status}]" if node.is_failed else state,
        *figures,
        " ".join(node.label.split()),
    ]


def list_command(profile: str | None, **conditions: Any) -> None:
    open_profile(profile)
    headers = ["PK", "UUID", "started", "formula", "method", "state", "energy/Ha", "error/(Ha/bohr)", "label"]
    rows = [_row(node) for node in find_runs(**conditions)]
    click.echo(tabulate(rows, headers, disable_numparse=True) if rows else "No runs found.")
