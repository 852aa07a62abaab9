"""Run a WorkChain here while watching it, or hand it to the daemon."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from aiida import orm
from aiida.engine import ProcessBuilder, submit
from aiida.engine.daemon.client import DaemonException, get_daemon_client
from aiida.manage import get_manager

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.job_files import read_progress

_POLL_SECONDS = 1.0


class Activity(NamedTuple):
    """The job that is under way. Only an embedded engine on this machine says how far it is."""

    step: str
    job: int
    fraction: float | None
    seconds_left: float | None


def _activity(node: orm.ProcessNode) -> Activity | None:
    for job in node.called_descendants:
        if isinstance(job, orm.CalcJobNode) and not job.is_terminated:
            folder = job.get_remote_workdir()
            here = job.computer is not None and job.computer.transport_type == "core.local"
            progress = read_progress(Path(folder)) if folder and here else None
            return Activity(
                str(job.process_type).rsplit(".", 1)[-1], job.pk or 0, *(progress or (None, None))
            )
    return None


def run_here(
    builder: ProcessBuilder, watch: Callable[[orm.ProcessNode, Activity | None], None]
) -> orm.ProcessNode:
    """Needs no broker and no daemon, whatever the profile has."""
    manager = get_manager()
    runner = manager.create_runner(communicator=None, poll_interval=0.2)
    manager.set_runner(runner)
    process = runner.instantiate_process(builder)

    def poll() -> None:
        if not process.node.is_terminated:
            watch(process.node, _activity(process.node))
            runner.loop.call_later(_POLL_SECONDS, poll)

    runner.loop.call_soon(poll)
    runner.run(process)
    return process.node


def hand_to_daemon(builder: ProcessBuilder, announce: Callable[[str], None]) -> orm.ProcessNode:
    if get_manager().get_broker() is None:
        raise InputError("This profile has no broker, so it cannot submit: run without --submit.")
    client = get_daemon_client()
    if not client.is_daemon_running:
        try:
            client.start_daemon()
        except DaemonException as error:
            raise InputError(f"The AiiDA daemon did not start: {error}") from None
        announce("Started the AiiDA daemon; `verdi daemon stop` ends it.")
    return submit(builder)
