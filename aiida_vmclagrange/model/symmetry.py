"""This module averages force constants over a crystal's space group, which spglib finds."""

from typing import NamedTuple, Self

import numpy as np
from ase.spacegroup.symmetrize import prep_symmetry
from scipy import sparse

from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.record import Array

# The tolerance, in angstrom, is ten times phonopy's, so that phonopy finds no symmetry that is missed here.
_TOLERANCE = 1e-4
# Averaging changes force constants by less than their noise. So many times more shows a lower symmetry.
_BROKEN = 3.0


def _averaged(matrices: Array, operations: list[sparse.csr_array]) -> Array:
    if len(operations) == 1:
        return matrices
    flat = matrices.reshape(-1, matrices.shape[-1] ** 2)
    mean = sum(sparse.kron(own, own, format="csr") for own in operations) / len(operations)
    return (mean @ flat.T).T.reshape(matrices.shape)


class SpaceGroup(NamedTuple):
    """A `SpaceGroup` holds symmetry operations as matrices (3N, 3N) that act on the atoms' displacements.

    Attributes:
        translations: The pure translations, of which a supercell has several.
        rotations: One operation for each distinct rotation. With the translations they make up the group.
    """

    translations: list[sparse.csr_array]
    rotations: list[sparse.csr_array]

    @classmethod
    def of(cls, crystal: Geometry) -> Self:
        """Return the space group of a crystal."""
        assert crystal.cell is not None
        rotations, _, images = prep_symmetry(crystal.to_atoms(), _TOLERANCE)
        cartesian = crystal.cell.T @ rotations @ np.linalg.inv(crystal.cell.T)
        atoms = np.eye(len(crystal.symbols))

        def operation(index: int) -> sparse.csr_array:
            # Rounding keeps the matrix sparse.
            return sparse.csr_array(np.kron(atoms[:, images[index]], cartesian[index].round(12)))

        shifts = np.flatnonzero((rotations == np.eye(3)).all(axis=(1, 2)))
        distinct = np.unique(rotations, axis=0, return_index=True)[1]
        return cls([*map(operation, shifts)], [*map(operation, distinct)])

    def periodic(self, constants: Array) -> Array:
        """Return Cartesian force constants (..., 3N, 3N) averaged over the translations."""
        return _averaged(constants, self.translations)

    def symmetric(self, constants: Array) -> Array:
        """Return Cartesian force constants (..., 3N, 3N) averaged over the whole group."""
        return _averaged(self.periodic(constants), self.rotations)


def breaks_symmetry(constants: Array, averaged: Array, errors: Array) -> bool:
    """Return whether force `constants` differ from the `averaged` ones by more than their `errors` explain.

    The electronic state then has a lower symmetry than the atoms, as that of an antiferromagnet has.
    """
    return bool(np.linalg.norm(constants - averaged) > _BROKEN * np.linalg.norm(errors))
