"""This module names, writes and reads the files that a CalcJob and an embedded engine exchange."""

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
    """Raise `ProgramUnsuitable` unless `request` was written by this release of the package.

    Another release may mean something else by the same keys. Every release checks the key `version` first, so
    that key must keep its name.
    """
    if request["version"] != __version__:
        raise ProgramUnsuitable(
            "the computer has another release of aiida-vmclagrange than the submitter: "
            f"{__version__} against {request['version']}"
        )


def neighbour_file(index: int) -> str:
    """Return the name of the TREXIO file of the neighbouring geometry `index` in correlated sampling."""
    return f"neighbour_{index}.h5"


def reference_file(method: str) -> str:
    """Return the name of the file that holds the result of the reference `method`."""
    return f"reference_{method}.npz"


def write_status(folder: Path, outcome: dict[str, Any] | StepFailure) -> None:
    """Write the status file, with the step's summary or its failure as `outcome`.

    An engine writes this file last, so a job without one is known to have been cut short.
    """
    if isinstance(outcome, StepFailure):
        outcome = {"failure": outcome.label, "reason": str(outcome)}
    (folder / STATUS).write_text(json.dumps(outcome))


def read_status(folder: Path) -> dict[str, Any]:
    """Return the summary that the engine wrote into the status file in `folder`.

    Raises:
        StepFailure: The failure that the engine reported. If there is no readable status file, the kind comes
            from the log: `ProgramUnsuitable` for a missing module, `ProgramFailed` for any other traceback,
            and `OutputCutShort` otherwise.
    """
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
    """Write the `fraction` of the work that is done, and the `seconds_left`, which are None if unknown."""
    (folder / PROGRESS).write_text(json.dumps({"fraction": fraction, "seconds_left": seconds_left}))


def read_progress(folder: Path) -> tuple[float, float | None] | None:
    """Return the fraction done and the seconds left, or None if `folder` has no readable progress file."""
    try:
        progress = json.loads((folder / PROGRESS).read_text())
    except (OSError, ValueError):
        return None
    return progress["fraction"], progress["seconds_left"]
