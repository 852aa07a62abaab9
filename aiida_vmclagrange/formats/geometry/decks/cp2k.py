"""This module reads the structure in CP2K's input and restart files.

ASE's reader ignores PERIODIC, SCALED and UNIT, and never returns from a file that is cut short.
"""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.cif import read_cif
from aiida_vmclagrange.formats.geometry.decks.cp2k_sections import read_sections
from aiida_vmclagrange.formats.geometry.electrons import mark_magnetic, state_info
from aiida_vmclagrange.formats.geometry.lengths import IN_ANGSTROM, OWN_UNIT, cell_from_parameters, unit_named
from aiida_vmclagrange.formats.geometry.nuclei import ATOM_LIST, add_constraints, nonstandard_mass, set_masses
from aiida_vmclagrange.formats.geometry.pdb import read_pdb
from aiida_vmclagrange.formats.geometry.xyz.frames import XyzFrames
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.elements import isotope_mass
from aiida_vmclagrange.formats.text.lines import Line
from aiida_vmclagrange.model.record import Array

_TRUE = ("T", "TRUE", ".TRUE.", "Y", "YES", "ON", "1")
_CELL, _COORD, _TOPOLOGY = (f"FORCE_EVAL/SUBSYS/{name}" for name in ("CELL", "COORD", "TOPOLOGY"))
_KIND = "FORCE_EVAL/SUBSYS/KIND "
_MASS = ("mass", "atomic_mass", "atomic_weight", "weight")
_FILE_READERS: dict[str, Any] = {"XYZ": XyzFrames, "EXTXYZ": XyzFrames, "CIF": read_cif, "PDB": read_pdb}
# The edges and angles under each SYMMETRY. Those with the same letter are equal.
_IMPOSED = {
    "CUBIC": "a a a 90 90 90",
    "ORTHORHOMBIC": "a b c 90 90 90",
    **dict.fromkeys(("TETRAGONAL", "TETRAGONAL_AB"), "a a c 90 90 90"),
    "TETRAGONAL_AC": "a b a 90 90 90",
    "TETRAGONAL_BC": "a b b 90 90 90",
    **dict.fromkeys(("HEXAGONAL", "HEXAGONAL_GAMMA_60"), "a a c 90 90 60"),
    "HEXAGONAL_GAMMA_120": "a a c 90 90 120",
    "RHOMBOHEDRAL": "a a a x x x",
    "MONOCLINIC": "a b c 90 y 90",
    "MONOCLINIC_GAMMA_AB": "a a c 90 90 z",
}
_Keywords = dict[str, Line]


def _value(line: Line) -> str:
    """Return what follows the keyword, in upper case. A logical keyword that stands alone is true."""
    return " ".join(line.words[1:]).upper() or "T"


def _unit(line: Line, word: str) -> str:
    if (unit := unit_named(word.strip("[]"))) is None:
        raise line.error(f"'{word[:40]}' is not a unit of length that is read")
    return unit


def _lengths(line: Line) -> Array:
    """Return the line's three lengths in Å. A unit in brackets holds for the numbers after it."""
    unit, values = "angstrom", []
    for word in line.words[1:]:
        if word.startswith("["):
            unit = _unit(line, word)
        else:
            values.append(line.real(word) * IN_ANGSTROM[unit])
    if len(values) != 3:
        raise line.error(f"three numbers must follow {line.words[0]}")
    return np.array(values)


def _from_file(keywords: _Keywords, prefix: str) -> Atoms:
    line, layout = keywords[f"{prefix}_file_name"], keywords.get(f"{prefix}_file_format")
    layout = layout or keywords.get("coordinate")
    if layout is None or _value(layout) not in _FILE_READERS:
        raise line.error(f"{prefix.upper()}_FILE_FORMAT must be one of {', '.join(_FILE_READERS)}")
    frames = _FILE_READERS[_value(layout)](*line.named_file(" ".join(line.words[1:])))
    if len(frames) != 1:
        raise line.error(f"the file holds {len(frames)} structures, but one is wanted")
    return frames[0]


