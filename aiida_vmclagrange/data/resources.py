"""This module finds the size of a job, however its scheduler counts resources, and where the job runs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from aiida import orm
from aiida.common import ConfigurationError


class JobSize(NamedTuple):
    """A `JobSize` holds what the `resources` of a job ask for.

    Attributes:
        machines: The number of machines.
        ranks: The number of MPI ranks on all of them. SGE and LSF count only slots, which stand here as
            ranks.
        cores: The number of cores on all of them.
        with_mpi: Whether the program is started through MPI.
    """

    machines: int
    ranks: int
    cores: int
    with_mpi: bool

    @property
    def processes(self) -> int:
        """The number of processes that are started."""
        return self.ranks if self.with_mpi else 1

    @property
    def threads(self) -> int:
        """The number of threads of each process. Without MPI, the one process has its machine's cores."""
        return max(self.cores // (self.ranks if self.with_mpi else self.machines), 1)

    @property
    def working_cores(self) -> int:
        """The number of cores that the processes use, which may be fewer than the job is given."""
        return self.processes * self.threads


def job_size(code: Any, options: Mapping[str, Any]) -> JobSize:
    """Return the size of a job that runs `code` with these `metadata.options`.

    Raises:
        ValueError: If the scheduler of the code's computer does not accept the resources.
    """
    scheduler, resources = code.computer.get_scheduler(), dict(options.get("resources") or {})
    scheduler.preprocess_resources(resources, code.computer.get_default_mpiprocs_per_machine())
    try:
        asked = scheduler.create_job_resource(**resources)
    except (TypeError, ZeroDivisionError, ConfigurationError) as error:
        raise ValueError(str(error)) from None
    machines, ranks = asked.get("num_machines") or 1, asked.get_tot_num_mpiprocs()
    per_machine, per_rank = asked.get("num_cores_per_machine"), asked.get("num_cores_per_mpiproc")
    cores = machines * per_machine if per_machine else ranks * (per_rank or 1)
    return JobSize(machines, ranks, cores, bool(code.with_mpi or options.get("withmpi")))


def size_of(job: Any) -> JobSize:
    """Return the size of the job that a `CalcJobNode` records."""
    return job_size(job.inputs.code, job.get_options())


def runs_here(computer: orm.Computer) -> bool:
    """Return whether the computer's jobs run on this machine, without a queue."""
    return (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct")
