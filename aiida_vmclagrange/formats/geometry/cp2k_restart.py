"""CP2K's restart files. ASE's reader ignores PERIODIC, SCALED and UNIT, and never returns from a cut file."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.elements import atomic_number
from aiida_vmclagrange.formats.numerals import to_real
from aiida_vmclagrange.formats.text import line_error
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM

_TRUE = ("T", "TRUE", ".TRUE.", "YES", "ON")
_IN_ANGSTROM = {"ANGSTROM": 1.0, "BOHR": BOHR_IN_ANGSTROM}
_SUBSYS = "FORCE_EVAL/SUBSYS"


class _Row(NamedTuple):
    path: Path
    number: int
    words: list[str]

    def error(self, cause: str) -> InputError:
        return line_error(self.path, self.number, cause)

    def numbers(self, count: int) -> list[float]:
        values = [value for word in self.words[1 : count + 1] if (value := to_real(word)) is not None]
        if len(values) != count:
            raise self.error(f"{count} plain number(s) must follow {self.words[0]}")
        return values

    @property
    def value(self) -> str:
        """A logical keyword alone is true."""
        return " ".join(self.words[1:]) or "T"


def _sections(path: Path, text: str) -> dict[str, list[_Row]]:
    """The rows of each section, by paths such as "FORCE_EVAL/SUBSYS/KIND O"."""
    sections: dict[str, list[_Row]] = defaultdict(list)
    inside: list[str] = []
    for number, line in enumerate(text.upper().split("\n"), start=1):
        if not (words := re.split("[#!]", line)[0].replace('"', "").split()):
            continue
        if words[0] == "&END":
            inside = inside[:-1]
        elif words[0].startswith("&"):
            inside.append(" ".join(words[: 2 if words[0] == "&KIND" else 1])[1:])
            if inside[-1] == "COORD" and "/".join(inside) in sections:
                raise line_error(path, number, "this is a second &COORD, but one structure is wanted")
        else:
            sections["/".join(inside)].append(_Row(path, number, words))
    if inside:
        raise InputError(f"{path} is cut short: &{inside[-1]} has no &END.")
    return sections


def read_restart(path: Path, text: str) -> list[Atoms]:
    sections = _sections(path, text)

    def keywords(section: str) -> dict[str, _Row]:
        return {row.words[0]: row for row in sections.get(section, [])}

    coord, box, dft = keywords(f"{_SUBSYS}/COORD"), keywords(f"{_SUBSYS}/CELL"), keywords("FORCE_EVAL/DFT")
    rows = [row for row in sections[f"{_SUBSYS}/COORD"] if row.words[0] not in ("UNIT", "SCALED")]
    if not rows or not {"A", "B", "C"} <= box.keys():
        raise InputError(f"{path} lacks &COORD, or the vectors A, B and C of &CELL.")
    for keys, name, allowed in (
        (box, "PERIODIC", ("XYZ", "NONE")),
        (box, "MULTIPLE_UNIT_CELL", ("1 1 1",)),
        (coord, "UNIT", tuple(_IN_ANGSTROM)),
    ):
        if name in keys and keys[name].value not in allowed:
            raise keys[name].error(f"{name} must be {' or '.join(allowed)}")
    numbers = []
    for row in rows:
        kind = keywords(f"{_SUBSYS}/KIND {row.words[0]}")
        numbers.append(atomic_number(kind["ELEMENT"].value if "ELEMENT" in kind else row.words[0]))
        if numbers[-1] is None or ("GHOST" in kind and kind["GHOST"].value in _TRUE):
            raise row.error(f"'{row.words[0]}' is not an atom of an element")
    cell, positions = (np.array([row.numbers(3) for row in some]) for some in ([box[x] for x in "ABC"], rows))
    if "SCALED" in coord and coord["SCALED"].value in _TRUE:
        positions = positions @ cell
    elif "UNIT" in coord:
        positions *= _IN_ANGSTROM[coord["UNIT"].value]
    periodic = "PERIODIC" not in box or box["PERIODIC"].value == "XYZ"
    # A multiplicity of 0 asks CP2K for its default.
    state = {name.lower(): int(dft[name].numbers(1)[0]) for name in ("CHARGE", "MULTIPLICITY") if name in dft}
    info = {name: value for name, value in state.items() if value}
    return [Atoms(numbers, positions, cell=cell if periodic else None, pbc=periodic, info=info)]
