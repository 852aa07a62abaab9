"""This module describes where the atoms are, and in which ways they may move."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms

from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Array

CELL_FREEDOMS = "fixed", "volume", "all"


def atom_names(symbols: Iterable[str]) -> list[str]:
    """Return each atom's element followed by its number, such as O1, H2, H3."""
    return [f"{symbol}{number}" for number, symbol in enumerate(symbols, start=1)]


class Geometry(NamedTuple):
    """A `Geometry` holds the atoms of a molecule or a crystal, in bohr.

    Attributes:
        symbols: The element of each atom.
        positions: The Cartesian positions (atom, 3).
        cell: The lattice vectors as rows (3, 3), or None for a molecule.
    """

    symbols: tuple[str, ...]
    positions: Array
    cell: Array | None = None

    @classmethod
    def of(cls, atoms: Atoms) -> Self:
        """Return the geometry of ASE's `Atoms`, which are in angstrom. A molecule's box is dropped."""
        cell = atoms.cell.array / BOHR_IN_ANGSTROM if atoms.pbc.any() else None
        return cls(tuple(atoms.get_chemical_symbols()), atoms.positions / BOHR_IN_ANGSTROM, cell)

    def to_atoms(self) -> Atoms:
        """Return the geometry as ASE's `Atoms`, in angstrom."""
        cell = None if self.cell is None else self.cell * BOHR_IN_ANGSTROM
        return Atoms(self.symbols, self.positions * BOHR_IN_ANGSTROM, cell=cell, pbc=cell is not None)

    @property
    def volume(self) -> float:
        """The volume of a crystal's cell, in bohr^3."""
        assert self.cell is not None
        return float(abs(np.linalg.det(self.cell)))

    @property
    def names(self) -> list[str]:
        """The names of the atoms, such as O1, H2, H3."""
        return atom_names(self.symbols)


@dataclass(frozen=True)
class Freedom:
    """A `Freedom` says in which ways a structure may move as it relaxes.

    Attributes:
        fixed: The atoms that do not move, counted from 0. In a crystal they keep their fractional
            coordinates.
        cell: Whether the cell is "fixed", may change its "volume" only, or may change in "all" six strains.
        pressure: The external pressure on the cell, in hartree/bohr^3.
    """

    fixed: tuple[int, ...] = ()
    cell: str = "fixed"
    pressure: float = 0.0
