"""Run a WorkChain here while watching it, or hand it to the daemon."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from aiida import orm
from aiida.common.log import AIIDA_LOGGER
from aiida.engine import ProcessBuilder, submit
from aiida.engine.daemon.client import DaemonException, get_daemon_client
from aiida.manage import get_manager
from plumpy import KilledError

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.job_files import read_progress
from aiida_vmclagrange.workflows.local_runner import LocalRunner

_POLL_SECONDS = 1.0


class Activity(NamedTuple):
    """The job that is under way. Only an embedded engine on this machine says how far it is."""

    step: str
    job: int
    fraction: float | None
    seconds_left: float | None


def _activity(job: Any, folders: dict[int, Path | None]) -> Activity:
    """`folders` remembers where each job runs, to spare the database."""
    if job.pid not in folders and (folder := job.node.get_remote_workdir()):
        folders[job.pid] = Path(folder) if job.node.computer.transport_type == "core.local" else None
    progress = read_progress(known) if (known := folders.get(job.pid)) else None
    return Activity(job.node.process_type.rsplit(".", 1)[-1], job.pid, *(progress or (None, None)))


@contextlib.contextmanager
def _quiet_console() -> Iterator[None]:
    """AiiDA's log still goes to the database, where `verdi process report` finds it."""
    loggers = AIIDA_LOGGER, logging.getLogger("plumpy")
    consoles = {h: h.level for log in loggers for h in log.handlers if isinstance(h, logging.StreamHandler)}
    for handler in consoles:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in consoles.items():
            handler.setLevel(level)


def run_here(
    builder: ProcessBuilder,
    watch: Callable[[orm.ProcessNode, Activity | None], None] = lambda *_: None,
    created: Callable[[orm.ProcessNode], None] = lambda _: None,
) -> orm.ProcessNode:
    """Needs no broker and no daemon, whatever the profile has. An interrupt ends the jobs too."""
    get_manager().reset_runner()  # closes its loop, which a new runner must not have picked up
    runner = LocalRunner()
    get_manager().set_runner(runner)
    with _quiet_console():
        process = runner.instantiate_process(builder)
    created(process.node)

    folders: dict[int, Path | None] = {}

    def poll() -> None:
        if process.has_terminated():
            return
        jobs = [job for job in runner.alive() if isinstance(job.node, orm.CalcJobNode)]
        watch(process.node, _activity(jobs[0], folders) if jobs else None)
        # AiiDA pauses a job whose computer keeps failing it, and nothing could wake it here.
        if stuck := next((job for job in jobs if job.paused), None):
            process.kill(f"Job {stuck.node.pk} could not go on (see `verdi process report {stuck.node.pk}`)")
        runner.loop.call_later(_POLL_SECONDS, poll)

    runner.loop.call_soon(poll)
    with _quiet_console():
        try:
            with contextlib.suppress(KilledError):
                runner.run(process)
        finally:
            if runner.alive():
                runner.kill_all()
    return process.node


def _make_room(client: Any, announce: Callable[[str], None]) -> None:
    """Runs that wait for their turn hold a slot each. With every slot so held, none could finish."""
    waiting = orm.QueryBuilder().append(orm.WorkChainNode, filters={"attributes.process_state": "created"})
    room = get_manager().get_option("daemon.worker_process_slots") // 2
    if (count := waiting.count()) >= room and count >= room * client.get_number_of_workers():
        client.increase_workers(1)
        announce(f"Added a worker to the AiiDA daemon, since {count} runs are waiting.")


def hand_to_daemon(builder: ProcessBuilder, announce: Callable[[str], None]) -> orm.ProcessNode:
    if get_manager().get_broker() is None:
        raise InputError("This profile has no broker, so it cannot submit: run without --submit.")
    client = get_daemon_client()
    try:
        if not client.is_daemon_running:
            client.start_daemon()
            announce("Started the AiiDA daemon; `verdi daemon stop` ends it.")
        _make_room(client, announce)
    except DaemonException as error:
        raise InputError(f"The AiiDA daemon does not answer: {error}") from None
    return submit(builder)
