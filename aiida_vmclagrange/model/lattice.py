"""This module reduces and compares lattices, lists their points, and converts strains.

A cell (3, 3) has its lattice vectors as rows, in bohr.
"""

import numpy as np
from ase.geometry import minkowski_reduce

from aiida_vmclagrange.model.record import Array

# A structure file's rounding may leave this much of a zero, in bohr.
_ROUNDING = 1e-6
VOIGT = "xx", "yy", "zz", "yz", "xz", "xy"
_ROWS, _COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def along_axes(cell: Array) -> bool:
    """Return whether each lattice vector lies along a Cartesian axis."""
    return bool(np.count_nonzero(np.abs(cell) > _ROUNDING) == 3)


def simulation_cell(cell: Array) -> Array:
    """Return the shortest right-handed vectors of the same lattice, along +x, +y and +z if it has such."""
    reduced = np.asarray(minkowski_reduce(cell)[0])
    if along_axes(reduced):
        return np.diag(np.abs(reduced).max(axis=0))
    return reduced * np.sign(np.linalg.det(reduced))


def same_lattice(first: Array, second: Array) -> bool:
    """Return whether two cells generate the same lattice, whichever vectors each has."""
    steps = np.round(first @ np.linalg.inv(second))
    is_unimodular = abs(round(np.linalg.det(steps))) == 1
    return bool(is_unimodular and np.abs(steps @ second - first).max() < 10 * _ROUNDING)


def steps_within(vectors: Array, radius: float) -> Array:
    """Return the integers n (point, 3) for which `n @ vectors` is no longer than `radius`, shortest first."""
    most = (radius * np.linalg.norm(np.linalg.inv(vectors), axis=0)).astype(int)
    steps = np.indices(2 * most + 1).reshape(3, -1).T - most
    lengths = np.linalg.norm(steps @ vectors, axis=1)
    return steps[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= radius)]]


def outer_voigt(vectors: Array) -> Array:
    """Return the outer product of each of `vectors` (n, 3) with itself, as (n, 6) in the order of `VOIGT`."""
    return vectors[:, _ROWS] * vectors[:, _COLUMNS]


def deformation(voigt: Array) -> Array:
    """Return the matrix (3, 3) that applies a Voigt strain (6,), as in `positions @ matrix`.

    Shears are engineering strains, twice the tensor's elements, so that the stress is `dE/d strain / V`.
    """
    half = np.zeros((3, 3))
    half[_ROWS, _COLUMNS] = voigt / 2
    return np.eye(3) + half + half.T


# These are the derivatives (6, 3, 3) of `deformation` with respect to the six strains.
STRAIN_MATRICES = np.array([deformation(voigt) - np.eye(3) for voigt in np.eye(6)])


def deformation_between(first: Array | None, second: Array | None) -> Array:
    """Return the matrix M (3, 3) for which `first @ M` spans the nearby lattice `second`.

    The two may be given by different vectors. For molecules, whose cells are None, M is the identity.
    """
    if first is None or second is None:
        return np.eye(3)
    ours, theirs = simulation_cell(first), simulation_cell(second)
    return np.linalg.solve(np.round(theirs @ np.linalg.inv(ours)) @ ours, theirs)
