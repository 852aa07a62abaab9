"""Run a WorkChain here while watching it, or hand it to the daemon."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from aiida import orm
from aiida.engine import ProcessBuilder
from aiida.manage import get_manager

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.jobs.job_files import read_progress
from aiida_vmclagrange.runtime.daemon import ready_daemon, submit_to_daemon
from aiida_vmclagrange.runtime.foreground import run_in_foreground


class Activity(NamedTuple):
    """The job that is under way. Only an embedded engine on this machine says how far it is."""

    step: str
    job: int
    fraction: float | None
    seconds_left: float | None


Watcher = Callable[[orm.ProcessNode, Activity | None], None]


def _activity(job: Any, folders: dict[int, Path | None]) -> Activity:
    """`folders` remembers where each job runs, to spare the database."""
    if job.pk not in folders and (folder := job.get_remote_workdir()):
        folders[job.pk] = Path(folder) if job.computer.transport_type == "core.local" else None
    progress = read_progress(known) if (known := folders.get(job.pk)) else None
    return Activity(job.process_type.rsplit(".", 1)[-1], job.pk, *(progress or (None, None)))


def run_here(
    builder: ProcessBuilder,
    watch: Watcher = lambda *_: None,
    created: Callable[[orm.ProcessNode], None] = lambda _: None,
) -> orm.ProcessNode:
    """This needs no broker and no daemon, whatever the profile has.

    SIGINT, SIGTERM and SIGHUP stop the jobs, keep their checkpoints, and raise a `KeyboardInterrupt`.
    """
    folders: dict[int, Path | None] = {}
    return run_in_foreground(
        builder, lambda node, job: watch(node, None if job is None else _activity(job, folders)), created
    )


def hand_to_daemon(builder: ProcessBuilder, announce: Callable[[str], None]) -> orm.ProcessNode:
    if get_manager().get_broker() is None:
        raise InputError("This profile has no broker, so it cannot submit: run without --submit.")
    ready_daemon(announce)
    return submit_to_daemon(builder)
