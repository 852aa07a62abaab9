"""This module tabulates the real solid harmonics S_lm and their gradients, as sparse recurrences.

The harmonics of angular momentum l start at row `l^2`, in the order m = 0, +1, -1, +2, -2 and so on. They
have Racah's normalisation, so the first four are 1, z, x and y. The recurrence is that of Helgaker, Jorgensen
and Olsen, Molecular Electronic-Structure Theory (Wiley, 2000), doi:10.1002/9781119019572.
"""

import numpy as np

from aiida_vmclagrange.model.record import Array

MAX_MOMENTUM = 6
_X, _Y, _Z, _R2 = range(4)


def _row(momentum: int, m: int) -> int:
    return momentum**2 + (2 * m - 1 if m > 0 else -2 * m)


def _recurrence() -> tuple[Array, Array]:
    """Return the weights (row, term) and the sources (row, term, [factor, earlier row]) of the recurrence.

    Each row is a sum of two terms, and a term is a weight times x, y, z or r^2 times an earlier row.
    """
    terms = np.zeros(((MAX_MOMENTUM + 1) ** 2, 2, 3))
    for n in range(MAX_MOMENTUM):
        top = np.sqrt((2 * n + 1) / (2 * n + 2)) if n else 1.0
        cosine, sine, other = _row(n, n), _row(n, -n), top if n else 0.0
        terms[_row(n + 1, n + 1)] = (top, _X, cosine), (-other, _Y, sine)
        terms[_row(n + 1, -n - 1)] = (top, _Y, cosine), (other, _X, sine)
        for m in range(-n, n + 1):
            scale = 1 / np.sqrt((n + m + 1) * (n - m + 1))
            terms[_row(n + 1, m), 0] = (2 * n + 1) * scale, _Z, _row(n, m)
            if abs(m) < n:
                terms[_row(n + 1, m), 1] = -np.sqrt((n + m) * (n - m)) * scale, _R2, _row(n - 1, m)
    return terms[..., 0].copy(), terms[..., 1:].astype(np.uint32)


RECURRENCE_WEIGHTS, RECURRENCE_SOURCES = _recurrence()


def solid_harmonics(points: Array) -> Array:
    """Return all harmonics up to `MAX_MOMENTUM` as (row, n), at `points` (3, n) that may be complex."""
    factors = np.vstack([points, (points**2).sum(axis=0)])
    values = np.ones((len(RECURRENCE_WEIGHTS), points.shape[1]), dtype=points.dtype)
    for row in range(1, len(values)):
        factor, source = RECURRENCE_SOURCES[row].T
        values[row] = RECURRENCE_WEIGHTS[row] @ (factors[factor] * values[source])
    return values


def _gradients() -> tuple[Array, Array]:
    """Return the weights and the source rows of the harmonics' gradients, both as (row, axis, term).

    A derivative of a harmonic is a sum of at most two harmonics of the next lower l. An exact fit to
    complex-step derivatives finds them.
    """
    points = np.random.default_rng(0).normal(size=(3, 100))
    values = solid_harmonics(points)
    weights, sources = np.zeros((len(values), 3, 2)), np.zeros((len(values), 3, 2), dtype=np.uint32)
    for axis in range(3):
        slopes = solid_harmonics(points + 1e-30j * np.eye(3)[:, [axis]]).imag * 1e30
        for row in range(1, len(values)):
            momentum = int(np.sqrt(row))
            lower = np.arange((momentum - 1) ** 2, momentum**2)
            fit = np.linalg.lstsq(values[lower].T, slopes[row], rcond=None)[0]
            used = np.flatnonzero(np.abs(fit) > 1e-8)
            weights[row, axis, : len(used)], sources[row, axis, : len(used)] = fit[used], lower[used]
    return weights, sources


GRADIENT_WEIGHTS, GRADIENT_SOURCES = _gradients()
# The gradients (row, 3) of the s and p harmonics are constants.
CONSTANT_SLOPES = GRADIENT_WEIGHTS[:4, :, 0]
