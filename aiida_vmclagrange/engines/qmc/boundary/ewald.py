"""This module computes the Ewald energy of a neutral cell, and its derivatives by positions and strain.

The sum is that of Ewald, Ann. Phys. 369, 253 (1921), doi:10.1002/andp.19213690304. Its derivative by strain
is from Nielsen and Martin, Phys. Rev. B 32, 3792 (1985), doi:10.1103/PhysRevB.32.3792.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from aiida_vmclagrange.engines.qmc.boundary import lattice as lattices
from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, Gradients
from aiida_vmclagrange.engines.qmc.boundary.lattice import Lattice, images_within, nearest_image
from aiida_vmclagrange.engines.qmc.boundary.plane_waves import cosine_and_sine
from aiida_vmclagrange.engines.qmc.simd import algebra, lanes
from aiida_vmclagrange.engines.qmc.simd.algebra import add_outer, add_to, dot, minus, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Precision, as_lanes, exp_minus, sqrt
from aiida_vmclagrange.model.lattice import outer_voigt, simulation_cell, steps_within
from aiida_vmclagrange.model.record import Array

# Both sums end where their terms have fallen to exp(-this^2), or 2e-7.
_DECAY = 3.9
# These are the candidates for the real-space cutoff, over the shortest translation. Below 1, no particle
# meets its own image.
_REACHES = 0.5, 0.7, 0.86, 0.99
_PAIR_COST_OVER_WAVE = 2
_STRETCH = 0.4


def _erfc_series() -> Array:
    """Return a polynomial in `t = 1 / (1 + _STRETCH x)` that fits `erfc(x) exp(x^2)`, highest power first."""
    x = np.linspace(0, 6, 600)
    return np.polyfit(1 / (1 + _STRETCH * x), erfcx(x), 10, w=np.exp(-x * x / 2))


_ERFC = _erfc_series()


class Ewald(NamedTuple):
    """An `Ewald` holds the tables and the working memory of the Ewald sum.

    The particles are the electrons, and then the nuclei. The waves are one of each pair of reciprocal lattice
    vectors G and -G. A *rod* is a row of waves that differ only in their third index.

    Attributes:
        alpha: The splitting parameter in the real-space term `erfc(alpha r) / r`, in 1/bohr.
        reach: The cutoff of the real-space sum, in bohr.
        charges: The charge of each particle.
        rods: For each rod, the three indices into `phases` of its first wave, and its start and stop in
            `waves`.
        waves: For each wave, the factor of `|rho(G)|^2` in the energy, and in its six derivatives by strain.
            Here rho is the structure factor of the charges.
        particles: Working memory (3, particle, 3) for the positions, the energy's gradients, and its
            derivatives by the phase angles along the three axes.
        phases: Working memory (particle, axis, m, 2) for the cosine and sine of `2 pi m s`, where s is a
            fractional coordinate and m runs from negative to positive.
        densities: Working memory (wave, 2) for the real and imaginary part of rho along one rod.
    """

    alpha: float
    reach: float
    charges: Array
    rods: Array
    waves: Array
    particles: Array
    phases: Array
    densities: Array


def _cheapest_reach(cell: Array, particles: int) -> float:
    """Return the real-space cutoff for which the two sums together are estimated to cost least."""

    def cost(reach: float) -> float:
        waves = abs(np.linalg.det(cell)) * (2 * _DECAY**2 / reach) ** 3 / (12 * np.pi**2)
        images = len(lattices.translations(cell, 1.999 * reach))
        return waves + _PAIR_COST_OVER_WAVE * particles * images

    return min((share * lattices.shortest_translation(cell) for share in _REACHES), key=cost)


def tabulate(cell: Array, nuclear_charges: Array, precision: Precision) -> Ewald:
    """Return the tables for the lattice `cell`, with as many electrons as neutralise `nuclear_charges`."""
    charges = np.concatenate([-np.ones(round(nuclear_charges.sum())), nuclear_charges])
    reach = _cheapest_reach(cell, len(charges))
    alpha, reciprocal = _DECAY / reach, 2 * np.pi * np.linalg.inv(simulation_cell(cell)).T
    # The waves are sorted into rods, and one of each opposite pair is kept.
    steps = np.unique(steps_within(reciprocal, 2 * alpha * _DECAY), axis=0)
    steps = steps[len(steps) // 2 + 1 :]
    vectors, most = steps @ reciprocal, int(np.abs(steps).max())
    squares = (vectors**2).sum(axis=1)
    energies = 4 * np.pi / abs(np.linalg.det(cell)) * np.exp(-squares / (4 * alpha**2)) / squares
    strains = 2 * (1 / squares + 1 / (4 * alpha**2))[:, None] * outer_voigt(vectors) - [1, 1, 1, 0, 0, 0]
    _, starts, lengths = np.unique(steps[:, :2], axis=0, return_index=True, return_counts=True)
    return Ewald(
        alpha,
        reach,
        charges.astype(precision),
        np.column_stack([steps[starts] + most, starts, starts + lengths]).astype(np.uint32),
        np.column_stack([energies, energies[:, None] * strains]).astype(precision),
        lanes.empty(precision, 3, len(charges), 3),
        lanes.empty(precision, len(charges), 3, 2 * most + 1, 2),
        lanes.empty(precision, 2 * most + 1, 2),
    )


@inlined
def _screened_coulomb(alpha: float, r: Lanes) -> tuple[Lanes, Lanes]:
    """Return `v = erfc(alpha r) / r`, and `(dv/dr) / r`."""
    x = alpha * r
    both = 1 / (r * (1 + _STRETCH * x))
    t, inverse, series = both * r, both * (1 + _STRETCH * x), 0.0
    for power in range(len(_ERFC)):
        series = series * t + _ERFC[power]
    gaussian = exp_minus(x * x)
    value = gaussian * series * inverse
    return value, -(value + 2 * alpha / math.sqrt(math.pi) * gaussian) * inverse * inverse


@routine
def _real_space_sum(ewald: Ewald, lattice: Lattice, strain_gradient: Array) -> Lanes:
    """Return the real-space energy, and add its gradients to `ewald.particles[1]` and `strain_gradient`."""
    positions, gradients = as_lanes(ewald.particles)[0], as_lanes(ewald.particles)[1]
    images, energy = images_within(lattice, ewald.reach), 0.0
    for i in range(len(positions)):
        own = 0.0
        for j in range(i):
            nearest = nearest_image(lattice, minus(vector(positions, i), vector(positions, j)))
            product = ewald.charges[i] * ewald.charges[j]
            for image in range(images):
                x = plus(nearest, 1.0, vector(lattice.shifts, image))
                value, slope = _screened_coulomb(ewald.alpha, sqrt(dot(x, x)))
                own += product * value
                gradient = times(product * slope, x)
                add_to(gradients, i, 1.0, gradient)
                add_to(gradients, j, -1.0, gradient)
                add_outer(strain_gradient, gradient, x)
        energy += own
    return energy


@inlined
def _fill_phases(fraction: Lanes, out: Array) -> None:
    """Fill `out` with the cosine and sine of `2 pi m fraction` for each m, with m = 0 in the middle row."""
    cosine, sine = cosine_and_sine(fraction)
    middle, c, s = len(out) // 2, 1.0, 0.0
    for m in range(middle + 1):
        out[middle + m, 0], out[middle + m, 1], out[middle - m, 0], out[middle - m, 1] = c, s, c, -s
        c, s = c * cosine - s * sine, s * cosine + c * sine


@inlined
def _rod_phase(ewald: Ewald, rod: int, particle: int) -> tuple[Lanes, Lanes]:
    """Return the particle's charge times its phase factor along the rod's first two axes, as two reals."""
    phases, charge = as_lanes(ewald.phases)[particle], ewald.charges[particle]
    a, b = phases[0, ewald.rods[rod, 0]], phases[1, ewald.rods[rod, 1]]
    return charge * (a[0] * b[0] - a[1] * b[1]), charge * (a[0] * b[1] + a[1] * b[0])


@routine
def _reciprocal_sum(ewald: Ewald, strain_gradient: Array) -> Lanes:
    """Return the waves' energy, and add its gradients to `ewald.particles[2]` and `strain_gradient`."""
    phases, phase_gradients, energy = as_lanes(ewald.phases), as_lanes(ewald.particles)[2], 0.0
    middle = phases.shape[2] // 2
    for rod in range(len(ewald.rods)):
        waves, first = ewald.waves[ewald.rods[rod, 3] : ewald.rods[rod, 4]], np.int64(ewald.rods[rod, 2])
        densities, own = as_lanes(ewald.densities)[: len(waves)], 0.0
        algebra.clear(densities)
        for particle in range(len(phases)):
            (c, s), third = _rod_phase(ewald, rod, particle), phases[particle, 2, first:]
            for m in range(len(waves)):
                densities[m, 0] = densities[m, 0] + c * third[m, 0] - s * third[m, 1]
                densities[m, 1] = densities[m, 1] + c * third[m, 1] + s * third[m, 0]
        for m in range(len(waves)):
            square = densities[m, 0] * densities[m, 0] + densities[m, 1] * densities[m, 1]
            own += waves[m, 0] * square
            algebra.add_scaled(strain_gradient, square, waves[m, 1:])
            densities[m, 0] *= 2 * waves[m, 0]
            densities[m, 1] *= 2 * waves[m, 0]
        energy += own
        for particle in range(len(phases)):
            third = phases[particle, 2, first:]
            # The sum of the running sums weights each wave by its distance from the rod's end.
            real = imaginary = real_moment = imaginary_moment = 0.0
            for m in range(len(waves)):
                real += densities[m, 0] * third[m, 0] + densities[m, 1] * third[m, 1]
                imaginary += densities[m, 1] * third[m, 0] - densities[m, 0] * third[m, 1]
                real_moment, imaginary_moment = real_moment + real, imaginary_moment + imaginary
            c, s = _rod_phase(ewald, rod, particle)
            end = ewald.rods[rod, 0] - middle, ewald.rods[rod, 1] - middle, first + len(waves) - middle
            add_to(phase_gradients, particle, c * imaginary - s * real, end)
            phase_gradients[particle, 2] -= c * imaginary_moment - s * real_moment
    return energy


