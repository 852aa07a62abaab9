"""This module runs a WorkChain in this process while it is watched, or submits it to the daemon."""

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
    """An `Activity` describes the job that is running.

    Attributes:
        step: The name of the job's step, such as "scf".
        job: The PK of the job.
        fraction: The part of the job that is done. Only an embedded engine on this machine reports it.
        seconds_left: The estimated time until the job ends, or None if that is not known.
    """

    step: str
    job: int
    fraction: float | None
    seconds_left: float | None


Watcher = Callable[[orm.ProcessNode, Activity | None], None]


def _activity(job: Any, folders: dict[int, Path | None]) -> Activity:
    """Read the job's progress. `folders` caches each job's local folder, to spare the database."""
    if job.pk not in folders and (folder := job.get_remote_workdir()):
        folders[job.pk] = Path(folder) if job.computer.transport_type == "core.local" else None
    progress = read_progress(known) if (known := folders.get(job.pk)) else None
    return Activity(job.process_type.rsplit(".", 1)[-1], job.pk, *(progress or (None, None)))


def run_here(
    builder: ProcessBuilder,
    watch: Watcher = lambda *_: None,
    created: Callable[[orm.ProcessNode], None] = lambda _: None,
) -> orm.ProcessNode:
    """Run a process to its end without a broker or a daemon, and return its node.

    SIGINT, SIGTERM and SIGHUP stop the jobs, keep their checkpoints, and raise a `KeyboardInterrupt`.

    Args:
        builder: The inputs of the process.
        watch: A function that is called regularly with the node and the running job, if there is one.
        created: A function that is called once with the node, as soon as that is stored.
    """
    folders: dict[int, Path | None] = {}
    return run_in_foreground(
        builder, lambda node, job: watch(node, None if job is None else _activity(job, folders)), created
    )


def hand_to_daemon(builder: ProcessBuilder, announce: Callable[[str], None]) -> orm.ProcessNode:
    """Submit a process to the daemon, which is started if need be. `announce` prints messages about that."""
    if get_manager().get_broker() is None:
        raise InputError("This profile has no broker, so it cannot submit: run without --submit.")
    ready_daemon(announce)
    return submit_to_daemon(builder)
