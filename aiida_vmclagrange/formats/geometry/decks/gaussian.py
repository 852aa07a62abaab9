"""This module reads Gaussian's input. ASE overlooks `Units`, later jobs, and variables after a blank line."""

import itertools
import re
from pathlib import Path

from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.decks.zmatrix import parse_atoms, parse_variables
from aiida_vmclagrange.formats.geometry.electrons import mark_magnetic, state_info
from aiida_vmclagrange.formats.geometry.lengths import to_angstrom
from aiida_vmclagrange.formats.geometry.nuclei import add_constraints
from aiida_vmclagrange.formats.text.lines import Line

# The whole molecule's charge and multiplicity, then those of any fragments.
_STATE = re.compile(r"[+-]?\d+ \d+( [+-]?\d+ [+-]?\d+)*")
_UNITS = re.compile(r"\bunits? ?(?:=? ?\(([^)]*)\)|= ?(\w+))")
_FROM_CHECKPOINT = re.compile(r"\bgeom\w* ?(= ?|=? ?\([^)]*)(all)?(check|chk)")
# A row of ModRedundant or a variable that is frozen or scanned.
_FROZEN = re.compile(r"(?i)(\w+[ =]+)?[-\d*][-\d*. ]* [fs]\b|.*\b(freeze|frozen|constants)\b")
BROKEN_SYMMETRY = re.compile(
    r"(?i)\bguess ?(= ?|=? ?\([^)]*)(mix|fragment)|before annihilation +(?!-?0\.0)\d"
)
_VALUES_FOLLOW = re.compile(r"(variables|constants):?")


def _jobs(path: Path, text: str) -> list[list[Line]]:
    """Return the lines of each job. Blank lines are kept, since they end Gaussian's sections."""
    jobs: list[list[Line]] = [[]]
    for number, row in enumerate(text.split("\n"), start=1):
        is_divider = row.strip().lower() == "--link1--"
        # Files that were joined have only their next route between them.
        if is_divider or (row.lstrip().startswith("#") and any(_STATE.fullmatch(x.text) for x in jobs[-1])):
            jobs.append([])
        if not is_divider and not row.lstrip().startswith(("!", "%")):
            jobs[-1].append(Line(path, number, row.partition("!")[0].replace(",", " ").split()))
    return jobs


def _section(lines: list[Line]) -> list[Line]:
    return list(itertools.takewhile(lambda line: line.words, lines))


def _route(job: list[Line]) -> str:
    start = next((index for index, line in enumerate(job) if line.keyword.startswith("#")), len(job))
    return " ".join(line.text for line in _section(job[start:])).lower()


def _plain_atom(line: Line) -> Line:
    """Return the row without what follows the element, as in `C(Fragment=1)` and `C-CT--0.1`."""
    if re.search(r"\bbq|znuc", line.text, re.IGNORECASE):
        raise line.error("ghost atoms and changed nuclear charges are not supported")
    words = re.sub(r"\(.*?\)", "", line.text).replace("/", " ").split() or line.words
    return line._replace(words=[re.sub(r"(?<=\w)-.*", "", words[0]), *words[1:]])


def _molecule(lines: list[Line], route: str) -> Atoms:
    """Return the structure in `lines`, which start below the charge and the multiplicity."""
    rows = list(itertools.takewhile(lambda line: not _VALUES_FOLLOW.fullmatch(line.keyword), _section(lines)))
    vectors = [row.reals(len(row.words) - 3, 3) for row in rows if row.keyword == "tv" and row.words[3:]]
    rest = itertools.takewhile(lambda line: not _STATE.fullmatch(line.text), lines[len(rows) :])
    # Variables and constants may each have a section; a basis set, further down, looks like them.
    sections = [list(some) for filled, some in itertools.groupby(rest, lambda x: bool(x.words)) if filled]
    variables = parse_variables([line for section in sections[1::-1] for line in section])
    units = " ".join(itertools.chain(*_UNITS.findall(route))).split()
    if not (nuclei := [row for row in rows if row.keyword != "tv"]):
        raise lines[0].error("an atom is expected")
    angles = "radians" if any(unit.startswith("rad") for unit in units) else "degrees"
    atoms = parse_atoms([_plain_atom(row) for row in nuclei], nuclei, variables, angles)
    frozen = [line.text for section in sections for line in section if _FROZEN.match(line.text)]
    constants = parse_variables(sections[1] if sections[1:] else [])
    frozen += [word for row in nuclei for word in row.words[1:] if word.lower().lstrip("-") in constants]
    frozen += re.findall(r"\bread(?:opt|freeze)", route)
    add_constraints(atoms, frozen, r"(?:x )?(\d+) f")
    if vectors:
        if len(vectors) != 3:
            raise rows[-1].error(f"the cell is periodic along {len(vectors)} vector(s), and 3 are needed")
        atoms.cell, atoms.pbc = vectors, True
    return to_angstrom(atoms, "bohr" if {"au", "bohr", "bohrs"} & set(units) else "angstrom")


def _state(line: Line) -> list[tuple[str, str]]:
    return list(zip(("charge", "multiplicity"), line.words, strict=False))


def read_gaussian_input(path: Path, text: str) -> list[Atoms]:
    """Return the structures of all jobs. One that reads a checkpoint adds none, but its state counts."""
    molecules: list[tuple[Atoms, list[tuple[str, str]]]] = []
    for job in _jobs(path, text):
        route = _route(job)
        if re.search(r"\breadiso", route):
            raise InputError(f"{path} has ReadIsotopes, whose list is not read: write them as H(Iso=2).")
        starts = [index for index, line in enumerate(job) if _STATE.fullmatch(line.text)]
        if _FROM_CHECKPOINT.search(route):
            if molecules and starts and "allch" not in route:
                molecules[-1][1].extend(_state(job[starts[0]]))
            continue
        ends_of_path = re.search(r"\bqst([23])", route)
        starts = [index for index in starts if _section(job[index + 1 :])]
        for start in starts[: int(ends_of_path[1]) if ends_of_path else 1]:
            molecules.append((_molecule(job[start + 1 :], route), _state(job[start])))
        if route and not starts:
            raise InputError(f"{path} has a job with no line of charge and multiplicity above its atoms.")
    if not molecules and _FROM_CHECKPOINT.search(text.lower()):
        raise InputError(f"{path} takes its geometry from a checkpoint file: give the log instead.")
    for atoms, statements in molecules:
        atoms.info |= state_info(statements)
        if BROKEN_SYMMETRY.search(text):
            mark_magnetic(atoms, "the guess breaks the symmetry of the spins")
    return [atoms for atoms, _ in molecules]
