"""Run a WorkChain here while watching it, or hand it to the daemon."""

import asyncio
import contextlib
import logging
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from aiida import orm
from aiida.common.log import AIIDA_LOGGER
from aiida.engine import Process, ProcessBuilder, submit
from aiida.engine.daemon.client import DaemonException, get_daemon_client
from aiida.manage import get_manager

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.job_files import read_progress
from aiida_vmclagrange.workflows.database import outlast_locks
from aiida_vmclagrange.workflows.local_runner import LocalRunner

_POLL_SECONDS = 1.0
# AiiDA waits two seconds for its daemon, which a busy machine does not meet.
_DAEMON_SECONDS = 60


class Activity(NamedTuple):
    """The job that is under way. Only an embedded engine on this machine says how far it is."""

    step: str
    job: int
    fraction: float | None
    seconds_left: float | None


Watcher = Callable[[orm.ProcessNode, Activity | None], None]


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


@contextlib.contextmanager
def _on_interrupt(callback: Callable[[], None]) -> Iterator[None]:
    """Between the loop's steps. AiiDA's own handler would act in the middle of a database call."""
    loop = asyncio.get_running_loop()
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    for number in signals:
        loop.add_signal_handler(number, callback)
    try:
        yield
    finally:
        for number in signals:
            loop.remove_signal_handler(number)


async def _supervise(runner: LocalRunner, process: Process, watch: Watcher) -> None:
    """Until the process ends, or there is a reason to end it."""
    reasons: list[str] = []
    folders: dict[int, Path | None] = {}
    stepping = asyncio.create_task(process.step_until_terminated())
    with _on_interrupt(lambda: reasons.append("The run was interrupted")):
        try:
            while not (stepping.done() or reasons):
                jobs = [job for job in runner.alive() if isinstance(job.node, orm.CalcJobNode)]
                watch(process.node, _activity(jobs[0], folders) if jobs else None)
                # AiiDA pauses a job whose computer keeps failing it, and nothing could wake it here.
                for pk in (job.pid for job in jobs if job.paused):
                    reasons.append(f"Job {pk} could not go on (see `verdi process report {pk}`)")
                await asyncio.wait([stepping], timeout=_POLL_SECONDS)
                reasons += runner.crashes
        finally:
            await runner.kill_all(reasons[0] if reasons else "The command that ran it has ended")
    if process.future().done():
        process.future().exception()  # the node has it; unread, asyncio would print it


def run_here(
    builder: ProcessBuilder,
    watch: Watcher = lambda *_: None,
    created: Callable[[orm.ProcessNode], None] = lambda _: None,
) -> orm.ProcessNode:
    """Needs no broker and no daemon, whatever the profile has. An interrupt ends the jobs too."""
    outlast_locks()
    get_manager().reset_runner()  # closes its loop, which a new runner must not have picked up
    runner = LocalRunner()
    get_manager().set_runner(runner)
    with _quiet_console():
        process = runner.instantiate_process(builder)
        created(process.node)
        runner.run_until_complete(_supervise(runner, process, watch))  # type: ignore[arg-type]
    return process.node


def _make_room(client: Any, announce: Callable[[str], None]) -> None:
    """Runs that wait for their turn hold a slot each. With every slot so held, none could finish."""
    waiting = orm.QueryBuilder().append(orm.WorkChainNode, filters={"attributes.process_state": "created"})
    room = get_manager().get_option("daemon.worker_process_slots") // 2
    if (count := waiting.count()) >= room and count >= room * client.get_number_of_workers(_DAEMON_SECONDS):
        client.increase_workers(1, _DAEMON_SECONDS)
        announce(f"Added a worker to the AiiDA daemon, since {count} runs are waiting.")


def hand_to_daemon(builder: ProcessBuilder, announce: Callable[[str], None]) -> orm.ProcessNode:
    if get_manager().get_broker() is None:
        raise InputError("This profile has no broker, so it cannot submit: run without --submit.")
    client = get_daemon_client()
    try:
        if not client.is_daemon_running:
            client.start_daemon(timeout=_DAEMON_SECONDS)
            announce("Started the AiiDA daemon; `verdi daemon stop` ends it.")
        _make_room(client, announce)
    except DaemonException as error:
        raise InputError(f"The AiiDA daemon does not answer: {error}") from None
    return submit(builder)
