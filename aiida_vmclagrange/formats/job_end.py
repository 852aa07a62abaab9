"""How long a job may run and did run, and why it ended early, as the shell and the scheduler tell it."""

import re
from pathlib import Path
from typing import Any

from aiida_vmclagrange.errors import JobKilled, NodeLost, OutOfMemory, OutOfTime, ProgramFailed, StepFailure

CLOCK = "seconds.txt"

# The most telling first. AiiDA itself knows these only from an accounting database, or from the first line.
_CAUSES: dict[type[StepFailure], str] = {
    OutOfMemory: r"oom[-_]kill|exceeded.*memory limit|job killed: v?mem",
    OutOfTime: r"due to time limit|job killed: walltime",
    NodeLost: r"due to node failure",
    JobKilled: r"cancelled at|\b(killed|terminated)\b",
    ProgramFailed: r"command not found",
}


def time_limit(options: Any) -> int | None:
    """When a program should stop by itself. `core.direct` enforces no walltime, and the others kill."""
    seconds = options.get("max_wallclock_seconds")
    return max(1, int(0.95 * seconds)) if seconds else None


def read_seconds(folder: Path) -> int | None:
    try:
        return int((folder / CLOCK).read_text())
    except (OSError, ValueError):
        return None


def cause_in_stderr(path: Path) -> StepFailure | None:
    text = path.read_text(errors="replace") if path.is_file() else ""
    for kind, pattern in _CAUSES.items():
        if line := re.search(rf"^.*({pattern}).*$", text, re.IGNORECASE | re.MULTILINE):
            return kind(f"{path.name} says '{' '.join(line[0].split())[:160]}'")
    return None
