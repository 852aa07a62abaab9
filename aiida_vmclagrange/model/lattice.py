"""Lattices: the vectors that a program is given, their points, and strains."""

import numpy as np
from ase.geometry import minkowski_reduce

from aiida_vmclagrange.model.record import Array

# Bohr: what a structure file's rounding may leave of a zero.
_ROUNDING = 1e-6
VOIGT = "xx", "yy", "zz", "yz", "xz", "xy"
_ROWS, _COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def along_axes(cell: Array) -> bool:
    return bool(np.count_nonzero(np.abs(cell) > _ROUNDING) == 3)


def simulation_cell(cell: Array) -> Array:
    """Right-handed, shortest vectors of the same lattice; along x, y and z where it has such."""
    reduced = np.asarray(minkowski_reduce(cell)[0])
    if along_axes(reduced):
        return np.diag(np.abs(reduced).max(axis=0))
    return reduced * np.sign(np.linalg.det(reduced))


def same_lattice(first: Array, second: Array) -> bool:
    steps = np.round(first @ np.linalg.inv(second))
    is_unimodular = abs(round(np.linalg.det(steps))) == 1
    return bool(is_unimodular and np.abs(steps @ second - first).max() < 10 * _ROUNDING)


def steps_within(vectors: Array, radius: float) -> Array:
    """The whole multiples (point, 3) of the vectors that lie in a ball, by rising length."""
    most = (radius * np.linalg.norm(np.linalg.inv(vectors), axis=0)).astype(int)
    steps = np.indices(2 * most + 1).reshape(3, -1).T - most
    lengths = np.linalg.norm(steps @ vectors, axis=1)
    return steps[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= radius)]]


def outer_voigt(vectors: Array) -> Array:
    """Each vector times itself: (vector, 6)."""
    return vectors[:, _ROWS] * vectors[:, _COLUMNS]


def deformation(voigt: Array) -> Array:
    """The matrix of a strain. A shear is that of engineers, so that the stress is `dE/d strain / V`."""
    half = np.zeros((3, 3))
    half[_ROWS, _COLUMNS] = voigt / 2
    return np.eye(3) + half + half.T


# The derivatives of `deformation`.
STRAIN_MATRICES = np.array([deformation(voigt) - np.eye(3) for voigt in np.eye(6)])


def deformation_between(first: Array | None, second: Array | None) -> Array:
    """The matrix that takes one lattice to a nearby one, whichever vectors each has; for molecules 1."""
    if first is None or second is None:
        return np.eye(3)
    ours, theirs = simulation_cell(first), simulation_cell(second)
    return np.linalg.solve(np.round(theirs @ np.linalg.inv(ours)) @ ours, theirs)
