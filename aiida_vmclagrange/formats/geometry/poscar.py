"""This module reads VASP's POSCAR.

ASE reads past a wrong count, so the lines are checked here. ASE then builds the cell and the positions.
"""

import io
import itertools
import re
from pathlib import Path

from ase import Atoms
from ase.data import chemical_symbols
from ase.io.vasp import read_vasp

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.ase_readers import catch_ase_errors
from aiida_vmclagrange.formats.geometry.nuclei import set_masses
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import line_error
from aiida_vmclagrange.formats.text.elements import atomic_number, isotope_mass
from aiida_vmclagrange.formats.text.lines import nonblank_lines
from aiida_vmclagrange.formats.text.numerals import real, to_real


class _Lines:
    """`_Lines` hands out the words of each nonblank line in turn. `number` is that of the last one taken."""

    def __init__(self, path: Path, text: str) -> None:
        self._rows = [line[1:] for line in reversed(nonblank_lines(path, text.replace(", ", " "), "!#"))]
        self.number = 1

    def peek(self) -> tuple[int, list[str]]:
        """Return the number and the words of the next line without taking it, or (0, []) at the end."""
        return self._rows[-1] if self._rows else (0, [])

    def take(self, wanted: str) -> list[str]:
        """Return the next line's words. `wanted` names them in the error if the file has ended."""
        if not self._rows:
            raise ValueError(f"the file ends here, before {wanted}")
        self.number, words = self._rows.pop()
        return words

    def holds_another(self) -> bool:
        """Return whether a later line starts more positions, after counts of atoms or as in an XDATCAR."""
        for (_, before), (number, words) in itertools.pairwise([(0, ["."]), *self._rows[::-1]]):
            after_counts = all(map(str.isdecimal, before)) and re.match("(?i)dir|cart|sel", words[0])
            if after_counts or "configuration" in " ".join(words).lower():
                self.number = number
                return True
        return False

    def vector(self, wanted: str, flagged: bool = False) -> str:
        """Take three numbers and, if `flagged`, the flags of selective dynamics. A missing flag is T."""
        words = self.take(wanted)
        if len(words) < 3:
            raise ValueError(f"three numbers are expected for {wanted}")
        given = [*words[3:], *"TTT"][:3]
        flags = ["F" if re.fullmatch(r"(?i)\.?f(alse)?\.?", word) else "T" for word in given]
        return " ".join([*(repr(real(word)) for word in words[:3]), *flags * flagged])


def read_poscar(path: Path, text: str) -> list[Atoms]:
    """Return a list of the file's one structure."""
    lines = _Lines(path, text)
    try:
        clean, masses = _clean(path, lines)
    except InputError:
        raise
    except ValueError as error:
        raise line_error(path, lines.number, error) from None
    with catch_ase_errors(path, "POSCAR"):
        return [set_masses(read_vasp(io.StringIO("\n".join(clean) + "\n")), masses)]


def _clean(path: Path, lines: _Lines) -> tuple[list[str], list[float | None]]:
    # An empty title leaves no words, and some files have blank lines before theirs.
    number, words = lines.peek()
    title = lines.take("the title") if number <= 1 or to_real(words[0]) is None else []
    words = lines.take("the scale")
    scale = [real(word) for word in words[: 3 if len(words) > 2 and to_real(words[1]) is not None else 1]]
    if 0 in scale:
        raise ValueError("the scale is zero")
    cell = [lines.vector("a lattice vector") for _ in range(3)]
    names = counts = lines.take("the elements")
    if names[0].isdecimal():
        names = title
        if len(title) != len(counts) or not all(word.isalpha() and atomic_number(word) for word in title):
            raise ValueError("the line of elements before these counts is missing")
    else:
        for name in (names := [word.split("/")[0] for word in names]):
            if not atomic_number(name):
                raise ValueError(f"'{name}' is not an element")
        counts = lines.take("the counts of atoms")
    if len(counts) != len(names) or not all(re.fullmatch("[0-9]{1,12}", count) for count in counts):
        raise ValueError(f"a count is expected for each of {' '.join(names)}")
    total = sum(map(int, counts))
    limits.check_atoms(f"{path}, line {lines.number}", total)
    mode = lines.take("Direct or Cartesian")[0]
    if flagged := mode[0] in "sS":
        mode = lines.take("Direct or Cartesian")[0]
    if mode[0] not in "cCkKdDfF":
        raise ValueError("Direct or Cartesian is expected")
    positions = [lines.vector(f"atom {atom} of {total}", flagged) for atom in range(1, total + 1)]
    # Velocities may follow, but only after a line of their own.
    number, words = lines.peek()
    if number == lines.number + 1 and to_real(words[0]) is not None:
        lines.number = number
        raise ValueError(f"there are more positions than the {total} that the counts announce")
    if lines.holds_another():
        raise ValueError("a second structure follows here, and a POSCAR holds one")
    symbols = [chemical_symbols[atomic_number(name) or 0] for name in names]
    masses = [isotope_mass(name) for name, n in zip(names, counts, strict=True) for _ in range(int(n))]
    heading = ["", " ".join(map(repr, scale)), *cell, " ".join(symbols), " ".join(counts)]
    return [*heading, *["Selective dynamics"] * flagged, mode, *positions], masses
