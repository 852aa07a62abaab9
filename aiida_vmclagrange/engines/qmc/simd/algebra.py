"""Vectors and matrices of lanes. Each walker has its own small matrices, which BLAS does not suit."""

import numpy as np

from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Precision, Vector, exp_minus, if_less
from aiida_vmclagrange.model.record import Array

# Six sums in single precision leave AVX2 just the registers that their factors need.
_PANEL = 6
# Single precision can still multiply its exponential by a large number.
_HIGHEST_EXPONENT = 40.0


@inlined
def smaller(a: Lanes, b: Lanes) -> Lanes:
    """`b` if either is a NaN."""
    return if_less(a, b, a, b)


@inlined
def exp_capped(x: Lanes) -> Lanes:
    """exp(x) for a ratio of Jastrow factors, which must not overflow."""
    return exp_minus(-smaller(_HIGHEST_EXPONENT, x))


@inlined
def vector(rows: Array, i: int) -> Vector:
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inlined
def store(rows: Array, i: int, value: Vector) -> None:
    rows[i, 0], rows[i, 1], rows[i, 2] = value


@inlined
def add_to(rows: Array, i: int, scale: Lanes, value: Vector) -> None:
    rows[i, 0] += scale * value[0]
    rows[i, 1] += scale * value[1]
    rows[i, 2] += scale * value[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def times(scale: Lanes, a: Vector) -> Vector:
    return scale * a[0], scale * a[1], scale * a[2]


@inlined
def plus(a: Vector, scale: Lanes, b: Vector) -> Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inlined
def dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def add_outer(voigt: Array, a: Vector, b: Vector) -> None:
    """Add the symmetric part of the outer product, as xx, yy, zz, yz, xz, xy."""
    voigt[0] += a[0] * b[0]
    voigt[1] += a[1] * b[1]
    voigt[2] += a[2] * b[2]
    voigt[3] += 0.5 * (a[1] * b[2] + a[2] * b[1])
    voigt[4] += 0.5 * (a[0] * b[2] + a[2] * b[0])
    voigt[5] += 0.5 * (a[0] * b[1] + a[1] * b[0])


@inlined
def clear(values: Array) -> None:
    flat = values.flat
    for index in range(values.size):
        flat[index] = 0.0


@inlined
def copy(source: Array, target: Array) -> None:
    numbers, out = source.flat, target.flat
    for index in range(source.size):
        out[index] = numbers[index]


@inlined
def set_where(accepted: Lanes, new: Lanes, values: Array, index: int) -> None:
    """`values[index] = new` in the lanes where `accepted` is positive."""
    values[index] = if_less(0.0, accepted, new, values[index])


@inlined
def inner(a: Array, b: Array) -> Lanes:
    """Two partial sums, so that one addition need not wait for the last."""
    even, odd = 0.0, 0.0
    for k in range(0, len(a) - 1, 2):
        even += a[k] * b[k]
        odd += a[k + 1] * b[k + 1]
    if len(a) % 2:
        even += a[len(a) - 1] * b[len(a) - 1]
    return even + odd


@inlined
def add_scaled(target: Array, scale: Lanes, source: Array) -> None:
    for k in range(len(target)):
        target[k] += scale * source[k]


def in_panels(matrix: Array, precision: Precision) -> Array:
    """A matrix that all walkers share, in the order in which `multiply` reads it."""
    padded = np.pad(matrix, ((0, -len(matrix) % _PANEL), (0, 0))).astype(precision)
    return padded.reshape(len(padded) // _PANEL, _PANEL, matrix.shape[1]).transpose(0, 2, 1).copy()


@routine
def multiply(panels: Array, values: Array, out: Array) -> None:
    """`out = matrix @ values`, six rows at a time in registers."""
    for p in range(len(panels)):
        a = b = c = d = e = f = 0.0
        for k in range(panels.shape[1]):
            x, column = values[k], panels[p, k]
            a, b, c = a + column[0] * x, b + column[1] * x, c + column[2] * x
            d, e, f = d + column[3] * x, e + column[4] * x, f + column[5] * x
        # Rows of padding land on the last true row, which is written after them.
        row, last = _PANEL * p, len(out) - 1
        out[min(row + 5, last)], out[min(row + 4, last)] = f, e
        out[min(row + 3, last)], out[min(row + 2, last)] = d, c
        out[min(row + 1, last)], out[row] = b, a


@routine
def add_products(left: Array, right: Array, count: int, out: Array, first: int) -> None:
    """`out[:, first : first + count] += left.T @ right[:, :count]`, in tiles of two by three.

    A tile that overhangs an edge repeats the last row or column, and so writes the same number twice.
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
    """The transposed inverse of `matrix[:, :n]`, by Gauss-Jordan elimination with a pivot for each lane.

    Further columns of `out` become zero. `work` is at least (n, 2 n).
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
