"""This module tells how long a job may run, how long it ran, and why it ended early.

It reads what the shell, the scheduler and the runtime libraries print, so it serves every program.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from aiida_vmclagrange.errors import JobKilled, NodeLost, OutOfMemory, OutOfTime, ProgramFailed, StepFailure

# The job script writes its running time into this file when it exits.
CLOCK = "seconds.txt"

# These messages name the cause, and the first kind that matches wins. AiiDA itself learns these causes only
# from an accounting database, or from the first line.
_VERDICTS: dict[type[StepFailure], str] = {
    OutOfMemory: r"oom[-_]kill|task \d+: out of memory|exceeded.*memory limit|killed: v?mem|term_memlimit",
    OutOfTime: r"due to time limit|job killed: walltime|term_runlimit",
    NodeLost: r"due to node failure|node failure on|lost communication with a remote daemon",
}
# These messages only suggest a cause, since a program that aborts under MPI leaves them too.
_HINTS: dict[type[StepFailure], str] = {
    JobKilled: r"cancelled at|\b(killed|terminated)\b",
    ProgramFailed: r"command not found",
}
# The runtimes of gfortran, Intel Fortran and C++ report a failed allocation in these words.
_FAILED_ALLOCATION = re.compile(
    r"Error allocating \d+ bytes|Allocation would exceed memory limit|forrtl: severe \(41\).*|std::bad_alloc"
)
# MPI and the libraries under it print such lines into a program's output.
_MPI_LINES = re.compile(
    r"^.*(\bUC[XC] +(ERROR|WARN)|\b(PMIX|OPAL|ORTE|PRTE)[ _]ERROR|^srun: |^slurmstepd: ).*\n?", re.MULTILINE
)


def time_limit(options: Any) -> int | None:
    """Return the seconds after which a program should stop by itself, or None if the job has no walltime.

    The limit is 95% of `max_wallclock_seconds` in the CalcJob's `options`. A program has to watch the clock
    itself, because `core.direct` enforces no walltime and the other schedulers kill the job.
    """
    seconds = options.get("max_wallclock_seconds")
    return max(1, int(0.95 * seconds)) if seconds else None


def read_seconds(folder: Path) -> int | None:
    """Return how many seconds the job in `folder` ran, or None if its script did not record that."""
    try:
        return int((folder / CLOCK).read_text())
    except (OSError, ValueError):
        return None


def _cause_in(paths: Iterable[Path], causes: dict[type[StepFailure], str]) -> StepFailure | None:
    texts = {path.name: path.read_text(errors="replace") for path in paths if path.is_file()}
    for kind, pattern in causes.items():
        for name, text in texts.items():
            if line := re.search(rf"^.*({pattern}).*$", text, re.IGNORECASE | re.MULTILINE):
                return kind(f"{name} says '{' '.join(line[0].split())[:160]}'")
    return None


def scheduler_failure_in(paths: Iterable[Path]) -> StepFailure | None:
    """Return the failure that a scheduler or its launcher names in the files `paths`, or None.

    Such a failure takes precedence over whatever the program printed.
    """
    return _cause_in(paths, _VERDICTS)


def suspected_failure_in(stderr: Path) -> StepFailure | None:
    """Return the failure that the file `stderr` suggests, a killed job or a missing command, or None."""
    return _cause_in([stderr], _HINTS)


def failed_allocation(log: str) -> str | None:
    """Return the message of a failed memory allocation in a program's output `log`, or None."""
    return found[0].strip() if (found := _FAILED_ALLOCATION.search(log)) else None


def without_mpi_lines(log: str) -> str:
    """Return a program's output `log` without the lines that MPI and SLURM printed into it.

    Those lines report a lost rank or node, and must not be taken for a fault in the input.
    """
    return _MPI_LINES.sub("", log)
