"""Run a WorkChain here while watching it, or hand it to the daemon."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from aiida import orm
from aiida.common.log import AIIDA_LOGGER
from aiida.engine import Process, ProcessBuilder, Runner, submit
from aiida.engine.daemon.client import DaemonException, get_daemon_client
from aiida.manage import get_manager
from plumpy import KilledError

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.job_files import read_progress

_POLL_SECONDS = 1.0


class Activity(NamedTuple):
    """The job that is under way. Only an embedded engine on this machine says how far it is."""

    step: str
    job: int
    fraction: float | None
    seconds_left: float | None


class _LocalRunner(Runner):
    """Knows its processes. Without a broker, AiiDA cannot pass a kill on to the children."""

    def __init__(self) -> None:
        super().__init__(
            poll_interval=1
        )  # no checkpoints: nothing could resume them, and `refine` needs none
        self._processes: list[Process] = []

    def instantiate_process(self, process: Any, **inputs: Any) -> Process:
        self._processes.append(super().instantiate_process(process, **inputs))
        return self._processes[-1]

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        """At once and for free, where AiiDA would poll the database."""
        if process := next((process for process in self.alive() if process.pid == pk), None):
            process.future().add_done_callback(
                lambda done: (done.cancelled() or done.exception(), callback())
            )
        else:
            super().call_on_process_finish(pk, callback)

    def alive(self) -> list[Process]:
        """Parents before their children."""
        self._processes = [process for process in self._processes if not process.has_terminated()]
        return list(self._processes)

    def kill_all(self) -> None:
        for process in self.alive():
            process.kill("The command that ran it has ended")
        self.loop.run_until_complete(asyncio.sleep(0.5))


def _activity(job: orm.CalcJobNode) -> Activity:
    folder = job.get_remote_workdir()
    here = job.computer is not None and job.computer.transport_type == "core.local"
    progress = read_progress(Path(folder)) if folder and here else None
    return Activity(str(job.process_type).rsplit(".", 1)[-1], job.pk or 0, *(progress or (None, None)))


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
    runner = _LocalRunner()
    get_manager().set_runner(runner)
    with _quiet_console():
        process = runner.instantiate_process(builder)
    created(process.node)

    def poll() -> None:
        if process.has_terminated():
            return
        jobs = [job for job in runner.alive() if isinstance(job.node, orm.CalcJobNode)]
        watch(process.node, _activity(jobs[0].node) if jobs else None)  # type: ignore[arg-type]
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
