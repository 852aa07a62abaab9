"""The size of a job."""

from typing import Any

from aiida import orm


def ranks_of(computer: orm.Computer, resources: dict[str, Any]) -> int:
    """Raises `ValueError` or `TypeError` for resources that the computer's scheduler does not take."""
    scheduler, resources = computer.get_scheduler(), dict(resources)
    scheduler.preprocess_resources(resources, computer.get_default_mpiprocs_per_machine())
    return scheduler.create_job_resource(**resources).get_tot_num_mpiprocs()


def cores_of(computer: orm.Computer, resources: dict[str, Any]) -> int:
    if per_machine := resources.get("num_cores_per_machine"):
        return per_machine * resources.get("num_machines", 1)
    return ranks_of(computer, resources) * (resources.get("num_cores_per_mpiproc") or 1)


def mpi_ranks(job: Any) -> int:
    """The number of processes that a job's program runs as."""
    with_mpi = job.inputs.code.with_mpi or job.get_option("withmpi")
    return ranks_of(job.computer, job.get_option("resources")) if with_mpi else 1


def core_seconds(process: orm.ProcessNode) -> float:
    """Cores times elapsed time of all jobs under a WorkChain, the failed ones included."""
    jobs = [node for node in process.called_descendants if isinstance(node, orm.CalcJobNode)]
    return sum(job.outputs.core_seconds.value for job in jobs if "core_seconds" in job.outputs)
