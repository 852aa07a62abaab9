"""The two-body term of the Jastrow exponent: its share of the local energy and of its derivatives.

Both forms, Pade and exponential, have the electron-electron cusp of opposite spins:
Kato, Commun. Pure Appl. Math. 10, 151 (1957), doi:10.1002/cpa.3160100201.
"""

from aiida_vmclagrange.engines.vmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.vmc.simd.algebra import add_to, dot, minus, plus, store, times, vector
from aiida_vmclagrange.engines.vmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.vmc.simd.lanes import Lanes, Vector, exp_minus, sqrt
from aiida_vmclagrange.engines.vmc.wavefunction.terms import ENERGY, LOG, JastrowTerms
from aiida_vmclagrange.engines.vmc.wavefunction.trial import PADE
from aiida_vmclagrange.model.record import Array


@inlined
def _pair_function(form: int, f: float, r: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """v(r) and its first three derivatives."""
    if form == PADE:
        s = 1 / (1 + f * r)
        return 0.5 * r * s, 0.5 * s * s, -f * s * s * s, 3 * f * f * s * s * s * s
    slope = 0.5 * exp_minus(f * r)
    return (0.5 - slope) * (1 / f), slope, -f * slope, f * f * slope


@routine
def pair_sum(boundary: Boundary, form: int, f: float, point: Vector, others: Array, skipped: int) -> Lanes:
    """v between `point` and all `others` (electron, 3) but one."""
    total = 0.0
    for j in range(len(others)):
        if j != skipped:
            x = boundary.displacement(point, vector(others, j))
            total += _pair_function(form, f, sqrt(dot(x, x)))[0]
    return total


@routine
def pair_sum_and_gradients(
    boundary: Boundary, form: int, f: float, point: Vector, others: Array, gradients: Array
) -> Lanes:
    """`pair_sum` over all `others`, and the gradient of each of its terms by `point`."""
    total = 0.0
    for j in range(len(others)):
        x = boundary.displacement(point, vector(others, j))
        r = sqrt(dot(x, x))
        value, slope, _, _ = _pair_function(form, f, r)
        total += value
        store(gradients, j, times(slope / r, x))
    return total


@routine
def by_parameter(boundary: Boundary, form: int, f: float, positions: Array, i: int) -> tuple[Lanes, Vector]:
    """The derivative by ln F of the terms that hold electron i, and its gradient by that electron."""
    total, gradient = 0.0, times(0.0, vector(positions, i))
    for j in range(len(positions)):
        if j != i:
            x = boundary.displacement(vector(positions, i), vector(positions, j))
            r = sqrt(dot(x, x))
            value, slope, curvature, _ = _pair_function(form, f, r)
            total, gradient = total + r * slope - value, plus(gradient, curvature, x)
    return total, gradient


@routine
def forward(
    boundary: Boundary, form: int, f: float, positions: Array, terms: JastrowTerms
) -> tuple[Lanes, Lanes]:
    """Add to the exponents and the gradient; return the Laplacian, and the derivative by ln F."""
    laplacian = by_two_body = 0.0
    for i in range(len(positions)):
        for j in range(i):
            x = boundary.displacement(vector(positions, i), vector(positions, j))
            r = sqrt(dot(x, x))
            value, slope, curvature, _ = _pair_function(form, f, r)
            slope_over_r = slope / r
            terms.exponents[i] += value
            terms.exponents[j] += value
            add_to(terms.gradient, i, slope_over_r, x)
            add_to(terms.gradient, j, -slope_over_r, x)
            laplacian += 2 * curvature + 4 * slope_over_r
            by_two_body += r * slope - value  # both forms are g(F r) / F
    return laplacian, by_two_body


@routine
def backward(
    boundary: Boundary, form: int, f: float, positions: Array, terms: JastrowTerms, by_electrons: Array
) -> None:
    """Add to the energy's gradient, once that of ln Psi is complete."""
    drift, out = by_electrons[LOG], by_electrons[ENERGY]
    for i in range(len(positions)):
        for j in range(i):
            x = boundary.displacement(vector(positions, i), vector(positions, j))
            r = sqrt(dot(x, x))
            _, slope, curvature, third = _pair_function(form, f, r)
            inverse, seed = 1 / r, minus(vector(drift, j), vector(drift, i))
            slope_over_r = slope * inverse
            along = ((curvature - slope_over_r) * inverse * (dot(seed, x) - 2) - third) * inverse
            along += slope_over_r * (terms.bar_exponents[i] + terms.bar_exponents[j])
            for axis in range(3):
                change = along * x[axis] + slope_over_r * seed[axis]
                out[i, axis] += change
                out[j, axis] -= change
