"""This module holds the linear algebra of kernels, on vectors and matrices whose elements are lanes.

Each walker has its own small matrices, for which BLAS is not suited. The shapes given here leave out the
lanes, and a `Vector` is a tuple of x, y and z.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Precision, Vector, exp_minus, if_less
from aiida_vmclagrange.model.record import Array

# `multiply` sums this many rows at once. In single precision that leaves AVX2 just enough registers for their
# factors.
_PANEL = 6
# The exponential of this can still be multiplied by a large number in single precision.
_HIGHEST_EXPONENT = 40.0


@inlined
def smaller(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller of `a` and `b` in each lane, or `b` if either is a NaN."""
    return if_less(a, b, a, b)


@inlined
def exp_capped(x: Lanes) -> Lanes:
    """Return `exp(min(x, 40))`, so that a ratio of Jastrow factors cannot overflow."""
    return exp_minus(-smaller(_HIGHEST_EXPONENT, x))


@inlined
def vector(rows: Array, i: int) -> Vector:
    """Return the first three elements of `rows[i]` as a vector."""
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inlined
def store(rows: Array, i: int, value: Vector) -> None:
    """Set the first three elements of `rows[i]` to the vector `value`."""
    rows[i, 0], rows[i, 1], rows[i, 2] = value


@inlined
def add_to(rows: Array, i: int, scale: Lanes, value: Vector) -> None:
    """Add `scale * value` to the first three elements of `rows[i]`."""
    rows[i, 0] += scale * value[0]
    rows[i, 1] += scale * value[1]
    rows[i, 2] += scale * value[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    """Return the vector `a - b`."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def times(scale: Lanes, a: Vector) -> Vector:
    """Return the vector `scale * a`."""
    return scale * a[0], scale * a[1], scale * a[2]


@inlined
def plus(a: Vector, scale: Lanes, b: Vector) -> Vector:
    """Return the vector `a + scale * b`."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inlined
def dot(a: Vector, b: Vector) -> Lanes:
    """Return the scalar product of the vectors `a` and `b`."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def vector_if_less(left: Lanes, right: Lanes, a: Vector, b: Vector) -> Vector:
    """Return the vector `a` in the lanes where `left < right`, and `b` in the others."""
    x, y = if_less(left, right, a[0], b[0]), if_less(left, right, a[1], b[1])
    return x, y, if_less(left, right, a[2], b[2])


@inlined
def add_outer(voigt: Array, a: Vector, b: Vector) -> None:
    """Add the symmetric part of the outer product of `a` and `b` to `voigt`, as xx, yy, zz, yz, xz, xy."""
    voigt[0] += a[0] * b[0]
    voigt[1] += a[1] * b[1]
    voigt[2] += a[2] * b[2]
    voigt[3] += 0.5 * (a[1] * b[2] + a[2] * b[1])
    voigt[4] += 0.5 * (a[0] * b[2] + a[2] * b[0])
    voigt[5] += 0.5 * (a[0] * b[1] + a[1] * b[0])


@inlined
def clear(values: Array) -> None:
    """Set every element of `values` to zero."""
    flat = values.flat
    for index in range(values.size):
        flat[index] = 0.0


@inlined
def copy(source: Array, target: Array) -> None:
    """Copy the elements of `source` into `target`, in their flat order."""
    numbers, out = source.flat, target.flat
    for index in range(source.size):
        out[index] = numbers[index]


@inlined
def set_where(accepted: Lanes, new: Lanes, values: Array, index: int) -> None:
    """Set `values[index] = new` in the lanes where `accepted` is positive."""
    values[index] = if_less(0.0, accepted, new, values[index])


@inlined
def inner(a: Array, b: Array) -> Lanes:
    """Return the scalar product of the one-dimensional arrays `a` and `b`.

    It keeps two partial sums, so that an addition need not wait for the previous one.
    """
    even, odd = 0.0, 0.0
    for k in range(0, len(a) - 1, 2):
        even += a[k] * b[k]
        odd += a[k + 1] * b[k + 1]
    if len(a) % 2:
        even += a[len(a) - 1] * b[len(a) - 1]
    return even + odd


@inlined
def add_scaled(target: Array, scale: Lanes, source: Array) -> None:
    """Add `scale * source` to the one-dimensional array `target`."""
    for k in range(len(target)):
        target[k] += scale * source[k]


def in_panels(matrix: Array, precision: Precision) -> Array:
    """Return a matrix (row, column) that all walkers share, in the layout in which `multiply` reads it.

    The rows are padded with zeros and cut into panels of six, which gives the shape (panel, column, 6).
    """
    padded = np.pad(matrix, ((0, -len(matrix) % _PANEL), (0, 0))).astype(precision)
    return padded.reshape(len(padded) // _PANEL, _PANEL, matrix.shape[1]).transpose(0, 2, 1).copy()


@inlined
def _multiply_panel(panel: Array, values: Array, out: Array, row: int) -> None:
    a = b = c = d = e = f = 0.0
    for k in range(len(panel)):
        x, column = values[k], panel[k]
        a, b, c = a + column[0] * x, b + column[1] * x, c + column[2] * x
        d, e, f = d + column[3] * x, e + column[4] * x, f + column[5] * x
    # The rows of padding are written to the last true row, which then overwrites them.
    last = len(out) - 1
    out[min(row + 5, last)], out[min(row + 4, last)] = f, e
    out[min(row + 3, last)], out[min(row + 2, last)] = d, c
    out[min(row + 1, last)], out[row] = b, a


@routine
def multiply(panels: Array, values: Array, out: Array) -> None:
    """Set `out = matrix @ values`, where `panels` is `in_panels(matrix)` and the other two are vectors."""
    for p in range(len(panels)):
        _multiply_panel(panels[p], values, out, _PANEL * p)


class Banded(NamedTuple):
    """A `Banded` matrix keeps of each of its `panels` only a few columns, which start at one of `firsts`."""

    panels: Array
    firsts: Array


def in_bands(matrix: Array, precision: Precision) -> Banded:
    """Return a matrix that all walkers share without the zeros on either side of its panels."""
    panels = in_panels(matrix, precision)
    used = [np.flatnonzero(panel.any(axis=1)) for panel in panels]
    width = max((np.ptp(own) + 1 for own in used if len(own)), default=0)
    firsts = np.array([own.min(initial=matrix.shape[1] - width) for own in used], dtype=np.int64)
    return Banded(np.take_along_axis(panels, (firsts[:, None] + np.arange(width))[..., None], 1), firsts)


@routine
def multiply_banded(matrix: Banded, values: Array, out: Array) -> None:
    """Set `out = matrix @ values`, where the other two are vectors."""
    for p in range(len(matrix.panels)):
        _multiply_panel(matrix.panels[p], values[matrix.firsts[p] :], out, _PANEL * p)


@routine
def add_products(left: Array, right: Array, count: int, out: Array, first: int) -> None:
    """Add `left.T @ right[:, :count]` to `out[:, first : first + count]`.

    The work goes in tiles of two rows by three columns. A tile that overhangs an edge repeats the last row or
    column, and so writes the same number twice.
    """
    for m in range(0, left.shape[1], 2):
        n = min(m + 1, left.shape[1] - 1)
        upper, lower = out[m, first:], out[n, first:]
        for p in range(0, count, 3):
            q, r = min(p + 1, count - 1), min(p + 2, count - 1)
            a, b, c, d, e, f = upper[p], upper[q], upper[r], lower[p], lower[q], lower[r]
            for i in range(len(left)):
                x, y, row = left[i, m], left[i, n], right[i]
                a, b, c = a + x * row[p], b + x * row[q], c + x * row[r]
                d, e, f = d + y * row[p], e + y * row[q], f + y * row[r]
            upper[p], upper[q], upper[r], lower[p], lower[q], lower[r] = a, b, c, d, e, f


@inlined
def _swap_if_less(left: Lanes, right: Lanes, a: Array, b: Array) -> None:
    for k in range(len(a)):
        a[k], b[k] = if_less(left, right, b[k], a[k]), if_less(left, right, a[k], b[k])


@routine
def invert(matrix: Array, work: Array, out: Array) -> None:
    """Write the transposed inverse of `matrix[:, :n]` into `out`, where n is the number of rows.

    The method is Gauss-Jordan elimination, with partial pivoting in each lane. Any further columns of `out`
    become zero. `work` is scratch memory of at least (n, 2 n).
    """
    n = len(matrix)
    for j in range(n):
        for k in range(n):
            work[j, k], work[j, n + k] = matrix[k, j], 1.0 if j == k else 0.0
    for k in range(n):
        pivot = work[k, k : 2 * n]
        for j in range(k + 1, n):
            _swap_if_less(pivot[0] * pivot[0], work[j, k] * work[j, k], pivot, work[j, k : 2 * n])
        scale = 1 / pivot[0]
        for column in range(len(pivot)):
            pivot[column] *= scale
        for j in range(n):
            if j != k:
                add_scaled(work[j, k : 2 * n], -work[j, k], pivot)
    clear(out)
    for j in range(n):
        for k in range(n):
            out[j, k] = work[j, n + k]
