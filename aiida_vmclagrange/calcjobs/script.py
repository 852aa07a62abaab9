"""This module adds to a job's script what every engine needs: a number of threads and a clock."""

from typing import Any

from aiida.common import CalcInfo

from aiida_vmclagrange.data.resources import size_of
from aiida_vmclagrange.jobs.ending import CLOCK


def with_bookkeeping(job: CalcInfo, node: Any) -> CalcInfo:
    """Return `job`, changed so that its script sets OpenMP's threads and records its elapsed seconds.

    `node` is the job's `CalcJobNode`, whose options give the number of threads.
    """
    lines = [
        f"export OMP_NUM_THREADS=${{OMP_NUM_THREADS:-{size_of(node).threads}}}",
        f"SECONDS=0; trap 'echo $SECONDS > {CLOCK}' EXIT",
    ]
    job.prepend_text = "\n".join([*lines, job.prepend_text or ""])
    # The script is retrieved as a witness: if even that is missing, the job's folder has been purged.
    job.retrieve_temporary_list = [
        *(job.retrieve_temporary_list or []),
        CLOCK,
        node.get_option("submit_script_filename"),
    ]
    return job
