"""Bonds and angles as functions of a geometry, with their derivatives."""

import numpy as np

from aiida_vmclagrange.analysis.surface.bonds import Bonds
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.lattice import STRAIN_MATRICES
from aiida_vmclagrange.model.record import Array

# Bohr. An angle is the chord between arms of this length, which stays smooth where they are in line.
_ARM = 1.5
# Beyond 150 degrees an angle describes its bend worse than Cartesians do.
_LONGEST_CHORD = 2 * _ARM * np.sin(np.radians(75))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _by_geometry(bonds: Bonds, by_vectors: Array, geometry: Geometry) -> Array:
    """From derivatives by the bonds' vectors, those by the positions and then by a crystal's strains."""
    atoms = np.eye(len(geometry.symbols))
    ends = atoms[bonds.second] - atoms[bonds.first]
    rows = (ends[:, :, None] * by_vectors[:, None]).reshape(len(ends), 3 * len(atoms))
    if geometry.cell is None:
        return rows
    return np.hstack([rows, np.einsum("bi,vij,bj->bv", bonds.vectors(geometry), STRAIN_MATRICES, by_vectors)])


class Primitives:
    """The bonds of one geometry and then its angles, all in bohr."""

    def __init__(self, geometry: Geometry) -> None:
        self._bonds = Bonds.of(geometry)
        self._arms, self.bond_count = self._bonds.angles(), len(self._bonds.first)
        is_bent = np.linalg.norm(self._chords(geometry), axis=1) < _LONGEST_CHORD
        self._arms = self._arms[0].chosen(is_bent), self._arms[1].chosen(is_bent)

    def _chords(self, geometry: Geometry) -> Array:
        left, right = (_unit(arms.vectors(geometry)) for arms in self._arms)
        return _ARM * (left - right)

    def values(self, geometry: Geometry) -> Array:
        return np.append(self._bonds.lengths(geometry), np.linalg.norm(self._chords(geometry), axis=1))

    def derivatives(self, geometry: Geometry) -> Array:
        along, bends = _unit(self._chords(geometry)), []
        for arms in self._arms:
            axes = _unit(arms.vectors(geometry))
            across = along - axes * (along * axes).sum(axis=1, keepdims=True)
            bends.append(_by_geometry(arms, _ARM * across / arms.lengths(geometry)[:, None], geometry))
        stretches = _by_geometry(self._bonds, _unit(self._bonds.vectors(geometry)), geometry)
        return np.vstack([stretches, bends[0] - bends[1]])
