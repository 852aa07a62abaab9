"""This module adds up what a process has cost, in core-seconds."""

import math
from typing import Any

from aiida import orm

from aiida_vmclagrange.workflows.readout.provenance import run_of


def _total(jobs: list[Any]) -> float:
    links = (job.base.links.get_outgoing(link_label_filter="core_seconds") for job in jobs)
    return sum(node.value for own in links for node in own.all_nodes())


def jobs_under(process: orm.ProcessNode) -> list[Any]:
    """Return the process itself if it is a job, and else all jobs that it has started, at any depth."""
    return [node for node in (process, *process.called_descendants) if isinstance(node, orm.CalcJobNode)]


def core_seconds(process: orm.ProcessNode) -> float:
    """Return cores times elapsed time of a job, or of all jobs under a WorkChain, failed ones included."""
    return _total(jobs_under(process))


def core_seconds_left(process: orm.ProcessNode) -> float:
    """Return what a WorkChain has not yet spent of its `max_core_hours`, or infinity if it has no budget."""
    if "max_core_hours" not in process.inputs:
        return math.inf
    return 3600 * process.inputs.max_core_hours.value - core_seconds(process)


def core_seconds_by_step(process: orm.ProcessNode) -> dict[str, float]:
    """Return the cost of each step that has run a job, in the order in which the steps began."""
    costs: dict[str, float] = {}
    for job in sorted(jobs_under(process), key=lambda job: job.ctime):
        step = job.process_type.rsplit(".", 1)[-1]
        costs[step] = costs.get(step, 0.0) + _total([job])
    return costs


def earlier_core_seconds(run: orm.ProcessNode) -> float:
    """Return the cost of the earlier runs whose work this one has taken over, directly or not."""
    earlier: dict[int, Any] = {}
    waiting = [run]
    while waiting:
        links = waiting.pop().base.links.get_incoming(link_label_filter="previous__%")
        found = {own.pk: own for own in map(run_of, links.all_nodes()) if own and own.pk not in earlier}
        earlier |= found
        waiting += found.values()
    return sum(map(core_seconds, earlier.values()))
