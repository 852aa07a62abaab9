"""What every job's script has, whatever its engine: a thread count and a clock."""

from typing import Any

from aiida.common import CalcInfo

from aiida_vmclagrange.data.resources import size_of
from aiida_vmclagrange.jobs.ending import CLOCK


def with_bookkeeping(job: CalcInfo, node: Any) -> CalcInfo:
    lines = [
        f"export OMP_NUM_THREADS=${{OMP_NUM_THREADS:-{size_of(node).threads}}}",
        f"SECONDS=0; trap 'echo $SECONDS > {CLOCK}' EXIT",
    ]
    job.prepend_text = "\n".join([*lines, job.prepend_text or ""])
    # If not even the script comes back, the folder has been purged.
    job.retrieve_temporary_list = [
        *(job.retrieve_temporary_list or []),
        CLOCK,
        node.get_option("submit_script_filename"),
    ]
    return job
