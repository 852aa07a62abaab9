"""This module sums the pair polynomial over the partners of one electron that goes to another point.

The routines share these arguments:

    point       where the electron goes
    partners    all electrons, and which of them is the one that goes
    own         its coefficients C at `point`, and room for its *moments*, as (2, spin, 1, n)

A moment is the sum of `y^n` over the partners of one relative spin.
"""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.boundary.protocol import BasisWork, Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import add_outer, add_to, clear, dot, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction import profiles
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import LIKE, PairPolynomial
from aiida_vmclagrange.engines.qmc.wavefunction.pair_variable import by_range, variable
from aiida_vmclagrange.model.record import Array

_COEFFICIENTS, _MOMENTS = 0, 1


class Partners(NamedTuple):
    """`Partners` holds all electrons, for the sums of the one that has the index `i`.

    Attributes:
        positions: Their positions (electron, 3).
        coefficients: Their coefficients C, as (spin, electron, n).
        ups: The number of those that have the first spin.
        i: The index of the electron that goes.
    """

    positions: Array
    coefficients: Array
    ups: int
    i: int


@inlined
def with_spin(partners: Partners, spin: int) -> range:
    """Return the indices of the electrons that have this spin relative to the one that goes."""
    is_first = (partners.i < partners.ups) == (spin == LIKE)
    return range(0 if is_first else partners.ups, partners.ups if is_first else len(partners.positions))


@inlined
def add_strain(strain: Array, gradient: Vector, x: Vector, range_derivative: Lanes) -> None:
    """Add one pair's derivative by a strain, given those by its displacement x and by ln R."""
    add_outer(strain, gradient, x)
    for axis in range(3):
        strain[axis] += range_derivative * (1 / 3)


@routine
def pair_sum(
    boundary: Boundary, pair: PairPolynomial, point: Vector, partners: Partners, own: Array
) -> Lanes:
    """Return the sum of the pair polynomial, and put the electron's coefficients into `own`."""
    profiles.values(boundary, pair, point, own[_COEFFICIENTS], 0)
    total, images = 0.0, boundary.pair_images()
    for spin in range(2):
        ours = own[_COEFFICIENTS, spin, 0]
        for j in with_spin(partners, spin):
            if j != partners.i:
                nearest, theirs = (
                    boundary.displacement(point, vector(partners.positions, j)),
                    partners.coefficients[spin, j],
                )
                for image in range(images):
                    x = boundary.image(nearest, image)
                    y, value = variable(boundary, pair, sqrt(dot(x, x)))[0], 0.0
                    for n in range(len(ours) - 1, -1, -1):
                        value = value * y + (ours[n] + theirs[n])
                    total += value * y
    return total


@inlined
def _value_and_slope(ours: Array, theirs: Array, y: Lanes) -> tuple[Lanes, Lanes]:
    """Return one pair's polynomial and its derivative by y."""
    value = slope = 0.0
    for n in range(len(ours) - 1, -1, -1):
        slope, value = slope * y + value, value * y + (ours[n] + theirs[n])
    return value * y, slope * y + value


@inlined
def _add_powers(moments: Array, scale: Lanes, y: Lanes) -> None:
    for n in range(len(moments)):
        scale *= y
        moments[n] += scale


@routine
def pair_sum_and_drift(
    boundary: Boundary, pair: PairPolynomial, point: Vector, partners: Partners, own: Array, work: BasisWork
) -> tuple[Lanes, Vector]:
    """Return what `pair_sum` does, and its gradient by `point`."""
    profiles.values(boundary, pair, point, own[_COEFFICIENTS], 0)
    clear(own[_MOMENTS])
    total, gradient, images = 0.0, times(0.0, point), boundary.pair_images()
    for spin in range(2):
        for j in with_spin(partners, spin):
            if j != partners.i:
                nearest = boundary.displacement(point, vector(partners.positions, j))
                for image in range(images):
                    x = boundary.image(nearest, image)
                    r = sqrt(dot(x, x))
                    y, y1, _, _ = variable(boundary, pair, r)
                    value, slope = _value_and_slope(
                        own[_COEFFICIENTS, spin, 0], partners.coefficients[spin, j], y
                    )
                    _add_powers(own[_MOMENTS, spin, 0], 1.0, y)
                    total, gradient = total + value, plus(gradient, slope * y1 / r, x)
    unused = work.atom_gradients[1], work.strain_gradient
    return total, plus(gradient, 1.0, profiles.gradient(boundary, pair, point, own[_MOMENTS], 0, *unused))


@routine
def pull_back(
    boundary: Boundary,
    pair: PairPolynomial,
    point: Vector,
    partners: Partners,
    own: Array,
    scale: Lanes,
    bar_partners: Partners,
    nuclei: Array,
    strain: Array,
) -> Vector:
    """Return the gradient by `point` of `scale` times the `pair_sum` that was called last.

    It adds the derivatives by the partners' positions and coefficients to `bar_partners`, those by the nuclei
    to `nuclei` (atom, 3), and those by a strain to `strain` (6,).
    """
    clear(own[_MOMENTS])
    total, images = times(0.0, point), boundary.pair_images()
    for spin in range(2):
        ours = own[_COEFFICIENTS, spin, 0]
        for j in with_spin(partners, spin):
            if j != partners.i:
                nearest, theirs = (
                    boundary.displacement(point, vector(partners.positions, j)),
                    partners.coefficients[spin, j],
                )
                for image in range(images):
                    x = boundary.image(nearest, image)
                    r = sqrt(dot(x, x))
                    y, y1, _, _ = variable(boundary, pair, r)
                    slope = scale * _value_and_slope(ours, theirs, y)[1]
                    gradient = times(slope * y1 / r, x)
                    total = plus(total, 1.0, gradient)
                    add_to(bar_partners.positions, j, -1.0, gradient)
                    _add_powers(own[_MOMENTS, spin, 0], scale, y)
                    _add_powers(bar_partners.coefficients[spin, j], scale, y)
                    if boundary.has_strain():
                        plateau = scale * pair.limit_slope * (ours[0] + theirs[0])
                        add_strain(strain, gradient, x, slope * by_range(boundary, pair, r)[0] - plateau)
    return plus(total, 1.0, profiles.gradient(boundary, pair, point, own[_MOMENTS], 0, nuclei, strain))
