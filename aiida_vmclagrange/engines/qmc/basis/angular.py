"""This module evaluates the real solid harmonics S_lm and their gradients inside kernels.

The harmonics are numbered as in `harmonics`, so `count = (l + 1)^2` covers all up to angular momentum l.
"""

from aiida_vmclagrange.engines.qmc.basis.harmonics import (
    GRADIENT_SOURCES,
    GRADIENT_WEIGHTS,
    RECURRENCE_SOURCES,
    RECURRENCE_WEIGHTS,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector
from aiida_vmclagrange.model.record import Array

_ROOT3 = 3**0.5


@inlined
def fill_harmonics(count: int, x: Vector, square: Lanes, out: Array) -> None:
    """Fill `out` with the first `count` solid harmonics at `x`, whose squared length is `square`.

    The s, p and d harmonics are written out, since most atoms need no others.
    """
    out[0] = 1.0
    if count > 1:
        out[1], out[2], out[3] = x[2], x[0], x[1]
    if count > 4:
        out[4], out[5], out[6] = 1.5 * x[2] * x[2] - 0.5 * square, _ROOT3 * x[2] * x[0], _ROOT3 * x[2] * x[1]
        out[7], out[8] = _ROOT3 / 2 * (x[0] * x[0] - x[1] * x[1]), _ROOT3 * x[0] * x[1]
    factors = x[0], x[1], x[2], square
    for row in range(9, count):
        weights, sources = RECURRENCE_WEIGHTS[row], RECURRENCE_SOURCES[row]
        first = weights[0] * factors[sources[0, 0]] * out[sources[0, 1]]
        out[row] = first + weights[1] * factors[sources[1, 0]] * out[sources[1, 1]]


@inlined
def fill_gradients(count: int, harmonics: Array, out: Array) -> None:
    """Fill `out` (harmonic, 3) with the gradients of the first `count` harmonics, from their values.

    The four rows of s and p are not written: the caller sets them once, to `CONSTANT_SLOPES`.
    """
    for row in range(4, count):
        for axis in range(3):
            weights, sources = GRADIENT_WEIGHTS[row, axis], GRADIENT_SOURCES[row, axis]
            out[row, axis] = weights[0] * harmonics[sources[0]] + weights[1] * harmonics[sources[1]]


@inlined
def lower_along(count: int, along: Vector, seeds: Array, out: Array) -> None:
    """Add to `out` the coefficients of `along . grad (seeds . S)`, which is a sum of harmonics S too.

    `seeds` holds the coefficients of the first `count` harmonics. The constant term is left out, since only
    the gradient of the result is needed.
    """
    for row in range(4, count):
        for axis in range(3):
            weights, sources = GRADIENT_WEIGHTS[row, axis], GRADIENT_SOURCES[row, axis]
            seed = seeds[row] * along[axis]
            out[sources[0]] += weights[0] * seed
            if weights[1] != 0:
                out[sources[1]] += weights[1] * seed
