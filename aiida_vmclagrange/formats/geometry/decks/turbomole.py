"""This module reads the data groups of Turbomole and xtb. ASE takes the rows of `$coord` and nothing else."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import state_info
from aiida_vmclagrange.formats.geometry.lengths import IN_ANGSTROM, cell_from_parameters, unit_named
from aiida_vmclagrange.formats.geometry.nuclei import add_constraints, fix_atoms
from aiida_vmclagrange.formats.text.lines import Line, nonblank_lines
from aiida_vmclagrange.model.record import Array

_UNREAD = re.compile(r"(?i)^\$(closed|alpha|open|isosub|periodic [12]|coord file)|\b(mass|isotope)\b")


def _unit(heading: Line) -> str:
    word = (re.sub(r"\w+ ?= ?\S+", "", heading.text).split()[1:] or ["bohr"])[-1]
    if not (unit := "frac" if heading.text.lower().startswith("$coord frac") else unit_named(word)):
        raise heading.error(f"'{word[:40]}' is not a unit of {heading.keyword}")
    return unit


def _cell(heading: Line, *rows: Line) -> Array:
    values = [row.real(word) for row in rows for word in row.words]
    if len(values) != (count := 9 if heading.keyword == "$lattice" else 6):
        raise heading.error(f"{count} numbers must follow {heading.keyword}")
    cell = np.reshape(values, (3, 3)) if count == 9 else cell_from_parameters(values, heading.error)
    return cell * IN_ANGSTROM[_unit(heading)]


def read_turbomole(path: Path, text: str) -> list[Atoms]:
    """Return a list of the file's one structure."""
    groups: dict[str, list[Line]] = {}
    current: list[Line] = []
    for line in (lines := nonblank_lines(path, text, "#")):
        if _UNREAD.search(line.text) or line.keyword == "$coord" in groups:
            raise line.error("this is not read: give a file of one $coord, and the rest as options")
        current = groups.setdefault(line.keyword, []) if line.keyword.startswith("$") else current
        current.append(line)
    cells = [groups[name] for name in ("$lattice", "$cell") if name in groups]
    if "$coord" not in groups or len(cells) != any(line.text.lower() == "$periodic 3" for line in lines):
        raise InputError(f"{path} needs a $coord, and a crystal $periodic 3 with one of $lattice and $cell.")
    (heading, *rows), cell = groups["$coord"], _cell(*cells[0]) if cells else None
    if (count := re.search(r"natoms ?= ?(\d+)", heading.text)) and int(count[1]) != len(rows):
        raise heading.error(f"it says {count[1]} atoms, but {len(rows)} follow")
    if (unit := _unit(heading)) == "frac" and cell is None:
        raise heading.error("fractional coordinates need $periodic 3 and a cell")
    positions = np.reshape([row.reals(0, 3) for row in rows], (-1, 3))
    positions = positions @ cell if unit == "frac" else positions * IN_ANGSTROM[unit]
    numbers = [row.element("".join(row.words[3:4])) for row in rows]
    atoms = Atoms(numbers, positions, cell=cell, pbc=bool(cells))
    plain = " ".join(line.text.lower() for line in lines)
    plain = plain.replace("$spin ", "unpaired=").replace("$chrg ", "charge=")
    atoms.info = state_info(re.findall(r"\b(charge|unpaired) ?= ?(\S+)", plain))
    atoms.info["length_unit"] = _unit(cells[0][0]) if unit == "frac" else unit
    flags = ["".join(row.words[4:]).lower() for row in rows]
    fix_atoms(atoms, [["f" in letters or axis in letters for axis in "xyz"] for letters in flags])
    add_constraints(atoms, re.findall(r"\$(?:fix|constrain|intdef)\b", plain))
    return [atoms]
