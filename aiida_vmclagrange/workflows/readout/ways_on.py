"""This module tells the user how to continue a run or a study that has ended early."""

from typing import Any

from aiida_vmclagrange.workflows.readout.provenance import PROCESS_TYPE
from aiida_vmclagrange.workflows.readout.study_summaries import study_name


def way_on(node: Any) -> str:
    """Return the sentence that says how to continue a process, with a space in front of it.

    It is empty for a process that has to start afresh.
    """
    if node.process_type == PROCESS_TYPE:
        return f" `aiida-vmclagrange refine {node.pk}` goes on from there."
    return "" if study_name(node) in (None, "finite_difference") else " The same command goes on from there."
