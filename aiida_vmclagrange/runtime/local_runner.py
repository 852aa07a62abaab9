"""This module has the runner of a foreground run, which needs no broker and next to no CPU time."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import JobManager, JobsList, Process, Runner
from plumpy import ensure_portal

from aiida_vmclagrange.data.resources import runs_here
from aiida_vmclagrange.errors import first_line

# Seconds between two looks at a job on this machine, and their share of the time that it has run.
_POLL_RANGE = 0.4, 10.0
_POLL_SHARE = 0.15
_KILL_SECONDS = 30


class _PatientJobsList(JobsList):
    """A list of jobs that polls less often as a job goes on, since each look costs database writes."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._seen: set[Any] = set()
        self._newest = time.monotonic()

    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Any) -> Any:
        if job_id not in self._seen:
            self._seen.add(job_id)
            self._newest = time.monotonic()
        return super().request_job_info_update(authinfo, job_id)

    def get_minimum_update_interval(self) -> float:
        return min(max(_POLL_SHARE * (time.monotonic() - self._newest), _POLL_RANGE[0]), _POLL_RANGE[1])


class _PatientJobManager(JobManager):
    def __init__(self, runner: Runner) -> None:
        super().__init__(runner.transport)
        self._runner, self._here = runner, dict[Any, JobsList]()

    def get_jobs_list(self, authinfo: orm.AuthInfo) -> JobsList:
        if authinfo.pk not in self._here and runs_here(authinfo.computer):
            self._here[authinfo.pk] = _PatientJobsList(authinfo, self._runner.transport)
        return self._here.get(authinfo.pk) or super().get_jobs_list(authinfo)


async def _kill(process: Process, reason: str) -> None:
    """Kill a process. A job whose computer fails stays as it is, to be wound up when its run goes on."""
    await ensure_portal()  # a job is salvaged from synchronous code
    # Raised if a job's wait ends while it is being cancelled; the kill then acts at its next step.
    with contextlib.suppress(asyncio.InvalidStateError):
        if process.kill(reason) is False:
            return
    deadline = time.monotonic() + _KILL_SECONDS
    while not process.has_terminated() and time.monotonic() < deadline:
        await asyncio.sleep(0.05)


class LocalRunner(Runner):
    """A runner that knows its processes. Without a broker, AiiDA cannot pass a kill on to the children.

    Attributes:
        crashes: A sentence for each process that has failed too badly to record its own failure.
    """

    def __init__(self) -> None:
        # No checkpoints: nothing could resume them, and `refine` needs none.
        super().__init__(poll_interval=1)
        self._processes: list[Process] = []
        self._patient = _PatientJobManager(self)
        self.crashes: list[str] = []

    @property
    def job_manager(self) -> JobManager:
        return self._patient

    def instantiate_process(self, process: Any, **inputs: Any) -> Process:
        self._processes.append(super().instantiate_process(process, **inputs))
        return self._processes[-1]

    def submit(self, *arguments: Any, **inputs: Any) -> orm.ProcessNode:
        """Start a child, and note it in `crashes` if it crashes. Its parent would wait for ever."""

        def note_crash(task: asyncio.Task) -> None:
            if not task.cancelled() and (error := task.exception()):
                self.crashes.append(f"Process {pk} crashed: {first_line(error)}")

        known = asyncio.all_tasks(self.loop)
        node = super().submit(*arguments, **inputs)
        pk = node.pk
        for task in asyncio.all_tasks(self.loop) - known:
            task.add_done_callback(note_crash)
        return node

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        """Call back as soon as a process of this runner ends, where AiiDA would poll the database."""

        def finished(future: asyncio.Future) -> None:
            if not future.cancelled():
                future.exception()  # the node has it; unread, asyncio would print it
            callback()

        if process := next((process for process in self.alive() if process.pid == pk), None):
            process.future().add_done_callback(finished)
        else:
            super().call_on_process_finish(pk, callback)

    def alive(self) -> list[Process]:
        """Return the processes that have not ended, with parents before their children."""
        self._processes = [process for process in self._processes if not process.has_terminated()]
        return list(self._processes)

    async def kill_all(self, reason: str) -> None:
        """Kill all processes that have not ended, and salvage their jobs."""
        if self.alive():
            # The waits that a kill cuts off leave errors that asyncio would print as tracebacks.
            self.loop.set_exception_handler(lambda *_: None)
        # All at once, so that the jobs of a computer share a connection.
        await asyncio.gather(*(_kill(process, reason) for process in self.alive()))
