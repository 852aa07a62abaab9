"""This module finds which atoms are bonded, and measures the lengths and angles that describe a structure."""

from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from ase.geometry import cell_to_cellpar
from ase.neighborlist import natural_cutoffs, neighbor_list
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.record import Array

# Two atoms are bonded, touching or far apart at these distances beyond their covalent radii, in angstrom.
_BONDED, TOUCHING, _APART = 0.45, 1.2, 2.6
# Without this margin, rounding would find only some of several equal bonds right at the limit, as in LiH.
_MARGIN = 1e-7
# This is the exponent of a typical bond's Morse curve, in 1/bohr.
MORSE_EXPONENT = 1.1


class Bonds(NamedTuple):
    """A `Bonds` lists directed bonds, one in each row of its arrays.

    Attributes:
        first: The atom at which each bond starts, counted from 0.
        second: The atom at whose periodic image it ends.
        shifts: The cell of that image (bond, 3), in lattice vectors. It is zero in a molecule.
    """

    first: Array
    second: Array
    shifts: Array

    @classmethod
    def of(cls, geometry: Geometry, slack: float = _BONDED) -> Self:
        """Return each pair of atoms that is within `slack` angstrom of the sum of their covalent radii."""
        atoms = geometry.to_atoms()
        radii = np.add(natural_cutoffs(atoms), slack / 2 + _MARGIN)
        first, second, shifts = neighbor_list("ijS", atoms, radii)
        found = zip(first.tolist(), second.tolist(), shifts.tolist(), strict=True)
        rows = sorted([i, j, *shift] for i, j, shift in found if (i, [0, 0, 0]) < (j, shift))
        table = np.array(rows, dtype=int).reshape(-1, 5)
        return cls(table[:, 0], table[:, 1], table[:, 2:])

    def chosen(self, which: Array) -> "Bonds":
        """Return the bonds that a mask or an array of indices selects."""
        return Bonds(*(column[which] for column in self))

    def both_ways(self) -> "Bonds":
        """Return all the bonds, followed by all of them reversed."""
        first, second, shifts = self
        return Bonds(np.append(first, second), np.append(second, first), np.vstack([shifts, -shifts]))

    def angles(self) -> tuple["Bonds", "Bonds"]:
        """Return the two arms of every angle between bonds. Both arms start at the angle's vertex."""
        arms = self.both_ways()
        by_atom = (np.flatnonzero(arms.first == atom) for atom in np.unique(arms.first))
        pairs = [pair for own in by_atom for pair in combinations(own[np.argsort(arms.second[own])], 2)]
        left, right = np.array(pairs, dtype=int).reshape(-1, 2).T
        return arms.chosen(left), arms.chosen(right)

    def vectors(self, geometry: Geometry) -> Array:
        """Return the bond vectors (bond, 3) in `geometry`, in bohr."""
        within = geometry.positions[self.second] - geometry.positions[self.first]
        return within if geometry.cell is None else within + self.shifts @ geometry.cell

    def lengths(self, geometry: Geometry) -> Array:
        """Return the bond lengths (bond,) in `geometry`, in bohr."""
        return np.linalg.norm(self.vectors(geometry), axis=1)


def fragments(geometry: Geometry, slack: float = _BONDED) -> list[list[int]]:
    """Return the atoms of each connected fragment, counted from 0. `slack` is that of `Bonds.of`."""
    bonds, count = Bonds.of(geometry, slack), len(geometry.symbols)
    links = coo_matrix((np.ones(len(bonds.first)), (bonds.first, bonds.second)), shape=(count, count))
    found, labels = connected_components(links, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(found)]


def fallen_apart(start: Geometry, now: Geometry) -> list[list[int]]:
    """Return the fragments of a molecule that has fallen apart since `start`, or else an empty list.

    It has fallen apart if bonded parts no longer touch, or if parts that touched are now far apart.
    """
    for before, after in (_BONDED, TOUCHING), (TOUCHING, _APART):
        if now.cell is None and len(found := fragments(now, after)) > len(fragments(start, before)):
            return found
    return []


class BondsAndAngles:
    """A `BondsAndAngles` finds the bonds and angles of a geometry, and measures them in nearby ones.

    Attributes:
        labels: The atoms of each of the "bonds" and "angles", counted from 1. A vertex is in the middle.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._bonds = bonds = Bonds.of(geometry)
        self._arms = left, right = bonds.angles()
        self.labels = {
            "bonds": (np.column_stack([bonds.first, bonds.second]) + 1).tolist(),
            "angles": (np.column_stack([left.second, left.first, right.second]) + 1).tolist(),
        }

    def measured(self, geometry: Geometry) -> dict[str, Array]:
        """Return the positions, bonds and angles of `geometry`, and a crystal's cell, in bohr and degrees."""
        left, right = (arms.vectors(geometry) for arms in self._arms)
        sines, cosines = np.linalg.norm(np.cross(left, right), axis=1), (left * right).sum(axis=1)
        found = {
            "positions": geometry.positions,
            "bonds": self._bonds.lengths(geometry),
            "angles": np.degrees(np.arctan2(sines, cosines)),
        }
        if geometry.cell is None:
            return found
        lengths, angles = cell_to_cellpar(geometry.cell).reshape(2, 3)
        found |= {"cell": geometry.cell, "cell_lengths": lengths, "cell_angles": angles}
        return found | {"volume": np.array(geometry.volume)}
