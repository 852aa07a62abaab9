"""This module sums s, p and d Gaussians of one exponent a over many displacements y, as lattice sums need.

With `w = exp(-a y^2)`, each sum and each of its derivatives is a combination of *moments*: sums over y of the
ten `MONOMIALS` times some weight. The moments stay in registers, so this is several times faster than
`gaussians`. A polynomial is an array of the monomials' coefficients.

The routines are those of `gaussians`, summed over the displacements, and they add to their output arrays.
They share these arguments:

    terms       the functions that have this exponent, a `Terms`
    points      the displacements (displacement, 4), each as its three components and its squared length
    work        a `Scratch`
    out         the values (function,) of the whole basis
    strain_derivatives   a derivative by the six Voigt strains, which gains the symmetric outer product of
                each displacement with the gradient there
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.basis.harmonics import solid_harmonics
from aiida_vmclagrange.engines.qmc.simd import lanes
from aiida_vmclagrange.engines.qmc.simd.algebra import add_outer, clear, dot, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Precision, Vector, exp_minus
from aiida_vmclagrange.model.record import Array

HIGHEST_MOMENTUM = 2
# Each row has a monomial's powers of x, y and z. Those of the second degree are in Voigt's order.
MONOMIALS = np.array(
    [
        [0, 0, 0],
        [1, 0, 0],
        [0, 1, 0],
        [0, 0, 1],
        [2, 0, 0],
        [0, 2, 0],
        [0, 0, 2],
        [0, 1, 1],
        [1, 0, 1],
        [1, 1, 0],
    ]
)
_DEGREES = MONOMIALS.sum(axis=1)
# For each monomial and axis, this is the monomial of which the derivative is a multiple.
_LOWERED = ((MONOMIALS[:, None] - np.eye(3))[:, :, None] == MONOMIALS).all(axis=3).argmax(axis=2)


def _harmonic_polynomials() -> Array:
    points = np.random.default_rng(0).normal(size=(30, 3))
    values = (points[:, None] ** MONOMIALS).prod(axis=2)
    fit = np.linalg.lstsq(values, solid_harmonics(points.T)[: (HIGHEST_MOMENTUM + 1) ** 2].T, rcond=None)[0].T
    return fit * (np.abs(fit) > 1e-8)


# Each row is one of the s, p and d solid harmonics, as a polynomial.
HARMONICS = _harmonic_polynomials()


class Terms(NamedTuple):
    """`Terms` holds the primitives of one exponent on one atom, as terms `weight * monomial * w`.

    Attributes:
        exponent: The exponent a, in 1/bohr^2.
        places: For each term, the index of the function that it adds to and that of its monomial.
        weights: The weight of each term.
        is_spherical: Whether all terms belong to s functions, which need fewer moments.
    """

    exponent: float
    places: Array
    weights: Array
    is_spherical: bool


class Scratch(NamedTuple):
    """A `Scratch` is the working memory of this module's routines.

    Attributes:
        weights: Four sets of weights, with shape (4, displacement).
        moments: Five sets of moments, with shape (5, monomial).
        polynomials: Two polynomials, with shape (2, monomial).
    """

    weights: Array
    moments: Array
    polynomials: Array


def scratch_for(precision: Precision, points: int) -> Scratch:
    """Return working memory in `precision` for sums over at most `points` displacements."""
    shapes = (4, points), (5, len(MONOMIALS)), (2, len(MONOMIALS))
    return Scratch(*(lanes.empty(precision, *shape) for shape in shapes))


@inlined
def _take_moments(points: Array, weights: Array, out: Array) -> None:
    """Fill `out` with the sum over the displacements of `weights` times each monomial."""
    m = mx = my = mz = xx = yy = zz = yz = xz = xy = 0.0
    for index in range(len(points)):
        w, (x, y, z) = weights[index], vector(points, index)
        wx, wy, wz = w * x, w * y, w * z
        m, mx, my, mz = m + w, mx + wx, my + wy, mz + wz
        xx, yy, zz = xx + wx * x, yy + wy * y, zz + wz * z
        yz, xz, xy = yz + wy * z, xz + wx * z, xy + wx * y
    out[0], out[1], out[2], out[3], out[4] = m, mx, my, mz, xx
    out[5], out[6], out[7], out[8], out[9] = yy, zz, yz, xz, xy


@inlined
def _fill_gaussians(exponent: float, points: Array, out: Array) -> Lanes:
    """Fill `out` with w at each displacement, and return the sum of these values."""
    total = 0.0
    for index in range(len(points)):
        out[index] = w = exp_minus(exponent * points[index, 3])
        total += w
    return total


@inlined
def _add_terms(terms: Terms, moments: Array, out: Array) -> None:
    for term in range(len(terms.weights)):
        out[terms.places[term, 0]] += terms.weights[term] * moments[terms.places[term, 1]]


@inlined
def _contract(terms: Terms, seeds: Array, polynomial: Array) -> None:
    """Fill `polynomial` with the P for which `P w` is the terms' share of `seeds . values`."""
    clear(polynomial)
    for term in range(len(terms.weights)):
        polynomial[terms.places[term, 1]] += terms.weights[term] * seeds[terms.places[term, 0]]


