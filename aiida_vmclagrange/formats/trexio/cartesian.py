"""This module expresses Cartesian Gaussians in terms of spherical ones."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from aiida_vmclagrange.model.record import Array

# With these the interpolation in `times_r_squared` errs by no more than its rounding.
_NODES, _HALF_WIDTH = 17, 0.25


def _solid_harmonics(momentum: int, points: Array) -> list[Array]:
    """Return the real solid harmonics S_lm at `points`, of shape (3, n), in TREXIO's order of m."""
    x, y, z = points
    r = np.linalg.norm(points, axis=0)
    values = []
    for m in range(momentum + 1):
        scale = math.sqrt((2 if m else 1) * math.factorial(momentum - m) / math.factorial(momentum + m))
        polar = scale * r ** (momentum - m) * np.polynomial.Legendre.basis(momentum).deriv(m)(z / r)
        azimuthal = (x + 1j * y) ** m
        values += [polar * azimuthal.real, polar * azimuthal.imag][: 2 if m else 1]
    return values


@cache
def spherical_parts(momentum: int) -> list[Array]:
    """Return the expansion of the Cartesian monomials of degree l in real solid harmonics S.

    Entry k has the shape (m, monomials), and holds each monomial's coefficient of `r^2k S_(l-2k),m`. The
    monomials are in alphabetical order. The identity is exact, so a fit at any points finds it.
    """
    x, y, z = points = (p := np.random.default_rng(0).normal(size=(3, 400))) / np.linalg.norm(p, axis=0)
    monomials = [x ** (momentum - n) * y ** (n - k) * z**k for n in range(momentum + 1) for k in range(n + 1)]
    parts = [_solid_harmonics(lower, points) for lower in range(momentum, -1, -2)]
    shares = np.linalg.lstsq(np.vstack(parts).T, np.transpose(monomials), rcond=None)[0]
    return np.split(shares, np.cumsum([len(part) for part in parts[:-1]]))


def times_r_squared(exponents: Array, weights: Array, times: int) -> tuple[Array, Array]:
    """Return the exponents and weights of plain Gaussians that sum to `r^(2 times) sum_k w_k exp(-a_k r^2)`.

    The a_k are `exponents` and the w_k are `weights`. A factor r^2 is minus a derivative by the exponent,
    which Chebyshev interpolation between nearby exponents gives.
    """
    if not times:
        return exponents, weights
    nodes = chebyshev.chebpts1(_NODES)
    cardinals = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    stencil = chebyshev.chebval(0.0, chebyshev.chebder(cardinals, times))
    return (
        np.outer(exponents, 1 + _HALF_WIDTH * nodes).ravel(),
        np.outer(weights / (-_HALF_WIDTH * exponents) ** times, stencil).ravel(),
    )
