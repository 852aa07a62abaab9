"""This module collects the results of runs and studies into a data set."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aiida import orm

from aiida_vmclagrange.data.structures import to_atoms
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.metadata import with_state
from aiida_vmclagrange.formats.results.datasets import LabelledFrame, write_dataset
from aiida_vmclagrange.workflows.readout import methods, summaries
from aiida_vmclagrange.workflows.readout.link_labels import frame_index
from aiida_vmclagrange.workflows.readout.provenance import (
    PROCESS_TYPE,
    cause_of,
    inputs_of,
    refuse_correlated_point,
)
from aiida_vmclagrange.workflows.readout.study_summaries import labelled_runs, study_name


class Entry(NamedTuple):
    """An `Entry` is one run of a data set.

    Attributes:
        run: The node of the run.
        frame: The index of the frame that it labels, or None if it is not a frame of a study.
        structure: The structure as the user gave it.
    """

    run: Any
    frame: int | None
    structure: orm.StructureData


def _entries_of(node: Any) -> list[Entry]:
    if node.process_type == PROCESS_TYPE:
        return [Entry(node, None, node.inputs.structure)]
    if study_name(node) not in ("label", "scan", "parameter_study"):
        raise InputError(f"Node {node.pk} is neither a run of vmclagrange.forces nor a set of such runs.")
    given = inputs_of(node).get("given", {})
    return [
        Entry(run, frame_index(key), given.get(key) or run.inputs.structure)
        for key, run in labelled_runs(node).items()
    ]


def entries_in(nodes: Iterable[orm.Node]) -> list[Entry]:
    """Return the runs among the nodes, and the finished runs of their studies. A shared run counts once."""
    entries = {}
    for node in nodes:
        # One study may still use a run twice, for a frame that its file repeats.
        uses: Counter[str] = Counter()
        for entry in _entries_of(node):
            refuse_correlated_point(entry.run)
            uses[entry.run.uuid] += 1
            entries[entry.run.uuid, uses[entry.run.uuid]] = entry
    return list(entries.values())


def nodes_in_group(label: str) -> list[orm.Node]:
    """Return the runs and studies in the group with this label, oldest first."""
    query = orm.QueryBuilder().append(orm.Group, filters={"label": label}, tag="group")
    if not query.count():
        raise InputError(f"There is no group '{label}' in this profile.")
    query.append(orm.WorkChainNode, with_group="group", tag="node", project="*")
    return query.order_by({"node": "ctime"}).all(flat=True)


def is_unfinished_run(node: Any) -> bool:
    """Say whether the node is a single run that has failed, has missed its target or has not ended."""
    return node.process_type == PROCESS_TYPE and not node.is_finished_ok


def _labelled(entry: Entry, method: methods.Method) -> LabelledFrame:
    result, scf = entry.run.outputs.forces.get_model(), entry.run.inputs.scf.parameters
    info: dict[str, str | int] = {
        "uuid": entry.run.uuid,
        "method": method.text,
        "error_bars": result.error_bars,
    }
    if warnings := summaries.warnings_of(entry.run):
        info["warnings"] = " ".join(warnings)
    if entry.frame is not None:
        info["frame"] = entry.frame
    return LabelledFrame(with_state(to_atoms(entry.structure), scf["charge"], scf["spin"]), result, info)


def labelled_frames(nodes: Sequence[orm.Node], mixed: bool = False) -> list[LabelledFrame]:
    """Return the frames of a data set of these runs and studies, each with its result.

    Raises:
        InputError: If a run has not succeeded, or if the methods differ and `mixed` is false.
    """
    for node in filter(is_unfinished_run, nodes):
        raise InputError(
            f"Run {node.pk} has not finished well, so it gives no label: {cause_of(node)} "
            f"Leave it out, or finish it with `aiida-vmclagrange refine {node.pk}`."
        )
    entries = entries_in(nodes)
    found = [methods.method_of(entry.run) for entry in entries]
    if not mixed and (difference := methods.first_difference(found)):
        raise InputError(
            f"{difference}, so their labels do not belong in one data set. "
            "Export them apart, or give --mixed: each frame's 'method' then says which it is."
        )
    return list(map(_labelled, entries, found))


def export(nodes: Iterable[orm.Node], path: str | Path, covariance: bool = False, mixed: bool = False) -> int:
    """Write runs, or studies made of runs, as a data set in eV and Å, and return the number of frames.

    An older file that has labels which the new one lacks is kept, with `.~1~` or a later number added to its
    name.

    Args:
        nodes: The nodes of the runs and studies.
        path: The file to write, whose name ends in `.extxyz`, `.xyz` or `.npz`.
        covariance: Whether to write the covariance of the forces and the stress too.
        mixed: Whether labels of different methods may go into the one file.

    Raises:
        InputError: If a run has not succeeded, the methods differ, or the file cannot be written.
    """
    frames = labelled_frames(list(nodes), mixed)
    write_dataset(Path(path), frames, covariance)
    return len(frames)