@inlined
def _times_polynomial(p: Array, points: Array, weights: Array, out: Array) -> None:
    c, px, py, pz, xx, yy, zz, yz, xz, xy = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9]
    for index in range(len(points)):
        x, y, z = vector(points, index)
        value = c + x * (px + xx * x + xy * y + xz * z) + y * (py + yy * y + yz * z) + z * (pz + zz * z)
        out[index] = value * weights[index]


@inlined
def _slope(p: Array, constant: Lanes, x: Vector) -> Vector:
    """Return the gradient of the polynomial `p` at `x`, with its constant part multiplied by `constant`."""
    return (
        constant * p[1] + 2 * p[4] * x[0] + p[9] * x[1] + p[8] * x[2],
        constant * p[2] + p[9] * x[0] + 2 * p[5] * x[1] + p[7] * x[2],
        constant * p[3] + p[8] * x[0] + p[7] * x[1] + 2 * p[6] * x[2],
    )


@inlined
def _sum_slopes(p: Array, m: Array, strain_derivatives: Array) -> Vector:
    """Return the sum of a weight times `grad p`, from the weight's moments `m`, and add to `strain_derivatives`."""
    x = _slope(p, m[1], (m[4], m[9], m[8]))
    y = _slope(p, m[2], (m[9], m[5], m[7]))
    z = _slope(p, m[3], (m[8], m[7], m[6]))
    for index, value in enumerate(
        (x[0], y[1], z[2], 0.5 * (y[2] + z[1]), 0.5 * (x[2] + z[0]), 0.5 * (x[1] + y[0]))
    ):
        strain_derivatives[index] += value
    return _slope(p, m[0], (m[1], m[2], m[3]))


@inlined
def _sum_outward(scale: float, m: Array, strain_derivatives: Array) -> Vector:
    """Return the sum of a weight times `scale * y`, from the weight's moments `m`, and add to `strain_derivatives`."""
    for index in range(6):
        strain_derivatives[index] += scale * m[4 + index]
    return times(scale, (m[1], m[2], m[3]))


@inlined
def add_values(terms: Terms, points: Array, work: Scratch, out: Array) -> None:
    """Add the terms' values, summed over `points`, to `out`."""
    work.moments[0, 0] = _fill_gaussians(terms.exponent, points, work.weights[0])
    if not terms.is_spherical:
        _take_moments(points, work.weights[0], work.moments[0])
    _add_terms(terms, work.moments[0], out)


@inlined
def add_derivatives(
    terms: Terms, points: Array, work: Scratch, out: Array, gradients: Array, laplacians: Array
) -> None:
    """Add the terms' summed values to `out`, and likewise to `gradients` (function, 3) and `laplacians`."""
    a, weights, moments = terms.exponent, work.weights, work.moments
    _fill_gaussians(a, points, weights[0])
    _take_moments(points, weights[0], moments[4])
    if terms.is_spherical:
        for axis in range(3):
            moments[axis, 0] = moments[4, 1 + axis]
        moments[3, 0] = moments[4, 4] + moments[4, 5] + moments[4, 6]
    else:
        for factor in range(4):
            for index in range(len(points)):
                weights[1, index] = weights[0, index] * points[index, factor]
            _take_moments(points, weights[1], moments[factor])
    for term in range(len(terms.weights)):
        function, k, weight = terms.places[term, 0], terms.places[term, 1], terms.weights[term]
        out[function] += weight * moments[4, k]
        # A harmonic's own Laplacian is zero.
        laplacians[function] += (
            weight * 2 * a * (2 * a * moments[3, k] - (2 * _DEGREES[k] + 3) * moments[4, k])
        )
        for axis in range(3):
            slope = MONOMIALS[k, axis] * moments[4, _LOWERED[k, axis]] - 2 * a * moments[axis, k]
            gradients[function, axis] += weight * slope


