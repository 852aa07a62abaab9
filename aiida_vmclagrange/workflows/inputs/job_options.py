"""This module completes and checks AiiDA's `metadata.options` of a job, and changes them for a retry."""

import math
import os
import re
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_vmclagrange.calcjobs.engines import EMBEDDED, ROLES, Engine, Role, engine_of
from aiida_vmclagrange.data.resources import JobSize, job_size, runs_here
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows.inputs.resources import completed, counts_slots, ignored_keys, one_machine

JobOptions = dict[str, Any]

_QUEUE_SECONDS = 12 * 3600
_QUEUE_JOBS = 16
# A scheduler plugin pastes these into the job script as they are.
_NAMES_IN_SCRIPT = ("queue_name", "account", "qos", "priority", "parallel_env")
_DIRECTIVES = "custom_scheduler_commands"
_ONE_HOST = {"core.lsf": '#BSUB -R "span[hosts=1]"'}


def _cores_here() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _with_directive(options: JobOptions, line: str) -> JobOptions:
    return {_DIRECTIVES: f"{options.get(_DIRECTIVES, '')}\n{line}".lstrip()}


def _cores_of_a_machine(computer: Any) -> int:
    return _cores_here() if runs_here(computer) else computer.get_default_mpiprocs_per_machine() or 1


def with_cores_reserved(code: Any, options: JobOptions, cores: int | None = None) -> JobOptions:
    """Return the options completed, so that the scheduler grants the cores which the job will use.

    `cores` is the number wanted on each machine. None stands for all of them.
    """
    computer, with_mpi = code.computer, bool(code.with_mpi or options.get("withmpi"))
    if isinstance(own := options.get("resources"), Mapping):
        cores = cores or _cores_of_a_machine(computer)
        options = options | {"resources": completed(code, own, cores, with_mpi)}
    line = _ONE_HOST.get(computer.scheduler_type)
    if line and not with_mpi and "span[" not in str(options.get(_DIRECTIVES, "")):
        return options | _with_directive(options, line)
    return options


def job_options(code: Any, engine: Engine, cores: int | None, given: Mapping[str, Any]) -> JobOptions:
    """Return the user's options over the defaults.

    By default a job has one machine with all its cores: as ranks if the code has MPI, and else as threads.
    """
    cores = cores or _cores_of_a_machine(code.computer)
    if not (code.with_mpi or engine.threaded) and (counts_slots(code) or not given.get("resources")):
        cores = 1
    options: JobOptions = {"resources": {}}
    if code.computer.scheduler_type != "core.direct":
        options["max_wallclock_seconds"] = _QUEUE_SECONDS
    return with_cores_reserved(code, options | dict(given), cores)


def _machines_spanned(size: JobSize, options: JobOptions) -> int:
    """Return how many machines a job takes. LSF puts N slots on each if it is told `span[ptile=N]`."""
    tile = re.search(r"span\[ptile=([1-9]\d*)", options.get(_DIRECTIVES, ""))
    return max(size.machines, math.ceil(size.ranks / int(tile[1])) if tile else 1)


def _check_size(step: str, code: Any, engine: Engine, options: JobOptions) -> None:
    """Refuse a job that could not use what it asks of the scheduler."""
    unsuitable = f"'{step}.options.resources' does not suit {code.computer.label}"
    try:
        size = job_size(code, options)
    except ValueError as error:
        raise InputError(f"{unsuitable}: {str(error).rstrip('.')}.") from None
    if ignored := ignored_keys(code, options.get("resources", {})):
        raise InputError(f"{unsuitable}: its scheduler does not know `{ignored[0]}`.")
    if size.cores < size.processes:
        raise InputError(f"{unsuitable}: it asks for {size.processes} ranks on only {size.cores} cores.")
    embedded = engine in EMBEDDED.values()
    if embedded and size.with_mpi:
        raise InputError(
            f"The code {code.full_label} cannot run through MPI. Set it up without MPI, "
            f"and leave out '{step}.options.withmpi'."
        )
    if code.with_mpi is not None and options.get("withmpi", code.with_mpi) != code.with_mpi:
        raise InputError(f"'{step}.options.withmpi' contradicts how the code {code.full_label} was set up.")
    if not size.with_mpi and (machines := _machines_spanned(size, options)) > 1:
        remedies = ["Ask for one machine."]
        if step in ("sample", "dmc"):
            remedies.append("Sampling uses several machines as separate jobs, up to 'max_parallel_jobs'.")
        if not embedded:
            remedies.append(
                "A build with MPI can use several in one job, if you give `setup` the flag --mpi."
            )
        raise InputError(
            f"'{step}.options' asks for {machines} machines, but the code {code.full_label} runs without "
            f"MPI and would use only one. {' '.join(remedies)}"
        )


def check_options(step: str, code: orm.AbstractCode, options: JobOptions, role: Role | None = None) -> None:
    """Raise `InputError` if AiiDA, the scheduler or the code could not use the options of a step's jobs.

    This is checked at launch, so that a mistake in the last step does not wait for the steps before it.
    `role` is needed only for a step that has none in `ROLES`, such as the Hessian.
    """
    engine = engine_of(code, role or ROLES[step])
    ports = engine.calculation(step).spec().inputs["metadata"]["options"]
    if unknown := sorted(set(options) - set(ports)):
        raise InputError(f"'{step}.options.{unknown[0]}' is not an option of an AiiDA job.")
    for name, value in options.items():
        if problem := ports[name].validate(value):
            raise InputError(f"'{step}.options.{name}' is not valid: {problem.message}.")
    for name, value in (*options.items(), *options.get("resources", {}).items()):
        if name in _NAMES_IN_SCRIPT and not re.fullmatch(r"[\w.,:@+=/*-]*", str(value)):
            raise InputError(f"'{step}.options.{name}' must be one word, not {value!r}.")
    _check_size(step, code, engine, options)


def parallel_jobs(code: Any, wanted: int | None) -> int:
    """Return how many jobs may run at once: `wanted`, or else 16 in a queue and 1 without one."""
    return wanted or (1 if code.computer.scheduler_type == "core.direct" else _QUEUE_JOBS)


def _with_half_the_processes(code: Any, options: JobOptions) -> tuple[str, JobOptions] | None:
    size, resources = job_size(code, options), options["resources"]
    ranks, threads = (size.ranks // size.machines, size.threads) if size.with_mpi else (1, size.threads)
    if (ranks if size.with_mpi else threads) < 2:
        return None
    action = "half the ranks" if size.with_mpi else "half the cores"
    if counts_slots(code):
        return action, {"resources": resources | {"tot_num_mpiprocs": size.ranks // 2}}
    # The ranks that are left keep the cores, since a scheduler may give memory by the core.
    ranks, threads = (ranks // 2, 2 * threads) if size.with_mpi else (1, threads // 2)
    return action, {"resources": one_machine(code, ranks, threads) | {"num_machines": size.machines}}


def with_more_memory(code: Any, options: JobOptions) -> tuple[str, JobOptions] | None:
    """Return what to try after a job ran out of memory, or None if there is nothing left to try.

    The result is the remedy in words, and the changes that it makes to the job's options.
    """
    if asked := options.get("max_memory_kb") or code.computer.get_default_memory_per_machine():
        return "twice the memory", {"max_memory_kb": 2 * asked}
    # AiiDA would drop a `max_memory_kb` of 0.
    if code.computer.scheduler_type == "core.slurm" and "--mem" not in options.get(_DIRECTIVES, ""):
        return "all the memory of its nodes", _with_directive(options, "#SBATCH --mem=0")
    return _with_half_the_processes(code, options)
