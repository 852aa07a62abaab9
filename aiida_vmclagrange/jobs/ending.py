"""How long a job may run and did run, and why it ended early, as the shell and the scheduler tell it."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from aiida_vmclagrange.errors import JobKilled, NodeLost, OutOfMemory, OutOfTime, ProgramFailed, StepFailure

CLOCK = "seconds.txt"

# The most telling first. AiiDA itself knows these only from an accounting database, or from the first line.
_VERDICTS: dict[type[StepFailure], str] = {
    OutOfMemory: r"oom[-_]kill|task \d+: out of memory|exceeded.*memory limit|killed: v?mem|term_memlimit",
    OutOfTime: r"due to time limit|job killed: walltime|term_runlimit",
    NodeLost: r"due to node failure|node failure on|lost communication with a remote daemon",
}
# A program that aborts under MPI leaves such lines too.
_HINTS: dict[type[StepFailure], str] = {
    JobKilled: r"cancelled at|\b(killed|terminated)\b",
    ProgramFailed: r"command not found",
}
# As gfortran, Intel's Fortran and C++ say it.
_FAILED_ALLOCATION = re.compile(
    r"Error allocating \d+ bytes|Allocation would exceed memory limit|forrtl: severe \(41\).*|std::bad_alloc"
)
# What MPI and the libraries under it print into a program's output.
_MPI_LINES = re.compile(
    r"^.*(\bUC[XC] +(ERROR|WARN)|\b(PMIX|OPAL|ORTE|PRTE)[ _]ERROR|^srun: |^slurmstepd: ).*\n?", re.MULTILINE
)


def time_limit(options: Any) -> int | None:
    """When a program should stop by itself. `core.direct` enforces no walltime, and the others kill."""
    seconds = options.get("max_wallclock_seconds")
    return max(1, int(0.95 * seconds)) if seconds else None


def read_seconds(folder: Path) -> int | None:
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


def verdict_in(paths: Iterable[Path]) -> StepFailure | None:
    """What a scheduler or its launcher wrote on ending the job. It outranks whatever the program printed."""
    return _cause_in(paths, _VERDICTS)


def hint_in(stderr: Path) -> StepFailure | None:
    return _cause_in([stderr], _HINTS)


def failed_allocation(log: str) -> str | None:
    return found[0].strip() if (found := _FAILED_ALLOCATION.search(log)) else None


def programs_own(log: str) -> str:
    """Without the lines of MPI, which tell of a lost rank or node and not of a fault in the input."""
    return _MPI_LINES.sub("", log)
