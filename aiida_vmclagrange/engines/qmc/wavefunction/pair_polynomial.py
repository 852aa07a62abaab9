"""This module adds the pair polynomial of all electrons to the local energy, and differentiates that share.

`jastrow_tables.py` defines the polynomial. An electron's *moments* are the sums of `y^n` over its partners of
one relative spin, and the gradients of those sums. The polynomial's part of J is the sum over all electrons
of their coefficients C times their moments.
"""

from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, LOG, Gradients
from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import add_to, clear, dot, minus, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction import profiles
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import LIKE, UNLIKE, PairPolynomial
from aiida_vmclagrange.engines.qmc.wavefunction.pair_sums import add_strain
from aiida_vmclagrange.engines.qmc.wavefunction.pair_variable import by_range, product, variable
from aiida_vmclagrange.engines.qmc.wavefunction.profiles import GRADIENT, LAPLACIAN, VALUE
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTerms
from aiida_vmclagrange.model.record import Array


@inlined
def relative_spin(pair: PairPolynomial, i: int, j: int) -> int:
    """Return `LIKE` or `UNLIKE` for the electrons i and j."""
    return LIKE if (i < pair.ups) == (j < pair.ups) else UNLIKE


@inlined
def _gradient_of(values: Array, spin: int, i: int, n: int) -> Vector:
    return values[GRADIENT, spin, i, n], values[GRADIENT + 1, spin, i, n], values[GRADIENT + 2, spin, i, n]


@routine
def _add_pair(
    boundary: Boundary, pair: PairPolynomial, x: Vector, i: int, j: int, terms: JastrowTerms
) -> Lanes:
    """Add one image of one pair to the `terms`, and return its Laplacian at fixed coefficients."""
    r, spin, moments = sqrt(dot(x, x)), relative_spin(pair, i, j), terms.moments
    power = y = variable(boundary, pair, r)
    direction, value, slope, curvature = times(1 / r, x), 0.0, 0.0, 0.0
    for n in range(moments.shape[3]):
        both = terms.pair_coefficients[VALUE, spin, i, n] + terms.pair_coefficients[VALUE, spin, j, n]
        value, slope, curvature = (
            value + both * power[0],
            slope + both * power[1],
            curvature + both * power[2],
        )
        moments[VALUE, spin, i, n] += power[0]
        moments[VALUE, spin, j, n] += power[0]
        for axis in range(3):
            moments[GRADIENT + axis, spin, i, n] += power[1] * direction[axis]
            moments[GRADIENT + axis, spin, j, n] -= power[1] * direction[axis]
        power = product(power, y)
    terms.exponents[i] += value
    terms.exponents[j] += value
    add_to(terms.gradient, i, slope, direction)
    add_to(terms.gradient, j, -slope, direction)
    return 2 * curvature + 4 * slope / r


@routine
def forward(boundary: Boundary, pair: PairPolynomial, positions: Array, terms: JastrowTerms) -> Lanes:
    """Return the polynomial's Laplacian at the `positions` (electron, 3), summed over the electrons.

    It adds to the `exponents` and the `gradient` of `terms`, and fills their coefficients and moments.
    """
    coefficients, moments = terms.pair_coefficients, terms.moments
    clear(coefficients)
    clear(moments)
    laplacian, images = 0.0, boundary.pair_images()
    for i in range(len(positions)):
        profiles.derivatives(boundary, pair, vector(positions, i), coefficients, i)
        for j in range(i):
            nearest = boundary.displacement(vector(positions, i), vector(positions, j))
            for image in range(images):
                laplacian += _add_pair(boundary, pair, boundary.image(nearest, image), i, j, terms)
    for i in range(len(positions)):
        for spin in range(2):
            for n in range(moments.shape[3]):
                moment, gradient = moments[VALUE, spin, i, n], _gradient_of(coefficients, spin, i, n)
                add_to(terms.gradient, i, moment, gradient)
                laplacian += moment * coefficients[LAPLACIAN, spin, i, n]
                laplacian += 2 * dot(gradient, _gradient_of(moments, spin, i, n))
    return laplacian