@inlined
def _seeded_gradient(
    terms: Terms, points: Array, work: Scratch, seeds: Array, strain_derivatives: Array
) -> Vector:
    """Return the gradient of the sum of `P w`, which is the terms' share of `seeds . values`.

    It leaves P as the first polynomial of `work`, and w and `P w` as its first two weights and moments.
    """
    weights, moments, p = work.weights, work.moments, work.polynomials[0]
    _contract(terms, seeds, p)
    _fill_gaussians(terms.exponent, points, weights[0])
    _take_moments(points, weights[0], moments[0])
    if terms.is_spherical:
        for index in range(len(points)):
            weights[1, index] = p[0] * weights[0, index]
        for k in range(len(p)):
            moments[1, k] = p[0] * moments[0, k]
        return _sum_outward(-2 * terms.exponent, moments[1], strain_derivatives)
    _times_polynomial(p, points, weights[0], weights[1])
    _take_moments(points, weights[1], moments[1])
    return plus(
        _sum_slopes(p, moments[0], strain_derivatives),
        1.0,
        _sum_outward(-2 * terms.exponent, moments[1], strain_derivatives),
    )


@inlined
def add_values_and_gradient(
    terms: Terms, points: Array, work: Scratch, seeds: Array, out: Array, strain_derivatives: Array
) -> Vector:
    """Add the terms' values to `out`, and return the gradient of their share of `seeds . values`.

    That share's derivative by strain is added to `strain_derivatives` (6,).
    """
    gradient = _seeded_gradient(terms, points, work, seeds, strain_derivatives)
    _add_terms(terms, work.moments[0], out)
    return gradient


@inlined
def pull_back(
    terms: Terms,
    points: Array,
    work: Scratch,
    seeds: Array,
    along: Vector,
    adjoints: Array,
    strain_derivatives: Array,
) -> tuple[Vector, Vector]:
    """Return the gradients of the two sums F and G of `gaussians.pull_back`, summed over `points`.

    Their derivatives by strain are added to `strain_derivatives` (2, 6). F is the sum of `P w`. G is the sum of
    `(K + u P) w`, with a quadratic polynomial K and `u = -2 a (along . y + a y^2)`.
    """
    a, weights, moments = terms.exponent, work.weights, work.moments
    p, k = work.polynomials[0], work.polynomials[1]
    plain = _seeded_gradient(terms, points, work, seeds, strain_derivatives[0])
    _contract(terms, adjoints, k)
    k[0] += dot(along, (p[1], p[2], p[3]))
    ahead = _slope(p, 0.0, along)
    for axis in range(3):
        k[1 + axis] += ahead[axis]
    for index in range(len(k)):
        k[index] += a * (2 * _DEGREES[index] + 3) * p[index]
    _times_polynomial(k, points, weights[0], weights[3])
    for index in range(len(points)):
        u = -2 * a * (dot(along, vector(points, index)) + a * points[index, 3])
        weights[2, index] = u * weights[0, index]
        weights[3, index] += u * weights[1, index]
    _take_moments(points, weights[3], moments[3])
    kinetic = plus(
        _sum_slopes(k, moments[0], strain_derivatives[1]),
        1.0,
        _sum_outward(-2 * a, moments[3], strain_derivatives[1]),
    )
    # The remaining terms are P times the gradient of u, and u times the gradient of P.
    kinetic = plus(kinetic, 1.0, _sum_outward(-4 * a * a, moments[1], strain_derivatives[1]))
    kinetic = plus(kinetic, -2 * a * moments[1, 0], along)
    add_outer(strain_derivatives[1], times(-2 * a, along), (moments[1, 1], moments[1, 2], moments[1, 3]))
    if not terms.is_spherical:
        _take_moments(points, weights[2], moments[2])
        kinetic = plus(kinetic, 1.0, _sum_slopes(p, moments[2], strain_derivatives[1]))
    return plain, kinetic
