"""This module reads TurboRVB's standard output. Most failures exit with status 0, and show only there."""

import re
from pathlib import Path

import numpy as np

from aiida_vmclagrange.errors import (
    NotFinite,
    OutOfMemory,
    OutputCutShort,
    OutputInconsistent,
    ProgramFailed,
    ProgramUnsuitable,
)
from aiida_vmclagrange.formats.text.numerals import printed
from aiida_vmclagrange.jobs.ending import failed_allocation, without_mpi_lines
from aiida_vmclagrange.model.record import Array

_FINISHED = "All files written correctly"
# TurboRVB needs about a dozen changes to find the cutoff of its reweighting, during the warm-up.
_MOST_CUTOFF_CHANGES = 40
_ERROR = re.compile(r"^.*\bERROR\b.*$", re.MULTILINE)
_CRASH = re.compile(
    r"^.*(Fortran runtime error|forrtl: severe|Program received signal SIG(SEGV|ILL|FPE|BUS|ABRT)"
    r"|error while loading shared|command not found|No such file|Permission denied).*$",
    re.MULTILINE,
)


def read_log(path: Path) -> str:
    """Return the text of the log, or raise `OutputCutShort` if there is none."""
    if not path.is_file():
        raise OutputCutShort(f"there is no {path.name}")
    return path.read_text(errors="replace")


def require_finished(log: str) -> None:
    """Raise the `StepFailure` that names the cause, unless the log shows a run that ended well."""
    if log.count("TurboRVB version") > 1:
        raise ProgramUnsuitable("a serial TurboRVB was started on several MPI ranks")
    if _FINISHED in log:
        return
    if lack := failed_allocation(log := without_mpi_lines(log)):
        raise OutOfMemory(f"TurboRVB says '{lack}'")
    if found := _ERROR.search(log) or _CRASH.search(log):
        message = found.group()
        if "ERROR #" in message:
            # This form names only the routine, and gives the cause on the next line.
            message = log[found.end() :].strip().partition("\n")[0]
        raise ProgramFailed(f"TurboRVB says '{' '.join(message.split())}'")
    raise OutputCutShort(f"TurboRVB did not print '{_FINISHED}'")


def require_stable_cutoff(log: str) -> None:
    """Raise `OutputInconsistent` if TurboRVB kept changing `epscut`, the cutoff of its reweighting.

    After each change the walkers lag behind the new guiding function, which biases a few samples.
    """
    if (changes := log.count("Warning changing epscut/reweight")) > _MOST_CUTOFF_CHANGES:
        raise OutputInconsistent(
            f"TurboRVB changed the cutoff of its reweighting {changes} times, so fix it with the keywords "
            "epscut and change_epscut"
        )


def _column(log: str, label: str, index: int = 0) -> Array:
    """Return the number at `index` after `label =` on each complete line, with NaN where there is none."""
    rows = [rest.split() for rest in re.findall(rf"{label} +=(.*)\n", log)]
    return np.array([printed(words[index]) if index < len(words) else np.nan for words in rows])


def read_trace(log: str) -> dict[str, Array]:
    """Return `energy` and `energy_error` in hartree, and `devmax`, as measured before each step."""
    trace = {
        "energy": _column(log, "New Energy"),
        "energy_error": _column(log, "New Energy", 1),
        "devmax": _column(log, "devmax par Normal"),
    }
    iterations = min(map(len, trace.values()))
    return {name: values[:iterations] for name, values in trace.items()}


def core_seconds_per_rank(log: str) -> float:
    """Return the seconds that the run took, times the threads of one MPI rank."""
    seconds = _column(log, "(?:Time initialization|Total time with no initialization)")
    if seconds.size < 2:
        raise OutputCutShort("TurboRVB did not print its timings")
    if np.isnan(total := seconds.sum() * _column(log, "Number of threads/mpi proc").max(initial=1)):
        raise NotFinite("it is in TurboRVB's timings")
    return float(total)
