"""This module steps a process in this interpreter, until it ends or the user interrupts it."""

import asyncio
import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from aiida import orm
from aiida.engine import Process, ProcessBuilder
from aiida.manage import get_manager

from aiida_vmclagrange.runtime.claims import claimed
from aiida_vmclagrange.runtime.database import outlast_locks
from aiida_vmclagrange.runtime.local_runner import LocalRunner
from aiida_vmclagrange.runtime.logs import quiet_console

_POLL_SECONDS = 1.0

# A watcher is called with the process, and with the oldest of its jobs that is under way.
JobWatcher = Callable[[orm.ProcessNode, orm.ProcessNode | None], None]


class Interrupted(KeyboardInterrupt):
    """A signal has ended the run, whose jobs have been stopped and salvaged. This ends a script too."""

    def __init__(self, node: orm.ProcessNode, number: int) -> None:
        super().__init__(f"Run {node.pk} was interrupted by {signal.Signals(number).name}. Its work is kept.")
        self.node, self.number = node, number


def _ending_signals() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():
        return []
    is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if is_under_nohup else [signal.SIGHUP])]


@contextlib.contextmanager
def _on_interrupt(callback: Callable[[int], None]) -> Iterator[None]:
    """Handle signals between the loop's steps. AiiDA's handler would act in the middle of a database call."""
    loop = asyncio.get_running_loop()
    handlers = {number: signal.getsignal(number) for number in _ending_signals()}
    for number in handlers:
        loop.add_signal_handler(number, callback, number)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


async def _supervise(runner: LocalRunner, process: Process, watch: JobWatcher, signals: list[int]) -> None:
    """Step until the process ends, or there is a reason to end it. `signals` collects those that arrive."""
    reasons: list[str] = []

    def interrupt(number: int) -> None:
        signals.append(number)
        reasons.append("The run was interrupted")

    stepping = asyncio.create_task(process.step_until_terminated())
    with _on_interrupt(interrupt):
        try:
            while not (stepping.done() or reasons):
                jobs = [job for job in runner.alive() if isinstance(job.node, orm.CalcJobNode)]
                watch(process.node, jobs[0].node if jobs else None)
                # AiiDA pauses a job whose computer keeps failing it, and nothing could wake it here.
                for pk in (job.pid for job in jobs if job.paused):
                    reasons.append(f"Job {pk} could not go on (see `verdi process report {pk}`)")
                await asyncio.wait([stepping], timeout=_POLL_SECONDS)
                reasons += runner.crashes
        finally:
            await runner.kill_all(reasons[0] if reasons else "The command that ran it has ended")
    if process.future().done():
        process.future().exception()  # the node has it; unread, asyncio would print it


def run_in_foreground(
    builder: ProcessBuilder, watch: JobWatcher, created: Callable[[orm.ProcessNode], None]
) -> orm.ProcessNode:
    """Run a process without a daemon, and return its node once it has ended.

    Args:
        builder: The process and its inputs.
        watch: A function that is called about once a second, to show progress.
        created: A function that is called with the node before the first step.

    Raises:
        Interrupted: A signal has ended the process.
    """
    outlast_locks()
    get_manager().reset_runner()  # closes its loop, which a new runner must not have picked up
    runner = LocalRunner()
    get_manager().set_runner(runner)
    with quiet_console():
        process = runner.instantiate_process(builder)
        signals: list[int] = []
        try:
            with claimed(process.node):
                created(process.node)
                runner.run_until_complete(_supervise(runner, process, watch, signals))  # type: ignore[arg-type]
        except OSError:
            if not signals:  # otherwise `watch` has written to a terminal that was closed
                raise
    if signals:
        raise Interrupted(process.node, signals[0])
    return process.node
