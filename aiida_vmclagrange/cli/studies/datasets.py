"""This module does the work of `label` and `export`."""

from pathlib import Path
from typing import Any

from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.cli.request import announce_states, read_request
from aiida_vmclagrange.cli.structure import load_frames
from aiida_vmclagrange.cli.studies.report import report_study
from aiida_vmclagrange.client.export import is_unfinished_run, labelled_frames, nodes_in_group
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.client.queries import load_node
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.results.datasets import (
    LabelledFrame,
    check_destination,
    would_lose_labels,
    write_dataset,
)
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.inputs.request import checked_frames
from aiida_vmclagrange.workflows.readout.link_labels import keyed
from aiida_vmclagrange.workflows.readout.study_summaries import grouped_warnings
from aiida_vmclagrange.workflows.studies.frames import study_inputs
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain


def _write(frames: list[LabelledFrame], output: Path, covariance: bool) -> None:
    if backup := write_dataset(output, frames, covariance):
        announce(f"The older {output} held what the new one lacks, so it is kept as {backup}.")
    announce(f"Wrote {len(frames)} frame(s) to {output}.")


def _write_labels(study: Any, output: Path, covariance: bool) -> None:
    """Write the study's finished frames. An incomplete study never replaces a file with other labels."""
    # Its frames are of one method, even if one was taken over from a basis file of another name.
    if not (frames := labelled_frames([study], mixed=True)):
        return
    if study.is_finished_ok or not would_lose_labels(output, frames):
        _write(frames, output, covariance)
    else:
        announce(
            f"{output} is left as it is, since it has labels that the {len(frames)} finished frame(s) would "
            f"not replace. `aiida-vmclagrange export {study.pk}` writes those to another file."
        )


def label_command(
    path: Path, selection: str | None, unit: str | None, output: Path | None, covariance: bool, **options: Any
) -> None:
    """Compute the forces on the frames of a file, and write them as a data set if `output` is given."""
    frames, launch = load_frames(path, selection, unit, options.pop("supercell")), Launch.take_from(options)
    if output:
        check_destination(output, frames)
    runs = checked_frames(read_request(launch.profile, **options), keyed(frames))
    announce_states(runs.values())
    plan = f"{len(frames)} frame(s), starting with frame {frames[0].info['frame']}."
    if not launch.goes_ahead(frames[0], next(iter(runs.values())).request, plan):
        return
    node = launch.run(filled(LabelWorkChain, study_inputs(runs)))
    if node is None or output is None:
        announce("No data set is written now: `aiida-vmclagrange export` with the study's UUID does that.")
    else:
        _write_labels(node, output, covariance)
    if node is not None:
        report_study(node, launch.json_path, None)


def export_command(
    identifiers: tuple[str, ...],
    group: str | None,
    output: Path,
    covariance: bool,
    mixed: bool,
    profile: str | None,
) -> None:
    """Write the named runs and studies, and those of a group, as a data set."""
    if not identifiers and group is None:
        raise InputError("Name the runs to export, or give --group.")
    open_profile(profile)
    nodes = [load_node(identifier, "run") for identifier in identifiers]
    members = [] if group is None else nodes_in_group(group)
    if unfinished := [str(node.pk) for node in members if is_unfinished_run(node)]:
        announce(
            f"These runs of the group have not finished well, and are left out: {', '.join(unfinished)}."
        )
    frames = labelled_frames(nodes + [node for node in members if not is_unfinished_run(node)], mixed)
    _write(frames, output, covariance)
    findings = [{"warnings": [own.info["warnings"]] if "warnings" in own.info else []} for own in frames]
    for text in grouped_warnings(findings, "frames"):
        announce(f"Warning: {text}")
