"""A lattice's translations, and the nearest image of a displacement.

All here depends on the lattice alone, and not on the vectors that were chosen for it.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.simd.algebra import dot, minus, plus, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Precision, Vector, if_less, nearest_integer
from aiida_vmclagrange.model.lattice import simulation_cell, steps_within
from aiida_vmclagrange.model.record import Array

# Lengths that differ by less than this share count as equal.
_ROUNDING = 1e-6
_FIRST_FOLD = 6


class Lattice(NamedTuple):
    """Few arrays, since every call of a routine hands them over."""

    frame: Array  # three shortest vectors, their duals, and then the folds; beside each, half its square
    shifts: Array  # translations by rising length, and beside each the distance from which it can matter


def translations(cell: Array, radius: float) -> Array:
    """All that are no longer than `radius`, by rising length."""
    vectors = simulation_cell(cell)
    return steps_within(vectors, radius) @ vectors


def shortest_translation(cell: Array) -> float:
    return float(np.linalg.norm(simulation_cell(cell), axis=1).min())


def _folds(vectors: Array) -> Array:
    """The translations that shorten some point of the vectors' parallelepiped, one of each opposite two."""
    steps = np.indices((5, 5, 5)).reshape(3, -1).T[:62] - 2
    shifts = steps @ vectors
    return shifts[np.abs(shifts @ vectors.T).sum(axis=1) > (1 + _ROUNDING) * (shifts**2).sum(axis=1)]


def tabulate(cell: Array, reach: float, precision: Precision) -> Lattice:
    """With the images that can come within `reach`. An image is at least half its shift away."""
    vectors, shifts = simulation_cell(cell), translations(cell, 2 * reach)
    frame = np.vstack([vectors, np.linalg.inv(vectors).T, _folds(vectors)])
    onsets = (1 + _ROUNDING) * np.linalg.norm(shifts, axis=1) / 2
    return Lattice(
        np.column_stack([frame, (frame**2).sum(axis=1) / 2]).astype(precision),
        np.column_stack([shifts, onsets]).astype(precision),
    )


@inlined
def images_within(lattice: Lattice, reach: float) -> int:
    count = 1
    while count < len(lattice.shifts) and lattice.shifts[count, 3] < reach:
        count += 1
    return count


@inlined
def turns(lattice: Lattice, x: Vector) -> Vector:
    """The fractional coordinates, between -1/2 and 1/2."""
    frame = lattice.frame
    a, b, c = dot(x, vector(frame, 3)), dot(x, vector(frame, 4)), dot(x, vector(frame, 5))
    return a - nearest_integer(a), b - nearest_integer(b), c - nearest_integer(c)


@inlined
def nearest_image(lattice: Lattice, x: Vector) -> Vector:
    """The image in the Wigner-Seitz cell. A short displacement keeps all its digits."""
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
