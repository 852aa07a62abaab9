"""This module splits an XYZ file into frames, and turns each into `Atoms`."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from aiida_vmclagrange.formats.geometry.lengths import to_angstrom
from aiida_vmclagrange.formats.geometry.nuclei import fix_atoms, set_masses
from aiida_vmclagrange.formats.geometry.xyz.header import read_header
from aiida_vmclagrange.formats.geometry.xyz.rows import looks_like_atom, plain_columns, read_row, split_row
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import line_error
from aiida_vmclagrange.formats.text.elements import isotope_mass

_COUNT = re.compile(r"""[\s"]*([0-9]{1,12})"?(?:[\s,;]*|\s*[#!].*|\s+[^\s\d.+-]+(?:\s+[^\s\d.+-].*)?\s*)""")
_BLANK = re.compile(r"""[\s,;"]*(?:[#!].*)?""")
_VECTOR = re.compile(r"\s*(?:vec[123]|tv)\b", re.IGNORECASE)
_QM9_FOOTER_LINES = 3


class _Extent(NamedTuple):
    """An `_Extent` indexes a frame's lines: the count, any comment, the first row, and the next count."""

    start: int
    comment: int | None
    first: int
    end: int


def starts_like_xyz(text: str) -> bool:
    """Return whether the text starts with a number of atoms."""
    return bool(_COUNT.fullmatch(text[:4096].lstrip().partition("\n")[0]))


class XyzFrames:
    """`XyzFrames` is the sequence of a file's frames, each parsed only when it is asked for."""

    def __init__(self, path: Path, text: str) -> None:
        self._path, self._lines = path, text.split("\n")
        self._extents: list[_Extent] = []
        start = self._next_nonblank(0)
        if start < len(self._lines):
            # Frames mostly have one size, and counting those that repeat the first line takes no time.
            limits.check_frames(path, f"\n{text}".count(f"\n{self._lines[start]}\n"))
        while start < len(self._lines):
            self._extents.append(self._extent(start))
            limits.check_frames(path, len(self._extents))
            start = self._extents[-1].end

    def __len__(self) -> int:
        return len(self._extents)

    def _next_nonblank(self, index: int) -> int:
        while index < len(self._lines) and _BLANK.fullmatch(self._lines[index]):
            index += 1
        return index

    def _extent(self, start: int) -> _Extent:
        lines = self._lines
        if not (match := _COUNT.fullmatch(lines[start])):
            raise line_error(self._path, start + 1, "an XYZ file starts with its number of atoms")
        count = int(match[1])
        limits.check_atoms(f"{self._path}, line {start + 1}", count)
        end = min(start + 2, len(lines))
        while end < len(lines) and not _COUNT.fullmatch(lines[end]):
            end += 1
        comment, first = self._comment(start, end)
        rows = self._rows(first, end)
        found = sum(not _VECTOR.match(lines[index]) for index in rows)
        if comment is not None and re.match(r"gdb \d", lines[comment]) and found == count + _QM9_FOOTER_LINES:
            for index in rows[count:]:
                lines[index] = ""
        elif found > count and not looks_like_atom(split_row(lines[rows[count]])):
            cause = f"this follows the {count} atoms that line {start + 1} announces, but starts no frame"
            raise line_error(self._path, rows[count] + 1, cause)
        elif found != count or not count:
            raise line_error(self._path, start + 1, f"it says {count} atoms, but {found} follow")
        return _Extent(start, comment, first, end)

    def _comment(self, start: int, end: int) -> tuple[int | None, int]:
        """Return the indices of the comment line, which may be missing or lower, and of the first row."""
        index = start + 1
        while index < end and not self._lines[index].strip(' \t,;"'):
            index += 1
        if index >= end:
            return None, end
        words = split_row(self._lines[index])
        # Right after the count, a row of bare numbers is more often a step, a time and energies than an atom.
        is_atom = looks_like_atom(words) and (index > start + 1 or re.match(r"[A-Za-z]{1,2}\d*$", words[0]))
        return (None, index) if is_atom else (index, index + 1)

    def _rows(self, first: int, end: int) -> list[int]:
        return [index for index in range(first, end) if not _BLANK.fullmatch(self._lines[index])]

    def __getitem__(self, frame: int) -> Atoms:
        start, comment, first, end = self._extents[frame]
        rows = {index: split_row(self._lines[index]) for index in self._rows(first, end)}
        vectors = {index: rows.pop(index) for index in list(rows) if _VECTOR.match(self._lines[index])}
        index = start if comment is None else comment
        try:
            header = read_header("" if comment is None else self._lines[comment])
            if vectors:
                index = min(vectors)
                lattice = " ".join(word for words in vectors.values() for word in words[1:])
                if len(vectors) != 3 or header.cell is not None:
                    raise ValueError("a cell needs three vectors, and no Lattice beside them")
                header = header._replace(cell=read_header(f'Lattice="{lattice}"').cell, periodic=True)
            index = min(rows)
            columns = header.columns or plain_columns(list(rows.values()))
            table = []
            for index in rows:  # The error below names the line by this index.
                table.append(read_row(rows[index], columns, declared=header.columns is not None))
        except ValueError as error:
            raise line_error(self._path, index + 1, error) from None
        arrays = {
            column.name: np.array(values if column.width > 1 else [value[0] for value in values])
            for column, values in zip(columns, zip(*table, strict=True), strict=True)
        }
        atoms = Atoms(arrays.pop("species"), arrays.pop("pos"), cell=header.cell, pbc=header.periodic)
        element = next(column.start for column in columns if column.name == "species")
        set_masses(atoms, [isotope_mass(words[element]) for words in rows.values()])
        _attach(atoms, arrays, header.info)
        return to_angstrom(atoms, header.info["length_unit"]) if "length_unit" in header.info else atoms


def _attach(atoms: Atoms, arrays: dict[str, Any], info: dict[str, Any]) -> None:
    """Attach the other columns and the keys, with energy, forces and stress in a calculator as ASE does."""
    results = {}
    for name in ("energy", "free_energy"):
        if isinstance(info.get(name), np.number):
            results[name] = float(info.pop(name))
    if isinstance(info.get("stress"), np.ndarray) and info["stress"].shape in ((6,), (9,)):
        stress = info.pop("stress")
        results["stress"] = stress if len(stress) == 6 else full_3x3_to_voigt_6_stress(stress.reshape(3, 3))
    if np.shape(arrays.get("forces", ())) == (len(atoms), 3) and arrays["forces"].dtype.kind == "f":
        results["forces"] = arrays.pop("forces")
    if (movable := arrays.get("move_mask", arrays.get("selective_dynamics"))) is not None:
        fix_atoms(atoms, movable == 0)
    if "masses" in arrays:
        atoms.set_masses(arrays.pop("masses"))
    atoms.info = info
    atoms.arrays = arrays | atoms.arrays
    if results:
        atoms.calc = SinglePointCalculator(atoms, **results)