@routine
def energy_and_gradients(
    ewald: Ewald, lattice: Lattice, nuclei: Array, electrons: Array, out: Gradients
) -> Lanes:
    """Return the Ewald energy of the electrons and nuclei in hartree, and add up its derivatives.

    Args:
        ewald: The tables of the sum, whose working memory is overwritten.
        lattice: The tables of the lattice, with the images within `ewald.reach`.
        nuclei: The nuclear positions (atom, 3).
        electrons: The electrons' positions (electron, 3).
        out: The energy's derivatives are added to its part `ENERGY`.
    """
    work, count, squares = as_lanes(ewald.particles), len(electrons), 0.0
    positions, gradients, phase_gradients = work[0], work[1], work[2]
    algebra.clear(work)
    for particle in range(len(positions)):
        if particle < count:
            add_to(positions, particle, 1.0, vector(electrons, particle))
        else:
            add_to(positions, particle, 1.0, vector(nuclei, particle - count))
        fractions = lattices.fractional_coordinates(lattice, vector(positions, particle))
        for axis in range(3):
            _fill_phases(fractions[axis], as_lanes(ewald.phases)[particle, axis])
        squares += ewald.charges[particle] ** 2
    energy = _reciprocal_sum(ewald, out.strain[ENERGY]) - ewald.alpha / math.sqrt(math.pi) * squares
    energy += _real_space_sum(ewald, lattice, out.strain[ENERGY])
    for particle in range(len(positions)):
        for axis in range(3):
            dual = vector(lattice.frame, 3 + axis)
            add_to(gradients, particle, 2 * math.pi * phase_gradients[particle, axis], dual)
        if particle < count:
            add_to(out.electrons[ENERGY], particle, 1.0, vector(gradients, particle))
        else:
            add_to(out.nuclei[ENERGY], particle - count, 1.0, vector(gradients, particle))
    return energy
