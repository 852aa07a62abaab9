"""This module winds up the processes of a command that has ended without doing so itself."""

import asyncio
from typing import Any

from aiida import orm
from aiida.engine import Runner
from aiida.manage import get_manager
from plumpy import ProcessState

from aiida_vmclagrange.runtime.claims import claim_on
from aiida_vmclagrange.runtime.database import outlast_locks
from aiida_vmclagrange.runtime.salvage import salvage

STRANDED = "The run was interrupted, because the command that ran it has ended"


async def _salvage_together(jobs: list[Any], runner: Runner) -> None:
    """Salvage the jobs at the same time, so that those of one computer share a connection."""
    for failure in await asyncio.gather(*(salvage(job, runner) for job in jobs), return_exceptions=True):
        if failure is not None:
            raise failure


def _salvage_all(jobs: list[Any]) -> None:
    """Salvage the jobs on a runner without a broker. Transports take their runner from the manager."""
    manager = get_manager()
    given = manager._runner
    runner = manager._runner = given or Runner()
    try:
        runner.run_until_complete(_salvage_together(jobs, runner))  # type: ignore[arg-type]
    finally:
        manager._runner = given


def _mark_killed(node: Any) -> None:
    if not node.is_terminated:
        if isinstance(node, orm.CalcJobNode):
            node.delete_state()
        node.set_process_status(STRANDED)
        node.set_process_state(ProcessState.KILLED)
    node.delete_checkpoint()
    node.seal()


def wind_up(node: orm.ProcessNode) -> None:
    """Leave all processes of a command as Ctrl-C would have, if the command of this one has ended.

    Their jobs are stopped and salvaged. Nothing is done to a process that may be alive. If this is
    interrupted in turn, the next call does the rest.
    """
    if (claim := claim_on(node)) is None or not claim.has_lapsed():
        return
    outlast_locks()
    with claim.locked():
        unfinished = claim.unfinished()
        if jobs := [own for own in unfinished if isinstance(own, orm.CalcJobNode)]:
            _salvage_all(jobs)
        for own in unfinished:
            _mark_killed(own)
        claim.release()