def _cell(path: Path, box: _Keywords) -> Array:
    if "cell_file_name" in box:
        if not (cell := _from_file(box, "cell").cell).rank:
            raise box["cell_file_name"].error("the file holds no cell that is read")
        return cell.array
    if {"a", "b", "c"} <= box.keys():
        return np.array([_lengths(box[name]) for name in "abc"])
    if "abc" not in box:
        raise InputError(f"{path} gives neither ABC nor the vectors A, B and C in &CELL.")
    edges, angles = _lengths(box["abc"]), [90.0] * 3
    if line := box.get("alpha_beta_gamma") or box.get("angles"):
        plain = line._replace(words=[word for word in line.words if word.lower() not in ("[deg]", "[rad]")])
        angles = [np.degrees(angle) if "[RAD]" in _value(line) else angle for angle in plain.reals(1, 3)]
    return cell_from_parameters([*edges, *angles], (line or box["abc"]).error)


def _check_symmetry(box: _Keywords, cell: Array) -> None:
    """Refuse a cell that lacks its SYMMETRY, since CP2K would deform it to fit."""
    if "symmetry" in box and (name := _value(box["symmetry"])) in _IMPOSED:
        words, given = _IMPOSED[name].split(), Cell(cell).cellpar()
        imposed = [float(word) if word.isdecimal() else given[words.index(word)] for word in words]
        if not np.allclose(given, imposed):
            raise box["symmetry"].error(f"the cell that is given is not {name}, so CP2K would change it")


def _is_periodic(box: _Keywords, poisson: _Keywords) -> bool:
    """Return whether the input is a crystal's. That of a molecule often tells only the Poisson solver."""
    lines = [keywords["periodic"] for keywords in (box, poisson) if "periodic" in keywords]
    for line in lines:
        if _value(line) not in ("XYZ", "NONE"):
            raise line.error("PERIODIC must be XYZ or NONE")
        if _value(line) != _value(lines[0]):
            raise line.error(f"PERIODIC is {_value(line)} here, but {_value(lines[0])} in &CELL")
    return not lines or _value(lines[0]) == "XYZ"


def _repeats(box: _Keywords, topology: _Keywords) -> list[int]:
    name = "multiple_unit_cell"
    counts = [keywords[name].reals(1, 3) if name in keywords else [1, 1, 1] for keywords in (box, topology)]
    if counts[0] != counts[1] or not all(count >= 1 and count == int(count) for count in counts[0]):
        raise (box.get(name) or topology[name]).error(
            "MULTIPLE_UNIT_CELL must be the same three counts in &CELL and in &TOPOLOGY"
        )
    return [int(count) for count in counts[0]]


