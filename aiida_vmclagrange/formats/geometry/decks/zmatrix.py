"""This module reads Cartesian rows and Z-matrices in Gaussian's notation, which ORCA and NWChem share."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms
from ase.io.zmatrix import parse_zmatrix

from aiida_vmclagrange.formats.geometry.nuclei import fix_atoms, nuclide_mass, set_masses
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.elements import isotope_mass
from aiida_vmclagrange.formats.text.lines import Line
from aiida_vmclagrange.formats.text.numerals import to_real

_DUMMY = re.compile(r"(x|xx|da)\d*|-1", re.IGNORECASE)
_FROZEN_OR_FREE = ("0", "-1")
_MASS = re.compile(r"\b(iso|m|mass)(?: ?= ?|(?<=mass) )([^\s,)]+)", re.IGNORECASE)


def parse_variables(lines: Sequence[Line]) -> dict[str, Line]:
    """Return the lines `name=value` or `name value` by their name in lower case, each without that name."""
    rows = (line.split_at("=") for line in lines)
    return {
        row.keyword: row._replace(words=row.words[1:])
        for row in rows
        if len(row.words) > 1 and row.keyword[0].isalpha() and to_real(row.words[1]) is not None
    }


def _value(line: Line, word: str, variables: Mapping[str, Line]) -> float:
    if (definition := variables.get(word.lower().lstrip("+-"))) is None:
        if word.lstrip("+-")[:1].isalpha():
            raise line.error(f"'{word[:40]}' is neither a number nor a variable that has a value")
        return line.real(word)
    if len(definition.words) > 2:
        raise definition.error(f"'{word}' is scanned over several structures, and a scan is not read")
    return definition.real(definition.words[0]) * (-1 if word.startswith("-") else 1)


def _reference(line: Line, word: str, labels: list[str]) -> int:
    """Return the number, from 1, of the earlier atom that `word` names."""
    if word.isdecimal() and 0 < int(word) <= len(labels):
        return int(word)
    if word.isdecimal() or labels.count(word.lower()) != 1:
        raise line.error(f"'{word[:40]}' does not name one earlier atom")
    return labels.index(word.lower()) + 1


def _is_cartesian(line: Line) -> bool:
    return len(line.words) == 4 or (len(line.words) == 5 and line.words[1] in _FROZEN_OR_FREE)


def _internal_row(line: Line, labels: list[str], variables: Mapping[str, Line]) -> str:
    words = line.words[1:]
    if len(words) == 7 and words.pop() != "0":
        raise line.error("an atom that is placed by two angles is not read")
    if len(words) != 2 * min(len(labels), 3):
        raise line.error("three coordinates are expected, or the row of a Z-matrix")
    references = [_reference(line, word, labels) for word in words[::2]]
    if len(set(references)) < len(references):
        raise line.error("the row names an atom twice")
    values = [_value(line, word, variables) for word in words[1::2]]
    return " ".join(f"{atom} {value!r}" for atom, value in zip(references, values, strict=True))


def _mass(line: Line, written: Line) -> float | None:
    """Return the row's mass in dalton, or None. An integer after Gaussian's `Iso=` counts nucleons."""
    if not (given := _MASS.search(written.text)):
        return isotope_mass(line.keyword)
    if given[1].lower() == "iso" and given[2].isdecimal():
        return nuclide_mass(line.element(line.keyword), int(given[2]), line.error)
    return line.real(given[2])


def parse_atoms(
    lines: Sequence[Line], written: Sequence[Line], variables: Mapping[str, Line], angles: str = "degrees"
) -> Atoms:
    """Return the atoms in the file's unit of length, without dummy atoms.

    `lines` are the rows in Gaussian's plain notation, and `written` the same rows as the file has them, with
    any masses. `angles` is "degrees" or "radians".
    """
    limits.check_atoms(lines[0].path, len(lines))
    rows: list[str] = []
    labels: list[str] = []
    for index, line in enumerate(lines):
        if _is_cartesian(line):
            rows.append(" ".join(["0", *(repr(_value(line, word, variables)) for word in line.words[-3:])]))
        elif index < 3 and any(map(_is_cartesian, lines[:index])):
            # ASE would place the atom as if those before it lay on the x axis.
            raise line.error("a Z-matrix can only go on from three atoms with Cartesian coordinates")
        else:
            rows.append(_internal_row(line, labels, variables))
        labels.append(line.keyword)
    with np.errstate(all="ignore"):
        positions = parse_zmatrix([f"X {row}" for row in rows], angle_units=angles).positions
    for line, position in zip(lines, positions, strict=True):
        if not np.isfinite(position).all():
            raise line.error("the dihedral angle is measured from three atoms on a line")
    genuine = [index for index, label in enumerate(labels) if not _DUMMY.fullmatch(label)]
    atoms = Atoms([lines[index].element(lines[index].words[0]) for index in genuine], positions[genuine])
    fix_atoms(atoms, [len(lines[index].words) == 5 and lines[index].words[1] == "-1" for index in genuine])
    return set_masses(atoms, [_mass(lines[index], written[index]) for index in genuine])
