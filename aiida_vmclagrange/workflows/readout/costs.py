"""What a process has cost."""

from typing import Any

from aiida import orm

from aiida_vmclagrange.workflows.readout.provenance import jobs_of


def _total(jobs: list[Any]) -> float:
    return sum(job.outputs.core_seconds.value for job in jobs if "core_seconds" in job.outputs)


def core_seconds(process: orm.ProcessNode) -> float:
    """Cores times elapsed time of a job, or of all jobs under a WorkChain, the failed ones included."""
    return _total(
        [node for node in (process, *process.called_descendants) if isinstance(node, orm.CalcJobNode)]
    )


def step_core_seconds(run: orm.ProcessNode, step: str) -> float:
    return _total(jobs_of(run, step))
