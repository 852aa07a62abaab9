"""The size of a job, however its scheduler counts it, and where it runs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from aiida import orm
from aiida.common import ConfigurationError


class JobSize(NamedTuple):
    """What a job's `resources` ask for. SGE and LSF count slots alone, which stand here as ranks."""

    machines: int
    ranks: int
    cores: int
    with_mpi: bool

    @property
    def processes(self) -> int:
        return self.ranks if self.with_mpi else 1

    @property
    def threads(self) -> int:
        """For each process. Without MPI the one process has the cores of its machine."""
        return max(self.cores // (self.ranks if self.with_mpi else self.machines), 1)

    @property
    def working_cores(self) -> int:
        return self.processes * self.threads


def job_size(code: Any, options: Mapping[str, Any]) -> JobSize:
    """Raises `ValueError` for resources that the scheduler of the code's computer does not take."""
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
    """Of a job's node."""
    return job_size(job.inputs.code, job.get_options())


def runs_here(computer: orm.Computer) -> bool:
    return (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct")