@inlined
def _start_backward(terms: JastrowTerms, drift: Array) -> None:
    """Fill the adjoints of the coefficients' derivatives, and replace each Laplacian by its kinetic term.

    That term is `-(laplacian C / 2 + drift . grad C)`, which is how C enters the energy beside its moment.
    """
    coefficients, bar, moments = terms.pair_coefficients, terms.bar_pair_coefficients, terms.moments
    for spin in range(2):
        for i in range(len(drift)):
            for n in range(moments.shape[3]):
                moment, along = moments[VALUE, spin, i, n], _gradient_of(coefficients, spin, i, n)
                bar[LAPLACIAN, spin, i, n] = -0.5 * moment
                for axis in range(3):
                    bar[GRADIENT + axis, spin, i, n] = (
                        -moment * drift[i, axis] - moments[GRADIENT + axis, spin, i, n]
                    )
                kinetic = 0.5 * coefficients[LAPLACIAN, spin, i, n] + dot(vector(drift, i), along)
                coefficients[LAPLACIAN, spin, i, n] = -kinetic


@routine
def _pull_back_pair(
    boundary: Boundary, pair: PairPolynomial, x: Vector, i: int, j: int, terms: JastrowTerms, out: Gradients
) -> None:
    """Add the derivatives through one image of one pair, whose energy is `sum_n (a p + b p' - c p'')`.

    Here p is `y^n`, c the sum of the two electrons' coefficients, and a and b follow from the Laplacian.
    """
    r, spin, coefficients = sqrt(dot(x, x)), relative_spin(pair, i, j), terms.pair_coefficients
    inverse, seed = 1 / r, minus(vector(out.electrons[LOG], j), vector(out.electrons[LOG], i))
    bar_value, bar_slope = terms.bar_exponents[i] + terms.bar_exponents[j], (dot(seed, x) - 2) * inverse
    power = y = variable(boundary, pair, r)
    stretched, across = by_range(boundary, pair, r), times(0.0, x)
    outward = slope = log_range = energy_range = 0.0
    for n in range(coefficients.shape[3]):
        c = coefficients[VALUE, spin, i, n] + coefficients[VALUE, spin, j, n]
        a = bar_value * c + coefficients[LAPLACIAN, spin, i, n] + coefficients[LAPLACIAN, spin, j, n]
        apart = minus(_gradient_of(coefficients, spin, i, n), _gradient_of(coefficients, spin, j, n))
        b = c * bar_slope - dot(apart, x) * inverse
        outward += a * power[1] + b * (power[2] - power[1] * inverse) - c * power[3]
        slope, across = slope + c * power[1], plus(across, power[1], apart)
        adjoint = bar_value * power[0] + bar_slope * power[1] - power[2]
        terms.bar_pair_coefficients[VALUE, spin, i, n] += adjoint
        terms.bar_pair_coefficients[VALUE, spin, j, n] += adjoint
        if boundary.has_strain():
            rise = (n + 1) * stretched[0] - (n == 0) * pair.limit_slope
            log_range += c * rise
            energy_range += a * rise + (n + 1) * (b * stretched[1] - c * stretched[2])
        power, stretched = product(power, y), product(stretched, y)
    gradient = times(inverse, plus(minus(times(slope, seed), across), outward, x))
    add_to(out.electrons[ENERGY], i, 1.0, gradient)
    add_to(out.electrons[ENERGY], j, -1.0, gradient)
    if boundary.has_strain():
        add_strain(out.strain[LOG], times(slope * inverse, x), x, log_range)
        add_strain(out.strain[ENERGY], gradient, x, energy_range)


@routine
def backward(
    boundary: Boundary, pair: PairPolynomial, positions: Array, terms: JastrowTerms, gradients: Gradients
) -> None:
    """Add to `gradients` those of the local energy through the polynomial, and those of ln Psi that remain.

    The gradient of ln Psi by the electrons must be complete, and the nonlocal ECP must have added its
    adjoints.
    """
    _start_backward(terms, gradients.electrons[LOG])
    images, nuclei, strain = boundary.pair_images(), gradients.nuclei, gradients.strain
    for i in range(len(positions)):
        for j in range(i):
            nearest = boundary.displacement(vector(positions, i), vector(positions, j))
            for image in range(images):
                _pull_back_pair(boundary, pair, boundary.image(nearest, image), i, j, terms, gradients)
    for i in range(len(positions)):
        point, bar = vector(positions, i), terms.bar_pair_coefficients
        profiles.gradient(boundary, pair, point, terms.moments[VALUE], i, nuclei[LOG], strain[LOG])
        gradient = profiles.pull_back(boundary, pair, point, bar, i, nuclei[ENERGY], strain[ENERGY])
        add_to(gradients.electrons[ENERGY], i, 1.0, gradient)
