"""This module stops a job and keeps what it has finished. AiiDA retrieves nothing from a job it kills."""

import asyncio
import contextlib
import shlex
import tempfile
import time
from pathlib import Path
from typing import Any

import plumpy
import psutil
from aiida.common import LinkType
from aiida.engine import CalcJob, Runner
from aiida.engine.daemon.execmanager import kill_calculation, retrieve_calculation
from aiida.schedulers import JobState

from aiida_vmclagrange.data.resources import runs_here
from aiida_vmclagrange.errors import InputError, first_line
from aiida_vmclagrange.runtime.lean import LeanProcess

_GRACE_SECONDS = 5


def _processes_of(job: Any) -> list[psutil.Process]:
    """Return the job's script and its children. The folder tells it, since a reboot reuses process ids."""
    command, folder = ["bash", job.get_option("submit_script_filename")], Path(job.get_remote_workdir())
    found = []
    for process in psutil.process_iter(["cmdline"]):
        with contextlib.suppress(psutil.Error, OSError):
            if process.info["cmdline"] == command and folder.samefile(process.cwd()):
                found += [process, *process.children(recursive=True)]
    return found


def _is_at_work(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


async def _stop_here(job: Any) -> None:
    processes = _processes_of(job)
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for process in processes:
            with contextlib.suppress(psutil.Error):
                end(process)
        deadline = time.monotonic() + _GRACE_SECONDS
        while (processes := list(filter(_is_at_work, processes))) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)


def _stop_without_queue(job: Any, transport: Any) -> None:
    """Stop the job's process group on its own machine. AiiDA would look for the processes on this one."""
    pid, folder = int(job.get_job_id()), shlex.quote(job.get_remote_workdir())
    transport.exec_command_wait(
        f"[ /proc/{pid}/cwd -ef {folder} ] && kill -- -$(( $(ps -o pgid= -p {pid}) ))"
    )


def _stop_in_queue(job: Any, transport: Any) -> None:
    """Cancel the job if it is still listed, since some schedulers fail to cancel one that is not."""
    scheduler, job_id = job.computer.get_scheduler(), job.get_job_id()
    scheduler.set_transport(transport)
    which = {"user": "$USER"} if scheduler.get_feature("can_query_by_user") else {"jobs": [job_id]}
    listed = scheduler.get_jobs(**which, as_dict=True).get(job_id)
    if listed is not None and listed.job_state != JobState.DONE:
        kill_calculation(job, transport)


async def _stop(job: Any, transport: Any) -> None:
    if runs_here(job.computer):
        await _stop_here(job)
    elif job.get_job_id() is not None:
        has_queue = job.computer.scheduler_type != "core.direct"
        (_stop_in_queue if has_queue else _stop_without_queue)(job, transport)


def _attach(job: Any, outputs: dict[str, Any]) -> None:
    """Link the outputs that the job lacks. One that was interrupted while being parsed already has some."""
    linked = job.base.links.get_outgoing(link_type=LinkType.CREATE).all_link_labels()
    for port, node in outputs.items():
        if node is not None and (label := port.replace(".", "__")) not in linked:
            node.base.links.add_incoming(job, LinkType.CREATE, label)
            node.store()


def _parse(job: Any, folder: str) -> None:
    parser = job.get_parser_class()(job)
    try:
        parser.parse(retrieved_temporary_folder=folder)
    except Exception:  # a second try would fail alike, and the run could never go on
        job.logger.exception("What the interrupted job has left cannot be read.")
    _attach(job, parser.outputs)


async def salvage(job: Any, runner: Runner) -> None:
    """Stop the job, and give its unsealed node the outputs that its parser finds: a result or a checkpoint.

    Raises `InputError` if the job's computer fails. The job can then be salvaged later.
    """
    if job.get_remote_workdir() is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            async with runner.transport.request_transport(job.get_authinfo()) as request:
                transport = await request
                await _stop(job, transport)
                retrieved = await retrieve_calculation(job, transport, folder)
        except Exception as error:
            raise InputError(
                f"The interrupted job {job.pk} cannot be fetched from the computer '{job.computer.label}': "
                f"{first_line(error).rstrip('.')}. Its work is kept, so try again when that computer answers."
            ) from error
        if not job.is_sealed:  # a job that is still being stepped may have ended by itself meanwhile
            _attach(job, {job.link_label_retrieved: retrieved})
            _parse(job, folder)


class SalvagedCalcJob(LeanProcess, CalcJob):
    """A job that is salvaged when it is killed."""

    def kill(self, msg_text: str | None = None, force_kill: bool = False) -> Any:
        if not (force_kill or self.has_terminated() or self.node.get_job_id() is None):
            try:
                plumpy.run_until_complete(self.loop, salvage(self.node, self.runner))
            except InputError as error:
                self.logger.error(str(error))
                return False
        # AiiDA's own method would cancel the job again, and retry that for hours because the job is gone.
        return plumpy.Process.kill(self, msg_text, force_kill)
