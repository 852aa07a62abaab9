"""What a scheduler says when it does not take a job."""

import re

# The scheduler is busy or away, or the user's share of the queue is full: SLURM, PBS, SGE, LSF.
_TRANSIENT = re.compile(
    r"timed out|temporar|try again|unable to contact|connection (refused|reset|closed)|zero bytes"
    r"|MaxSubmit|job submit limit"
    r"|cannot connect|would exceed.*limit|maximum number of jobs"
    r"|commlib|only \d+ jobs are allowed"
    r"|not responding|LSF is down|threshold reached",
    re.IGNORECASE,
)
# What ssh itself exits with, and what a transport gives for a command that never ended.
_TRANSPORT_STATUSES = (255, -1)


def words_of(stdout: str, stderr: str) -> str:
    return " ".join((stderr.strip() or stdout).split())[:400].rstrip(".")


def is_final(status: int, words: str) -> bool:
    """Whether the same script would be refused again. LSF exits with 255 too."""
    if status in _TRANSPORT_STATUSES and "not submitted" not in words:
        return False
    return status != 0 and not _TRANSIENT.search(words)
