"""Codes for the engines, and the resources that their jobs get by default."""

import os
import shutil
import sys
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent
from aiida.manage import get_manager

from aiida_vmclagrange.calcjobs.engines import EMBEDDED, Engine, Role
from aiida_vmclagrange.errors import InputError

_QUEUE_SECONDS = 12 * 3600
_QUEUE_JOBS = 16


def runs_here(computer: orm.Computer) -> bool:
    return (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct")


def local_computer() -> orm.Computer:
    """The profile's `localhost`, unless that goes through a queue; made if there is none."""
    computers = {computer.label: computer for computer in orm.Computer.collection.all()}
    label = (
        "localhost"
        if "localhost" not in computers or runs_here(computers["localhost"])
        else "localhost-direct"
    )
    computer = computers.get(label)
    if computer is None:
        manager = get_manager()
        profile: Any = manager.get_profile()
        workdir = Path(manager.get_config().dirpath) / "scratch" / profile.name
        computer = orm.Computer(
            label=label,
            hostname="localhost",
            transport_type="core.local",
            scheduler_type="core.direct",
            workdir=str(workdir).replace("{", "{{").replace("}", "}}"),
        ).store()
        computer.set_minimum_job_poll_interval(1.5)
        computer.set_default_mpiprocs_per_machine(1)
    if not computer.is_configured:
        computer.configure(safe_interval=0, use_login_shell=False)
    return computer


def find_computer(label: str | None) -> orm.Computer:
    if label is None:
        return local_computer()
    try:
        computer = orm.load_computer(label)
    except NotExistent:
        raise InputError(f"There is no computer '{label}': add it with `verdi computer setup`.") from None
    if not computer.is_configured:
        raise InputError(f"The computer '{label}' is not configured: run `verdi computer configure`.")
    return computer


def find_executable(path: str, computer: orm.Computer) -> str:
    """On another computer, or after a `module load`, a bare name is left to the job's shell."""
    if computer.transport_type == "core.local":
        if found := shutil.which(Path(path).expanduser() if "/" in path else path):
            return str(Path(found).absolute())
        if "/" in path:
            raise InputError(f"There is no executable file {path}.")
    elif "/" in path and not path.startswith("/"):
        raise InputError(f"The path of a program on {computer.label} must be absolute, and {path} is not.")
    return path


def embedded_code(engine: Engine) -> orm.InstalledCode:
    """This interpreter as a code. A profile that outlives an environment gets one code for each."""
    computer = local_computer()
    filters = {"dbcomputer_id": computer.pk, "attributes.input_plugin": engine.plugin}
    codes = orm.QueryBuilder().append(orm.InstalledCode, filters=filters).all(flat=True)
    for code in codes:
        if str(code.filepath_executable) == sys.executable and not code.is_hidden:
            return code
    label = f"{engine.name}-{len(codes) + 1}" if codes else engine.name
    return new_code(engine, label, computer, sys.executable).store()


def new_code(
    engine: Engine,
    label: str,
    computer: orm.Computer,
    executable: str,
    mpi: bool = False,
    prepend_text: str = "",
) -> orm.InstalledCode:
    return orm.InstalledCode(
        computer=computer,
        filepath_executable=executable,
        label=label,
        default_calc_job_plugin=engine.plugin,
        with_mpi=mpi,
        prepend_text=prepend_text,
    )


def find_code(code: orm.AbstractCode | str | None, role: Role) -> orm.AbstractCode:
    """A code from its label, `label@computer`, PK or UUID; by default the embedded one."""
    if isinstance(code, orm.AbstractCode):
        return code
    if code in (None, EMBEDDED[role].name):
        return embedded_code(EMBEDDED[role])
    try:
        return orm.load_code(code)
    except (NotExistent, ValueError):
        raise InputError(
            f"There is no code '{code}' in this profile: add it with `aiida-vmclagrange setup`."
        ) from None
    except MultipleObjectsError:
        raise InputError(
            f"Several codes are called '{code}': name one as LABEL@COMPUTER, or by its PK."
        ) from None


def _cores_here() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_options(code: orm.AbstractCode, engine: Engine, cores: int | None) -> dict[str, Any]:
    """One machine: MPI ranks if the code has them, else threads. By default all its cores."""
    computer: Any = code.computer
    cores = cores or (
        _cores_here() if runs_here(computer) else computer.get_default_mpiprocs_per_machine() or 1
    )
    ranks, threads = (cores, 1) if code.with_mpi else (1, cores if engine.threaded else 1)
    resources = {"num_machines": 1, "num_mpiprocs_per_machine": ranks, "num_cores_per_mpiproc": threads}
    options: dict[str, Any] = {"resources": resources}
    if computer.scheduler_type != "core.direct":
        options["max_wallclock_seconds"] = _QUEUE_SECONDS
    return options


def parallel_jobs(code: Any, wanted: int | None) -> int:
    """Without a queue, one job already has all the cores."""
    return wanted or (1 if code.computer.scheduler_type == "core.direct" else _QUEUE_JOBS)


def with_more_memory(code: Any, options: dict[str, Any]) -> tuple[str, dict[str, Any]] | None:
    """What to try after a job ran out of memory, in words and as changes to its options."""
    if options.get("max_memory_kb"):
        return "twice the memory", {"max_memory_kb": 2 * options["max_memory_kb"]}
    resources = options["resources"]
    ranks, threads = (
        resources.get(f"num_{name}") or 1 for name in ("mpiprocs_per_machine", "cores_per_mpiproc")
    )
    if code.computer.scheduler_type == "core.slurm" and "max_memory_kb" not in options:
        return "all the memory of its nodes", {"max_memory_kb": 0}
    if ranks > 1:
        return "half the ranks", {"resources": resources | {"num_mpiprocs_per_machine": ranks // 2}}
    if threads > 1:
        return "half the cores", {"resources": resources | {"num_cores_per_mpiproc": threads // 2}}
    return None
