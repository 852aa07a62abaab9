"""Turbomole's data groups, with those of xtb. ASE's reader takes the rows of `$coord` and nothing else."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats import limits
from aiida_vmclagrange.formats.geometry.cells import cell_from_parameters
from aiida_vmclagrange.formats.geometry.electrons import stated, unclear
from aiida_vmclagrange.formats.geometry.lengths import IN_ANGSTROM, unit_named
from aiida_vmclagrange.formats.lines import Line, filled_lines
from aiida_vmclagrange.model.record import Array

# The heading of each group, then its rows.
_Groups = dict[str, list[Line]]
_READ = ("$coord", "$periodic", "$lattice", "$cell", "$eht", "$chrg", "$spin")
_OCCUPATIONS = ("$closed", "$alpha", "$beta", "$open")


def _structures(path: Path, text: str) -> list[_Groups]:
    """Files that were joined are a trajectory."""
    structures: list[_Groups] = [{}]
    current: list[Line] = []
    for line in filled_lines(path, text, "#"):
        if not line.keyword.startswith("$"):
            current.append(line)
            continue
        if line.keyword in _READ and line.keyword in structures[-1]:
            if (end := structures[-1].get("$end")) is None:
                raise line.error(f"{line.keyword} is given twice")
            later = {name: rows for name, rows in structures[-1].items() if rows[0].number > end[0].number}
            structures[-1:] = [{n: rows for n, rows in structures[-1].items() if n not in later}, later]
        structures[-1][line.keyword] = current = [line]
    return structures


def _group(groups: _Groups, name: str) -> list[Line]:
    """A control file may leave a group to another file."""
    heading = groups[name][0]
    if not (elsewhere := re.search(r"\bfile ?= ?(\S+)", heading.text)):
        return groups[name]
    found = _structures(*heading.named_file(elsewhere[1]))
    if len(found) > 1 or name not in found[0]:
        raise heading.error(f"{elsewhere[1]} must hold one group {name}")
    return found[0][name]


def _unit(heading: Line) -> str:
    """A unit of length, or "fractional"."""
    unit = "bohr"
    for word in re.sub(r"\w+ ?= ?\S+", "", heading.text).split()[1:]:
        is_fractional = heading.keyword == "$coord" and word.lower().startswith("frac")
        if not (unit := "fractional" if is_fractional else unit_named(word) or ""):
            raise heading.error(f"'{word[:40]}' is not a unit of {heading.keyword}")
    return unit


def _cell(groups: _Groups) -> tuple[Array, str] | None:
    """In Å, and the unit that it was given in."""
    given = [_group(groups, name) for name in ("$lattice", "$cell") if name in groups]
    if "$periodic" not in groups:
        if given:
            raise given[0][0].error("a cell is given, but no $periodic")
        return None
    periodic = groups["$periodic"][0]
    if periodic.words[1:2] == ["0"]:
        return None
    if periodic.words[1:2] != ["3"]:
        raise periodic.error("$periodic must be 0 or 3, as a cell is periodic in all directions or in none")
    if len(given) != 1:
        raise periodic.error("a crystal needs either $lattice or $cell")
    heading, *rows = given[0]
    values = [row.real(word) for row in rows for word in row.words]
    if len(values) != (count := 9 if heading.keyword == "$lattice" else 6):
        raise heading.error(f"{count} numbers must follow {heading.keyword}")
    cell = np.reshape(values, (3, 3)) if count == 9 else cell_from_parameters(values, heading.error)
    return cell * IN_ANGSTROM[_unit(heading)], _unit(heading)


def _state(groups: _Groups) -> dict[str, Any]:
    def words(name: str) -> str:
        return " ".join(line.text for line in groups.get(name, [])).lower()

    statements = re.findall(r"(charge|unpaired) ?= ?(\S+)", words("$eht"))
    statements += [("charge", value) for value in words("$chrg").split()[1:2]]
    statements += [("unpaired", value) for value in words("$spin").split()[1:2]]
    info = stated(statements)
    if occupied := next((name for name in _OCCUPATIONS if name in groups), None):
        cause = f"it lies in the occupations of {occupied} shells, which are not counted"
        info |= unclear("charge", cause) | (
            unclear("spin", cause) if groups.keys() & _OCCUPATIONS[1:] else {}
        )
    return info


def _atoms(path: Path, groups: _Groups) -> Atoms:
    if "$coord" not in groups:
        raise InputError(f"{path} has no group $coord.")
    heading, *rows = _group(groups, "$coord")
    limits.check_atoms(path, len(rows))
    for row in rows:
        if len(row.words) < 4:
            raise row.error("three coordinates and an element are expected")
    if (count := re.search(r"natoms ?= ?(\d+)", heading.text)) and int(count[1]) != len(rows):
        raise heading.error(f"it says {count[1]} atoms, but {len(rows)} follow")
    positions, unit = np.reshape([row.reals(0, 3) for row in rows], (-1, 3)), _unit(heading)
    cell, cell_unit = _cell(groups) or (None, unit)
    if unit == "fractional" and cell is None:
        raise heading.error("fractional coordinates need $periodic 3 and a cell")
    return Atoms(
        [row.element(row.words[3]) for row in rows],
        positions @ cell if unit == "fractional" else positions * IN_ANGSTROM[unit],
        cell=cell,
        pbc=cell is not None,
        info=_state(groups) | {"length_unit": cell_unit if unit == "fractional" else unit},
    )


def read_turbomole(path: Path, text: str) -> list[Atoms]:
    return [_atoms(path, groups) for groups in _structures(path, text)]
