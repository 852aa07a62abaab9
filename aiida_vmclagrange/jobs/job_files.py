"""The files through which a CalcJob and an embedded engine talk."""

import json
from pathlib import Path
from typing import Any

from aiida_vmclagrange import __version__
from aiida_vmclagrange.errors import FAILURES, OutputCutShort, ProgramFailed, ProgramUnsuitable, StepFailure

REQUEST = "request.json"
LOG = "engine.log"
STATUS = "status.json"
PROGRESS = "progress.json"
ORBITALS = "orbitals.h5"
JASTROW = "jastrow.npz"
BLOCKS = "blocks.npz"
RESULT = "result.npz"
CHECKPOINT = "checkpoint.npz"


def require_same_release(request: dict[str, Any]) -> None:
    """Refuse a request of another release, which may mean something else by the same words.

    Every release has looked at the key `version` first, so an earlier install refuses ours as well.
    """
    if request["version"] != __version__:
        raise ProgramUnsuitable(
            "the computer has another release of aiida-vmclagrange than the submitter: "
            f"{__version__} against {request['version']}"
        )


def neighbour_file(index: int) -> str:
    return f"neighbour_{index}.h5"


def reference_file(method: str) -> str:
    return f"reference_{method}.npz"


def write_status(folder: Path, outcome: dict[str, Any] | StepFailure) -> None:
    """The last thing that an engine writes, so that its absence means the job was cut short."""
    if isinstance(outcome, StepFailure):
        outcome = {"failure": outcome.label, "reason": str(outcome)}
    (folder / STATUS).write_text(json.dumps(outcome))


def read_status(folder: Path) -> dict[str, Any]:
    """What the engine reported; raises the failure if that is what it reported."""
    try:
        status = json.loads((folder / STATUS).read_text())
    except (OSError, ValueError):
        log = (folder / LOG).read_text(errors="replace").strip() if (folder / LOG).exists() else ""
        if "No module named" in log:
            raise ProgramUnsuitable(log.splitlines()[-1]) from None
        if "Traceback" in log:
            raise ProgramFailed(log.splitlines()[-1]) from None
        raise OutputCutShort(f"the engine did not get to write {STATUS}") from None
    if "failure" in status:
        raise FAILURES[status["failure"]](status["reason"])
    return status


def write_progress(folder: Path, fraction: float, seconds_left: float | None) -> None:
    (folder / PROGRESS).write_text(json.dumps({"fraction": fraction, "seconds_left": seconds_left}))


def read_progress(folder: Path) -> tuple[float, float | None] | None:
    try:
        progress = json.loads((folder / PROGRESS).read_text())
    except (OSError, ValueError):
        return None
    return progress["fraction"], progress["seconds_left"]
