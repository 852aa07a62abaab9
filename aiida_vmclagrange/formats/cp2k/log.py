"""This module reads CP2K's standard output: why a run failed, or its SCF energy and gap."""

import math
import re
from pathlib import Path

from ase import units

from aiida_vmclagrange.errors import (
    NotFinite,
    OutOfMemory,
    OutOfTime,
    OutputCutShort,
    OutputInconsistent,
    ProgramFailed,
    ProgramUnsuitable,
    ScfNotConverged,
)
from aiida_vmclagrange.formats.text.numerals import printed
from aiida_vmclagrange.jobs.ending import failed_allocation, without_mpi_lines

# This is the first release that solves for many right-hand sides in one run.
OLDEST_VERSION = (2026, 2)

_NEEDED = "{}.{} or later is needed".format(*OLDEST_VERSION)
# Older releases reject these keywords of our decks before they have printed their version.
_NEWER_INPUT = re.compile(
    r"unknown (?:keyword|subsection) (TREXIO|CARTESIAN|MIN_PAIR_LIST_RADIUS|ERROR_ESTIMATION\w*"
    r"|EXTERNAL_RES\w+)\b|invalid value for enumeration: ?(EXTERNAL)\b"
)
_SCF_STEP = re.compile(r"^ +\d+ (?:\S+/\S+|OT \S+) .*$", re.MULTILINE)
_LOST_CHARGE_TOLERANCE = 1e-3


def number(word: str) -> float:
    """Return the value of a number that CP2K printed, or raise `NotFinite` for NaN, stars and the like."""
    if math.isnan(value := printed(word)):
        raise NotFinite(f"CP2K printed '{word}' for a number")
    return value


def _abort_message(text: str) -> str | None:
    """Return the message in the box that CP2K prints when it aborts, or None if there is no such box."""
    box = re.search(r"^ \*{70,}\n((?: \*.*\*\n){0,4} \* \[ABORT\].*\n(?: \* .*\n)*)", text, re.MULTILINE)
    if not box:
        return None
    words = " ".join(line[10:-1] for line in box[1].splitlines()).split()
    place = words.pop() if words and re.fullmatch(r"\S+\.F:\d+", words[-1]) else "an unknown place"
    return f"{' '.join(words).rstrip('.')} (in {place})"


def _check_program(text: str, prose: str, abort: str | None) -> None:
    version = re.search(r"CP2K version (\d+)\.(\d+)", text)
    if version and (int(version[1]), int(version[2])) < OLDEST_VERSION:
        raise ProgramUnsuitable(f"this is CP2K {version[1]}.{version[2]}, and {_NEEDED}")
    if not version and (unknown := _NEWER_INPUT.search(abort or "")):
        raise ProgramUnsuitable(f"this CP2K is too old to know {unknown[1] or unknown[2]}, and {_NEEDED}")
    if "TREXIO support has not been enabled" in prose:
        raise ProgramUnsuitable("this CP2K was built without TREXIO")
    if abort and "libint" in abort.lower() and "linked" in abort:
        raise ProgramUnsuitable("this CP2K was built without libint, which exact exchange needs")
    if not abort and not re.search(r"^ (DBCSR|CP2K)\|", text, re.MULTILINE):
        # Open MPI draws a rule above its messages.
        first = re.search(r"^.*\w.*$", text, re.MULTILINE)
        raise ProgramFailed(f"CP2K did not start ({(first[0] if first else text).strip()[:200]})")


def read_log(path: Path) -> str:
    """Return the log of a run that ended well with a converged SCF, and otherwise raise a `StepFailure`."""
    text = without_mpi_lines(path.read_text(errors="replace")) if path.is_file() else ""
    if not text.strip():
        raise OutputCutShort("CP2K printed nothing")
    # Warnings are wrapped, with stars at both ends of each line.
    prose, abort = " ".join(text.replace("***", " ").split()), _abort_message(text)
    if lack := failed_allocation(text):
        raise OutOfMemory(f"CP2K says '{lack}'")
    _check_program(text, prose, abort)
    if "exceeded requested execution time" in prose:
        raise OutOfTime("CP2K reached its time limit")
    steps = _SCF_STEP.findall(text)
    if any(re.search(r"NaN|Infinity", step) for step in steps):
        raise NotFinite("it is the SCF energy")
    if "SCF run NOT converged" in prose or "outer SCF loop FAILED" in prose:
        raise ScfNotConverged(f"CP2K stopped after {len(steps)} iterations")
    if abort:
        raise ProgramFailed(f"CP2K aborted with: {abort}")
    if crash := re.search(r"Program received signal SIG(?!TERM)\w+|Fortran runtime error.*", text):
        raise ProgramFailed(f"CP2K crashed with: {crash[0]}")
    if "PROGRAM ENDED AT" not in text:
        raise OutputCutShort("CP2K's output ends before the run does")
    if "SCF run converged" not in text:
        raise ScfNotConverged("CP2K does not report convergence")
    return text


def _last(label: str, text: str) -> list[float]:
    """Return the numbers after the last `label`. Only the label is matched, as stars may join two fields."""
    found = re.findall(rf"^ +{label}:(.*)\n", text, re.MULTILINE)
    if not (found and found[-1].split()):
        raise OutputCutShort(f"CP2K printed no '{label}'")
    return [number(word) for word in found[-1].split()]


def scf_energy(text: str) -> float:
    """Return the SCF energy in hartree. Raise `OutputInconsistent` if the grid or the box lost density."""
    electrons = abs(_last("Core density on regular grids", text)[0])
    lost = _last("Electronic density on regular grids", text)[-1]
    if abs(lost) > _LOST_CHARGE_TOLERANCE * electrons:
        raise OutputInconsistent(f"the grid misses {abs(lost):.1e} electrons, so raise scf.cutoff")
    # A warning comes before the line of its step.
    last_step = _SCF_STEP.split(text.partition("Total energy:")[0])[-2:][0]
    if "Density non-zero on the" in last_step:
        raise OutputInconsistent("the density reaches the walls of the box, so raise scf.padding")
    return _last("Total energy", text)[0]


def gap(text: str) -> float:
    """Return the gap in hartree, which is the smaller one if the spins differ.

    CP2K prints a gap even if its search for the empty levels has failed, and that is only an upper bound.
    """
    searches = text.split("Using OT eigensolver for additional unoccupied orbitals")[1:]
    found = re.findall(r"^ +HOMO - LUMO gap \[eV\] +: *(\S+)$", text, re.MULTILINE)
    if not (searches and found):
        raise OutputInconsistent("CP2K printed no gap, so it is unknown whether the crystal has one")
    if not all("Eigensolver reached convergence" in search for search in searches):
        raise ScfNotConverged("CP2K's search for the lowest empty level failed, so the gap is unknown")
    return min(map(number, found)) / units.Hartree
