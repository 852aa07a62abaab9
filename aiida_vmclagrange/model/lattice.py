"""The lattice vectors that a program is given."""

import numpy as np
from ase.geometry import minkowski_reduce

from aiida_vmclagrange.model.record import Array

# Bohr: what a structure file's rounding may leave of a zero.
_ROUNDING = 1e-6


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
    return bool(
        abs(round(np.linalg.det(steps))) == 1 and np.abs(steps @ second - first).max() < 10 * _ROUNDING
    )
