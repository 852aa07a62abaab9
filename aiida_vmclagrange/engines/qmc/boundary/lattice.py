"""This module lists a lattice's translations, and finds the nearest image of a displacement.

A `cell` holds lattice vectors as rows, in bohr. The results depend on the lattice alone, and not on the
vectors that were chosen for it.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.simd.algebra import dot, minus, plus, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Precision, Vector, if_less, nearest_integer
from aiida_vmclagrange.model.lattice import simulation_cell, steps_within
from aiida_vmclagrange.model.record import Array

# Lengths that differ by less than this fraction count as equal.
_ROUNDING = 1e-6
# The folds start at this row of `Lattice.frame`.
_FIRST_FOLD = 6


class Lattice(NamedTuple):
    """A `Lattice` holds a lattice's tables in only two arrays, since every call of a routine passes them.

    Attributes:
        frame: Rows 0 to 2 are the shortest lattice vectors, and rows 3 to 5 are their duals, without a factor
            2 pi. The other rows are the *folds*: the translations that can shorten a point of the vectors'
            parallelepiped. A fourth column holds half of each row's squared length.
        shifts: The translations (translation, 4) by rising length, starting with zero. The fourth column is
            half the length, which is the least distance that this image of a nearest image can have.
    """

    frame: Array
    shifts: Array


def translations(cell: Array, radius: float) -> Array:
    """Return all translations (translation, 3) that are no longer than `radius`, by rising length."""
    vectors = simulation_cell(cell)
    return steps_within(vectors, radius) @ vectors


def shortest_translation(cell: Array) -> float:
    """Return the length of the lattice's shortest nonzero translation, in bohr."""
    return float(np.linalg.norm(simulation_cell(cell), axis=1).min())


def _folds(vectors: Array) -> Array:
    """Return the translations that shorten a point of the vectors' parallelepiped, one of each pair +-T."""
    steps = np.indices((5, 5, 5)).reshape(3, -1).T[:62] - 2
    shifts = steps @ vectors
    return shifts[np.abs(shifts @ vectors.T).sum(axis=1) > (1 + _ROUNDING) * (shifts**2).sum(axis=1)]


def tabulate(cell: Array, reach: float, precision: Precision) -> Lattice:
    """Return the tables of the lattice, with every image that can come within `reach`, in bohr."""
    vectors, shifts = simulation_cell(cell), translations(cell, 2 * reach)
    frame = np.vstack([vectors, np.linalg.inv(vectors).T, _folds(vectors)])
    onsets = (1 + _ROUNDING) * np.linalg.norm(shifts, axis=1) / 2
    return Lattice(
        np.column_stack([frame, (frame**2).sum(axis=1) / 2]).astype(precision),
        np.column_stack([shifts, onsets]).astype(precision),
    )


@inlined
def images_within(lattice: Lattice, reach: float) -> int:
    """Return how many of the first `lattice.shifts` can leave a nearest image shorter than `reach`."""
    count = 1
    while count < len(lattice.shifts) and lattice.shifts[count, 3] < reach:
        count += 1
    return count


@inlined
def turns(lattice: Lattice, x: Vector) -> Vector:
    """Return the fractional coordinates of `x` along the shortest vectors, wrapped into [-1/2, 1/2]."""
    frame = lattice.frame
    a, b, c = dot(x, vector(frame, 3)), dot(x, vector(frame, 4)), dot(x, vector(frame, 5))
    return a - nearest_integer(a), b - nearest_integer(b), c - nearest_integer(c)


@inlined
def nearest_image(lattice: Lattice, x: Vector) -> Vector:
    """Return the image of the displacement `x` that lies in the Wigner-Seitz cell.

    Only whole translations are subtracted, so a short displacement keeps all its digits.
    """
    frame = lattice.frame
    for axis in range(3):
        x = plus(x, -nearest_integer(dot(x, vector(frame, 3 + axis))), vector(frame, axis))
    best, shift = 0.0, (0.0, 0.0, 0.0)
    for fold in range(_FIRST_FOLD, len(frame)):
        along = dot(x, vector(frame, fold))
        sign = if_less(along, 0.0, -1.0, 1.0)
        gain = sign * along - frame[fold, 3]
        shift = (
            if_less(best, gain, sign * frame[fold, 0], shift[0]),
            if_less(best, gain, sign * frame[fold, 1], shift[1]),
            if_less(best, gain, sign * frame[fold, 2], shift[2]),
        )
        best = if_less(best, gain, gain, best)
    return minus(x, shift)
