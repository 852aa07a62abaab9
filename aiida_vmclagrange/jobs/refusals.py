"""This module interprets what a scheduler says when it does not accept a job."""

import re

# With these words the scheduler is busy or unreachable, or the user's share of the queue is full. They are
# those of SLURM, PBS, SGE and LSF, in that order.
_TRANSIENT = re.compile(
    r"timed out|temporar|try again|unable to contact|connection (refused|reset|closed)|zero bytes"
    r"|MaxSubmit|job submit limit"
    r"|cannot connect|would exceed.*limit|maximum number of jobs"
    r"|commlib|only \d+ jobs are allowed"
    r"|not responding|LSF is down|threshold reached",
    re.IGNORECASE,
)
# ssh exits with 255 when it fails itself, and a transport gives -1 for a command that never ended.
_TRANSPORT_STATUSES = (255, -1)


def message_of(stdout: str, stderr: str) -> str:
    """Return the submit command's message, from `stderr` if it has any, as one short line."""
    return " ".join((stderr.strip() or stdout).split())[:400].rstrip(".")


def is_final(status: int, words: str) -> bool:
    """Return whether the scheduler would refuse the same script again.

    Args:
        status: The exit status of the submit command.
        words: Its message, from `message_of`.
    """
    # LSF exits with 255 too, and then says that the job was not submitted.
    if status in _TRANSPORT_STATUSES and "not submitted" not in words:
        return False
    return status != 0 and not _TRANSIENT.search(words)
