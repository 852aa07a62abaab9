"""This module evaluates primitive internal coordinates, which are bonds and angles, and their derivatives."""

import numpy as np

from aiida_vmclagrange.analysis.surface.bonds import Bonds
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.lattice import STRAIN_MATRICES
from aiida_vmclagrange.model.record import Array

# An angle is measured by the chord between two arms of this length, in bohr. Unlike the angle itself, the
# chord stays smooth where the arms are in line.
_ARM = 1.5
# Beyond 150 degrees an angle describes its bend worse than Cartesians do.
_LONGEST_CHORD = 2 * _ARM * np.sin(np.radians(75))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _by_geometry(bonds: Bonds, by_vectors: Array, geometry: Geometry) -> Array:
    """Convert derivatives with respect to the bond vectors (bond, 3) into those for positions and strains."""
    atoms = np.eye(len(geometry.symbols))
    ends = atoms[bonds.second] - atoms[bonds.first]
    rows = (ends[:, :, None] * by_vectors[:, None]).reshape(len(ends), 3 * len(atoms))
    if geometry.cell is None:
        return rows
    return np.hstack([rows, np.einsum("bi,vij,bj->bv", bonds.vectors(geometry), STRAIN_MATRICES, by_vectors)])


class Primitives:
    """A `Primitives` holds the bonds of one geometry, and those of its angles that are below 150 degrees.

    The `bond_count` bonds come first. Each angle is measured by a chord, so all values are in bohr.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._bonds = Bonds.of(geometry)
        self._arms, self.bond_count = self._bonds.angles(), len(self._bonds.first)
        is_bent = np.linalg.norm(self._chords(geometry), axis=1) < _LONGEST_CHORD
        self._arms = self._arms[0].chosen(is_bent), self._arms[1].chosen(is_bent)

    def _chords(self, geometry: Geometry) -> Array:
        left, right = (_unit(arms.vectors(geometry)) for arms in self._arms)
        return _ARM * (left - right)

    def values(self, geometry: Geometry) -> Array:
        """Return the value (primitive,) of each bond and angle in `geometry`, in bohr."""
        return np.append(self._bonds.lengths(geometry), np.linalg.norm(self._chords(geometry), axis=1))

    def derivatives(self, geometry: Geometry) -> Array:
        """Return the derivatives of `values` as rows, for the 3N positions and a crystal's six strains."""
        along, bends = _unit(self._chords(geometry)), []
        for arms in self._arms:
            axes = _unit(arms.vectors(geometry))
            across = along - axes * (along * axes).sum(axis=1, keepdims=True)
            bends.append(_by_geometry(arms, _ARM * across / arms.lengths(geometry)[:, None], geometry))
        stretches = _by_geometry(self._bonds, _unit(self._bonds.vectors(geometry)), geometry)
        return np.vstack([stretches, bends[0] - bends[1]])
