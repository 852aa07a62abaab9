"""How long a job ran and why it ended early, from what the shell and the scheduler wrote."""

import re
from pathlib import Path

from aiida_vmclagrange.errors import Interruption, JobKilled, NodeLost, OutOfMemory, OutOfTime

CLOCK = "seconds.txt"

# The most telling first. AiiDA itself knows these only from an accounting database, or from the first line.
_CAUSES: dict[type[Interruption], str] = {
    OutOfMemory: r"oom[-_]kill|exceeded.*memory limit|job killed: v?mem",
    OutOfTime: r"due to time limit|job killed: walltime",
    NodeLost: r"due to node failure",
    JobKilled: r"cancelled at|\b(killed|terminated)\b",
}


def read_seconds(folder: Path) -> int | None:
    try:
        return int((folder / CLOCK).read_text())
    except (OSError, ValueError):
        return None


def cause_in_stderr(path: Path) -> Interruption | None:
    text = path.read_text(errors="replace") if path.is_file() else ""
    for kind, pattern in _CAUSES.items():
        if line := re.search(rf"^.*({pattern}).*$", text, re.IGNORECASE | re.MULTILINE):
            return kind(f"{path.name} says '{' '.join(line[0].split())[:160]}'")
    return None