class _Deck:
    """A `_Deck` answers questions about a CP2K input, whose sections it holds by their paths."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.sections = path, read_sections(path, text)

    def keywords(self, section: str) -> _Keywords:
        return {line.keyword: line for line in self.sections.get(section, [])}

    def below(self, start: str) -> list[tuple[str, Line]]:
        """Return the lines of all sections whose path begins with `start`, each with that path."""
        return [(name, row) for name, rows in self.sections.items() if name.startswith(start) for row in rows]

    def check_source(self) -> None:
        """Refuse an input whose run takes its atoms from elsewhere, or that has ghost atoms."""
        for section, line in self.below(""):
            if section.startswith(("EXT_RESTART", "MOTION/BAND")):
                raise line.error(f"the run takes its atoms from &{section}, so give those files instead")
            if section.startswith(_KIND) and line.keyword == "ghost" and _value(line) in _TRUE:
                raise line.error("ghost atoms are not supported")

    def element(self, row: Line) -> int:
        kind = self.keywords(_KIND + row.words[0].upper())
        return row.element(_value(kind["element"]) if "element" in kind else row.words[0])

    def masses(self, atoms: Atoms, labels: list[str] | None) -> list[float | None]:
        """Return each atom's nonstandard MASS, from the &KIND of its label or else of its element."""
        given = {name.split()[-1]: line for name, line in self.below(_KIND) if line.keyword in _MASS}
        symbols = [symbol.upper() for symbol in atoms.symbols]
        if labels is None and (others := given.keys() - symbols):
            raise given[min(others)].error("a named file's labels are not read, so list the atoms in &COORD")
        masses = []
        for atom, symbol, label in zip(atoms, symbols, labels or symbols, strict=True):
            line = given.get(label.upper(), given.get(symbol))
            mass = line.real(line.words[-1]) if line else atom.number == 1 and isotope_mass(label)
            masses.append(nonstandard_mass(atom.number, mass or atom.mass))
        return masses

    def atoms(self, cell: Array) -> Atoms:
        """Return the atoms of &COORD or of the named file, in Å. Scaled ones are placed in `cell`."""
        topology, coord = self.keywords(_TOPOLOGY), self.keywords(_COORD)
        rows = [row for row in self.sections.get(_COORD, []) if row.keyword not in ("unit", "scaled")]
        # A restart file still names the file that the run began with.
        if not rows and "coord_file_name" in topology:
            named = _from_file(topology, "coord")
            return set_masses(Atoms(named.numbers, named.positions), self.masses(named, None))
        if not rows:
            raise InputError(f"{self.path} has no atoms in &COORD, and no COORD_FILE_NAME.")
        limits.check_atoms(self.path, len(rows))
        atoms = Atoms(list(map(self.element, rows)), [row.reals(1, 3) for row in rows])
        unit = _unit(coord["unit"], _value(coord["unit"])) if "unit" in coord else "angstrom"
        is_scaled = "scaled" in coord and _value(coord["scaled"]) in _TRUE
        atoms.positions = atoms.positions @ cell if is_scaled else atoms.positions * IN_ANGSTROM[unit]
        return set_masses(atoms, self.masses(atoms, [row.words[0] for row in rows]))

    def state(self) -> dict[str, Any]:
        """Return the entries of `info` for the CHARGE and MULTIPLICITY of &DFT."""
        lines = self.sections.get("FORCE_EVAL/DFT", [])
        named = [({"multip": "multiplicity"}.get(line.keyword, line.keyword), _value(line)) for line in lines]
        # A multiplicity of 0 asks CP2K for its default.
        return state_info(pair for pair in named if pair != ("multiplicity", "0"))

    def is_magnetic(self) -> bool:
        return any(
            "/BS/" in name or (line.keyword == "magnetization" and line.reals(1, 1)[0])
            for name, line in self.below(_KIND)
        )


def read_cp2k_input(path: Path, text: str) -> list[Atoms]:
    """Return a list of the input's one structure, with MULTIPLE_UNIT_CELL applied."""
    deck = _Deck(path, text)
    deck.check_source()
    box = deck.keywords(_CELL)
    periodic = _is_periodic(box, deck.keywords("FORCE_EVAL/DFT/POISSON"))
    cell = _cell(path, box)
    _check_symmetry(box, cell)
    atoms = deck.atoms(cell)
    repeats = _repeats(box, deck.keywords(_TOPOLOGY))
    limits.check_atoms(path, len(atoms) * repeats[0] * repeats[1] * repeats[2])
    atoms.cell = cell
    # One axis at a time gives CP2K's order of the atoms, in which a runs fastest.
    for factors in np.diag(repeats) + 1 - np.eye(3, dtype=int):
        atoms = atoms.repeat(factors)
    atoms.cell, atoms.pbc = atoms.cell * periodic, periodic
    unit = deck.keywords(_COORD).get("unit")
    atoms.info = deck.state() | {"length_unit": _unit(unit, _value(unit)) if unit else OWN_UNIT}
    rules = [line.text for _, line in deck.below("MOTION/CONSTRAINT/") if _value(line) != "XYZ"]
    add_constraints(atoms, rules, f"list {ATOM_LIST}")
    if deck.is_magnetic():
        mark_magnetic(atoms, "a &KIND has a MAGNETIZATION or &BS")
    return [atoms]
