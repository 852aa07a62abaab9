"""This module writes a job's `resources`, by which each scheduler is asked for machines, ranks and cores."""

import math
from collections.abc import Mapping
from typing import Any

Resources = dict[str, Any]

_MACHINES, _ALL_RANKS, _RANKS = "num_machines", "tot_num_mpiprocs", "num_mpiprocs_per_machine"
_CORES, _THREADS = "num_cores_per_machine", "num_cores_per_mpiproc"


def _keys(code: Any) -> list[str]:
    return code.computer.get_scheduler().job_resource_class.get_valid_keys()


def counts_slots(code: Any) -> bool:
    """Say whether the code's scheduler counts slots alone, as SGE and LSF do."""
    return _RANKS not in _keys(code)


def ignored_keys(code: Any, resources: Mapping[str, Any]) -> list[str]:
    """Return the keys that would not reach the job script. AiiDA's LSF plugin drops them without a word."""
    return sorted(set(resources) - {*_keys(code), "use_num_machines"})


def one_machine(code: Any, ranks: int, threads: int) -> Resources:
    """Return the resources for `ranks` processes on one machine, each with `threads` cores."""
    if not counts_slots(code):
        return {_MACHINES: 1, _RANKS: ranks, _THREADS: threads}
    slots: Resources = {_ALL_RANKS: ranks * threads}
    # SGE demands an environment, whose name is the site's. These two are the usual ones.
    return slots if _MACHINES in _keys(code) else slots | {"parallel_env": "mpi" if code.with_mpi else "smp"}


def _fewest_machines(computer: Any, ranks: int, threads: int) -> int:
    """Return the fewest machines that hold the ranks in equal shares."""
    cores = computer.get_default_mpiprocs_per_machine()
    if not cores or computer.scheduler_type == "core.direct":
        return 1
    fewest = math.ceil(ranks / max(cores // threads, 1))
    return next(machines for machines in range(fewest, ranks + 1) if ranks % machines == 0)


def completed(code: Any, given: Mapping[str, Any], cores: int, with_mpi: bool) -> Resources:
    """Add what the user's resources leave out, for machines of which `cores` cores are wanted.

    AiiDA would put a rank on every core, however many cores a rank has. It would also name no cores at all,
    and PBS Pro then grants one core on each machine. Values that are no counts are left for the checks.
    """
    if counts_slots(code):
        return one_machine(code, cores, 1) | dict(given)
    own = {key: value for key, value in given.items() if value is not None}
    if not all(str(value).isdecimal() and int(value) > 0 for value in own.values()):
        return own
    own = {key: int(value) for key, value in own.items()}
    threads = own.get(_THREADS, 1)
    if not own.keys() & {_RANKS, _ALL_RANKS}:
        cores = own.get(_CORES, cores)
        own[_RANKS] = max(cores // threads, 1) if with_mpi else 1
        threads = 1 if with_mpi else cores
    if _ALL_RANKS not in own:
        own.setdefault(_MACHINES, 1)
    elif _RANKS not in own:
        own.setdefault(_MACHINES, _fewest_machines(code.computer, own[_ALL_RANKS], threads))
    if own.keys() & {_CORES, _THREADS}:
        return own
    if with_mpi or own.get(_RANKS) == 1:
        return own | {_THREADS: threads}
    # Without a queue, AiiDA would hold the one process to the threads of one rank.
    return own | {_CORES: own.get(_RANKS) or own[_ALL_RANKS] // own[_MACHINES]}
