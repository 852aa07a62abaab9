"""This module evaluates the two-body term of the Jastrow exponent, and its derivatives.

The term is `u(r) = v(s(r))` for each pair of electrons, where s is the boundary's `effective_distance` of their
distance. Its two forms are Pade's, `v = s / (2 + 2 F s)`, and the exponential, `v = (1 - exp(-F s)) / (2 F)`.
Both have the electron-electron cusp of opposite spins:
Kato, Commun. Pure Appl. Math. 10, 151 (1957), doi:10.1002/cpa.3160100201.

The derivatives of ln Psi by F and by a strain leave out that of the plateau, which is the same for every
sample.
"""

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import (
    add_outer,
    add_to,
    clear,
    dot,
    minus,
    plus,
    store,
    times,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, exp_minus, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import ENERGY, LOG, Gradients
from aiida_vmclagrange.engines.qmc.wavefunction.trial import PADE, JastrowTerms, PairFunction
from aiida_vmclagrange.model.record import Array


@inlined
def _v_and_derivatives(pair: PairFunction, s: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return v(s) and its first three derivatives."""
    f = pair.f
    if pair.form == PADE:
        t = 1 / (1 + f * s)
        return 0.5 * s * t, 0.5 * t * t, -f * t * t * t, 3 * f * f * t * t * t * t
    slope = 0.5 * exp_minus(f * s)
    return (0.5 - slope) * (1 / f), slope, -f * slope, f * f * slope


@inlined
def _u_and_derivatives(boundary: Boundary, pair: PairFunction, r: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return u(r) and its first three derivatives."""
    s, s1, s2, s3 = boundary.effective_distance(r)
    v, v1, v2, v3 = _v_and_derivatives(pair, s)
    return v - pair.plateau, v1 * s1, v2 * s1 * s1 + v1 * s2, (v3 * s1 * s1 + 3 * v2 * s2) * s1 + v1 * s3


@inlined
def _f_derivatives(boundary: Boundary, pair: PairFunction, r: Lanes) -> tuple[Lanes, Lanes]:
    """Return du/d ln F and its derivative by r. This uses that both forms are a function of F s, over F."""
    s, s1, _, _ = boundary.effective_distance(r)
    v, v1, v2, _ = _v_and_derivatives(pair, s)
    return s * v1 - v, s * v2 * s1


@inlined
def _range_derivatives(boundary: Boundary, pair: PairFunction, r: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return du/d ln R, with R the range of `effective_distance`, and its first two derivatives by r."""
    s, s1, s2, s3 = boundary.effective_distance(r)
    _, v1, v2, v3 = _v_and_derivatives(pair, s)
    rise, rise1, rise2 = s - r * s1, -r * s2, -s2 - r * s3
    curvature = v3 * s1 * s1 * rise + v2 * (s2 * rise + 2 * s1 * rise1) + v1 * rise2
    return v1 * rise, v2 * s1 * rise + v1 * rise1, curvature


@inlined
def _add_strain(strain: Array, gradient: Vector, x: Vector, range_derivative: Lanes) -> None:
    add_outer(strain, gradient, x)
    for axis in range(3):
        strain[axis] += range_derivative * (1 / 3)


@routine
def pair_sum(boundary: Boundary, pair: PairFunction, point: Vector, others: Array, skipped: int) -> Lanes:
    """Return the sum of u between `point` and all `others` (electron, 3), but for the index `skipped`."""
    total, images = 0.0, boundary.pair_images()
    for j in range(len(others)):
        if j != skipped:
            nearest = boundary.displacement(point, vector(others, j))
            for image in range(images):
                x = boundary.image(nearest, image)
                total += _u_and_derivatives(boundary, pair, sqrt(dot(x, x)))[0]
    return total


@routine
def pair_sum_and_drift(
    boundary: Boundary, pair: PairFunction, point: Vector, others: Array, skipped: int
) -> tuple[Lanes, Vector]:
    """Return what `pair_sum` does, and its gradient by `point`."""
    total, gradient, images = 0.0, times(0.0, point), boundary.pair_images()
    for j in range(len(others)):
        if j != skipped:
            nearest = boundary.displacement(point, vector(others, j))
            for image in range(images):
                x = boundary.image(nearest, image)
                r = sqrt(dot(x, x))
                value, slope, _, _ = _u_and_derivatives(boundary, pair, r)
                total, gradient = total + value, plus(gradient, slope / r, x)
    return total, gradient


@routine
def pair_sum_and_gradients(
    boundary: Boundary, pair: PairFunction, point: Vector, others: Array, gradients: Array, strain: Array
) -> Lanes:
    """Return the sum of u between `point` and all `others` (electron, 3).

    It puts the gradient of each term by `point` into `gradients` (electron, 3). In a cell it also puts the
    derivative of the sum by a strain into `strain` (6,).
    """
    total, images = 0.0, boundary.pair_images()
    if boundary.has_strain():
        clear(strain)
    for j in range(len(others)):
        nearest = boundary.displacement(point, vector(others, j))
        for image in range(images):
            x = boundary.image(nearest, image)
            r = sqrt(dot(x, x))
            value, slope, _, _ = _u_and_derivatives(boundary, pair, r)
            total, gradient = total + value, times(slope / r, x)
            if boundary.has_strain():
                _add_strain(strain, gradient, x, _range_derivatives(boundary, pair, r)[0])
            store(gradients, j, plus(gradient, 1.0, vector(gradients, j)) if image else gradient)
    return total


@routine
def parameter_derivatives(
    boundary: Boundary, pair: PairFunction, positions: Array, i: int
) -> tuple[Lanes, Vector]:
    """Return the derivative by ln F of the terms in which electron i appears, and its gradient by r_i."""
    total, gradient, images = 0.0, times(0.0, vector(positions, i)), boundary.pair_images()
    for j in range(len(positions)):
        if j != i:
            nearest = boundary.displacement(vector(positions, i), vector(positions, j))
            for image in range(images):
                x = boundary.image(nearest, image)
                r = sqrt(dot(x, x))
                value, slope = _f_derivatives(boundary, pair, r)
                total, gradient = total + value, plus(gradient, slope / r, x)
    return total, gradient


@routine
def forward(
    boundary: Boundary, pair: PairFunction, positions: Array, terms: JastrowTerms
) -> tuple[Lanes, Lanes]:
    """Return the two-body term's Laplacian, summed over the electrons, and the term's derivative by ln F.

    It also adds to the `exponents` and the `gradient` of `terms`.
    """
    laplacian, two_body_derivative, images = 0.0, 0.0, boundary.pair_images()
    for i in range(len(positions)):
        for j in range(i):
            nearest = boundary.displacement(vector(positions, i), vector(positions, j))
            for image in range(images):
                x = boundary.image(nearest, image)
                r = sqrt(dot(x, x))
                value, slope, curvature, _ = _u_and_derivatives(boundary, pair, r)
                slope_over_r = slope / r
                laplacian += 2 * curvature + 4 * slope_over_r
                two_body_derivative += _f_derivatives(boundary, pair, r)[0]
                terms.exponents[i] += value
                terms.exponents[j] += value
                add_to(terms.gradient, i, slope_over_r, x)
                add_to(terms.gradient, j, -slope_over_r, x)
    return laplacian, two_body_derivative


@routine
def backward(
    boundary: Boundary, pair: PairFunction, positions: Array, terms: JastrowTerms, gradients: Gradients
) -> None:
    """Add to `gradients` those of the local energy through this term, and that of ln Psi by a strain.

    The gradient of ln Psi by the electrons must be complete, and the nonlocal ECP must have added its
    adjoints.
    """
    drift, out, images = gradients.electrons[LOG], gradients.electrons[ENERGY], boundary.pair_images()
    for i in range(len(positions)):
        for j in range(i):
            nearest = boundary.displacement(vector(positions, i), vector(positions, j))
            seed = minus(vector(drift, j), vector(drift, i))
            bar_value = terms.bar_exponents[i] + terms.bar_exponents[j]
            for image in range(images):
                x = boundary.image(nearest, image)
                r = sqrt(dot(x, x))
                _, slope, curvature, third = _u_and_derivatives(boundary, pair, r)
                inverse = 1 / r
                slope_over_r, bar_slope = slope * inverse, (dot(seed, x) - 2) * inverse
                along = ((curvature - slope_over_r) * bar_slope - third) * inverse + slope_over_r * bar_value
                gradient = plus(times(along, x), slope_over_r, seed)
                if boundary.has_strain():
                    w, w1, w2 = _range_derivatives(boundary, pair, r)
                    _add_strain(gradients.strain[LOG], times(slope_over_r, x), x, w)
                    _add_strain(gradients.strain[ENERGY], gradient, x, w * bar_value + w1 * bar_slope - w2)
                add_to(out, i, 1.0, gradient)
                add_to(out, j, -1.0, gradient)
