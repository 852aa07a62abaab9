"""A crystal's space group, as it acts on force constants."""

from typing import NamedTuple, Self

import numpy as np
from ase.spacegroup.symmetrize import prep_symmetry
from scipy import sparse

from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.record import Array

# In angstrom. It is ten times phonopy's, so that phonopy finds no symmetry that we have passed over.
_TOLERANCE = 1e-4
# Averaging changes force constants by less than their noise. So many times as much shows a lower symmetry.
_BROKEN = 3.0


def _averaged(matrices: Array, operations: list[sparse.csr_array]) -> Array:
    if len(operations) == 1:
        return matrices
    flat = matrices.reshape(-1, matrices.shape[-1] ** 2)
    mean = sum(sparse.kron(own, own, format="csr") for own in operations) / len(operations)
    return (mean @ flat.T).T.reshape(matrices.shape)


class SpaceGroup(NamedTuple):
    """Each operation is a matrix that acts on the 3N displacements of the atoms.

    `rotations` has one operation for each rotation. With the pure `translations` they make up the group.
    """

    translations: list[sparse.csr_array]
    rotations: list[sparse.csr_array]

    @classmethod
    def of(cls, crystal: Geometry) -> Self:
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
        """Average Cartesian force constants over the translations. They may have further axes in front."""
        return _averaged(constants, self.translations)

    def symmetric(self, constants: Array) -> Array:
        """Average them over the whole group."""
        return _averaged(self.periodic(constants), self.rotations)


def breaks_symmetry(constants: Array, averaged: Array, errors: Array) -> bool:
    """Whether the constants are further from their average than noise makes them.

    The electronic state then has a lower symmetry than the atoms, as that of an antiferromagnet has.
    """
    return bool(np.linalg.norm(constants - averaged) > _BROKEN * np.linalg.norm(errors))
