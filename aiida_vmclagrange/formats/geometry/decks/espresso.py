"""This module reads the input of pw.x. ASE reads its cards, but not `ibrav`, charge or magnetisation."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.espresso import get_atomic_positions, get_cell_parameters, label_to_symbol

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.ase_readers import catch_ase_errors
from aiida_vmclagrange.formats.geometry.decks.bravais import lattice_vectors
from aiida_vmclagrange.formats.geometry.electrons import mark_magnetic, state_info
from aiida_vmclagrange.formats.geometry.lengths import OWN_UNIT
from aiida_vmclagrange.formats.geometry.nuclei import add_constraints, fix_atoms, intended_mass, set_masses
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.elements import isotope_mass
from aiida_vmclagrange.formats.text.lines import Line, nonblank_lines
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Array

_ASSIGNMENT = re.compile(r"""(\w+(?: ?\([\d, ]+\))?) ?= ?('[^']*'|"[^"]*"|[^\s,/]+)""")
_CARD = re.compile(r"atomic_|cell_param|(additional_)?k_points|occupations|constraints|solvents|hubbard|[&/]")
_ISOLATED = ("makov-payne", "m-p", "mp", "martyna-tuckerman", "m-t", "mt")


class _System(dict[str, Line]):
    """A `_System` maps each variable of the namelist &SYSTEM to a line whose one word is its value."""

    def __init__(self, lines: list[Line]) -> None:
        inside = False
        for line in lines:
            inside = inside or line.keyword.startswith("&system")
            for name, value in _ASSIGNMENT.findall(line.text.lower()) if inside else ():
                self[name.replace(" ", "")] = line._replace(words=[value.strip("'\"")])
            inside = inside and not re.search(r"(/|&end)$", line.text.lower())

    def number(self, name: str, default: float = 0.0) -> float:
        return self[name].reals(0, 1)[0] if name in self else default

    def word(self, name: str) -> str:
        return self[name].text if name in self else ""


def _card(lines: list[Line], name: str) -> list[Line]:
    """Return a card's heading and rows, or an empty list if there is no such card."""
    starts = [index for index, line in enumerate(lines) if line.keyword.startswith(name)]
    if len(starts) > 1:
        raise lines[starts[1]].error(f"this is a second {name.upper()}, but one structure is wanted")
    card = lines[starts[0] :] if starts else []
    ends = (index for index, line in enumerate(card) if index and _CARD.match(line.keyword))
    return card[: next(ends, None)]


def _for_ase(card: list[Line]) -> list[str]:
    return [card[0].text.upper(), *(row.text.replace(",", " ") for row in card[1:])]


def _cell(path: Path, system: _System, card: list[Line]) -> tuple[Array, float]:
    """Return the lattice vectors and the lattice parameter, in Å."""
    if "a" in system and "celldm(1)" in system:
        raise system["a"].error("the cell is given by both A and celldm")
    alat = system.number("a") or system.number("celldm(1)") * BOHR_IN_ANGSTROM
    if not (ibrav := int(system.number("ibrav"))):
        if len(card) != 4:
            raise InputError(f"{path} has ibrav = 0, so three vectors must follow CELL_PARAMETERS.")
        cell = get_cell_parameters(_for_ase(card), alat or None)[0]
        return cell, alat or float(np.linalg.norm(cell[0]))
    if card or not alat:
        raise system["ibrav"].error(f"ibrav = {ibrav} needs celldm(1) or A, and no CELL_PARAMETERS")
    if "a" in system:
        b, c = [system.number(name) / alat for name in "bc"]
        names = {14: ("cosbc", "cosac", "cosab")}.get(ibrav, ("cosab", "cosac", ""))
    else:
        b, c = [system.number(f"celldm({index})") for index in (2, 3)]
        names = ("celldm(4)", "celldm(5)", "celldm(6)")
    vectors = lattice_vectors(ibrav, b, c, [system.number(name) for name in names])
    if vectors is None:
        raise system["ibrav"].error(f"ibrav = {ibrav} is no lattice, or its lengths and cosines make none")
    return alat * vectors, alat


def _add_state(atoms: Atoms, system: _System) -> None:
    atoms.info |= state_info([("charge", system.word("tot_charge"))] if "tot_charge" in system else [])
    # pw.x takes -1 and -10000 for "not given".
    if system.number("tot_magnetization", -1) not in (-1, -10000):
        atoms.info |= state_info([("unpaired", system.word("tot_magnetization"))])
    moments = [name for name in system if name.startswith("starting_magnetization") and system.number(name)]
    if moments and (system.number("nspin", 1) > 1 or system.word("noncolin").lstrip(".").startswith("t")):
        mark_magnetic(atoms, "there is a starting_magnetization, and no tot_magnetization other than 0")


def _mass(label: str, number: int, species: dict[str, Line]) -> float | None:
    row = species.get(label.lower())
    return (intended_mass(number, row.reals(1, 1)[0], row.error) if row else None) or isotope_mass(label)


def read_espresso_input(path: Path, text: str) -> list[Atoms]:
    """Return a list of the input's one structure, which `assume_isolated` makes a molecule."""
    lines = nonblank_lines(path, text, "!#")
    system, positions = _System(lines), _card(lines, "atomic_positions")
    if system.number("space_group"):
        raise system["space_group"].error("the other atoms of a space_group are not generated, so list all")
    if (isolation := system.word("assume_isolated") or "none") not in ("none", *_ISOLATED):
        cause = f"'{isolation}' makes the cell periodic in only some directions"
        raise system["assume_isolated"].error(cause)
    if not {"ibrav", "nat"} <= system.keys() or not positions:
        raise InputError(f"{path} lacks ibrav or nat in &SYSTEM, or the card ATOMIC_POSITIONS.")
    limits.check_atoms(path, count := len(positions) - 1)
    if count != system.number("nat"):
        raise system["nat"].error(f"it says {system.word('nat')} atoms, but ATOMIC_POSITIONS has {count}")
    with catch_ase_errors(path, "an input of pw.x"):
        cell, alat = _cell(path, system, _card(lines, "cell_parameters"))
        labels, places, free = zip(*get_atomic_positions(_for_ase(positions), count, cell, alat), strict=True)
        symbols = ["H" if isotope_mass(label) else label_to_symbol(label) for label in labels]
    periodic, unit = isolation == "none", "bohr" if "bohr" in positions[0].text.lower() else OWN_UNIT
    atoms = Atoms(symbols, places, cell=cell if periodic else None, pbc=periodic, info={"length_unit": unit})
    _add_state(atoms, system)
    fix_atoms(atoms, np.array([flags or (1, 1, 1) for flags in free]) == 0)
    add_constraints(atoms, [row.text for row in _card(lines, "constraints")])
    rows = [row.split_at(",") for row in _card(lines, "atomic_species")]
    species = {row.keyword: row for row in rows}
    return [set_masses(atoms, [_mass(*atom, species) for atom in zip(labels, atoms.numbers, strict=True)])]
