"""`label` and `export`."""

from pathlib import Path
from typing import Any

from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.cli.studies.report import report_study
from aiida_vmclagrange.cli.studies.request import (
    Launch,
    builder_arguments,
    by_index,
    checked_frames,
    load_frames,
)
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.datasets import check_destination
from aiida_vmclagrange.workflows.export import export, nodes_in_group, runs_in
from aiida_vmclagrange.workflows.profile import open_profile
from aiida_vmclagrange.workflows.queries import load_node
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain


def _write(nodes: list[Any], output: Path, covariance: bool) -> None:
    announce(f"Wrote {export(nodes, output, covariance)} frame(s) to {output}.")


def label_command(
    path: Path, selection: str | None, unit: str | None, output: Path | None, covariance: bool, **options: Any
) -> None:
    frames, how = load_frames(path, selection, unit), Launch.take_from(options)
    if output:
        check_destination(output, frames)
        if output.exists() and output.samefile(path):
            raise InputError(f"The output would overwrite the frames in {path}.")
    settings = checked_frames(by_index(frames), how, options)
    plan = f"{len(frames)} frame(s), starting with frame {frames[0].info['frame']}."
    if not (arguments := builder_arguments(frames[0], plan, settings, how, options)):
        return
    node = how.run(LabelWorkChain.get_builder_from_protocol(frames, **arguments))
    if node is None or output is None:
        announce("No data set is written now: `aiida-vmclagrange export` with the study's UUID does that.")
    elif runs_in([node]):
        _write([node], output, covariance)
    if node is not None:
        report_study(node, how.json_path, None)


def export_command(
    identifiers: tuple[str, ...], group: str | None, output: Path, covariance: bool, profile: str | None
) -> None:
    if not identifiers and group is None:
        raise InputError("Name the runs to export, or give --group.")
    open_profile(profile)
    nodes = [load_node(identifier, "run") for identifier in identifiers]
    _write(nodes + ([] if group is None else nodes_in_group(group)), output, covariance)
