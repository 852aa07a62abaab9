"""This module evaluates the nonlocal energy of a semilocal ECP by quadrature, and its derivatives.

For each electron in a core, the ratio of Psi is integrated over the sphere through that electron, on a
randomly rotated grid:
Fahy, Wang and Louie, Phys. Rev. B 42, 3503 (1990), doi:10.1103/PhysRevB.42.3503;
Mitas, Shirley and Ceperley, J. Chem. Phys. 95, 3467 (1991), doi:10.1063/1.460849.

A lane here is an electron-core pair of `CorePairs`. `bar_x` is the derivative of the energy by x.
"""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.basis.channels import legendre_series, radial
from aiida_vmclagrange.engines.qmc.boundary.gradients import Gradients
from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, BasisWork, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.hamiltonian import core_pairs
from aiida_vmclagrange.engines.qmc.hamiltonian.core_pairs import BAR_OFFSET, CENTRE, NONLOCAL, CorePairs
from aiida_vmclagrange.engines.qmc.hamiltonian.ecp import Potentials
from aiida_vmclagrange.engines.qmc.simd import algebra
from aiida_vmclagrange.engines.qmc.simd.algebra import add_outer, add_to, dot, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, Lanes, Vector, as_numbers, if_less, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction import pair_sums
from aiida_vmclagrange.engines.qmc.wavefunction.determinant.protocol import Terms
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import JastrowTables
from aiida_vmclagrange.engines.qmc.wavefunction.pair_sums import Partners
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTerms, Tables
from aiida_vmclagrange.model.record import Array


class EnergyWork(NamedTuple):
    """`EnergyWork` is the memory in which the local energy of one group of walkers is evaluated."""

    basis: BasisWork
    jastrow: JastrowTerms
    determinant: Terms
    pairs: CorePairs


@inlined
def _fill_series(potentials: Potentials, r: Lanes, inverse: Lanes, pairs: CorePairs) -> None:
    """Fill `pairs.series` at the distance r from each lane's core. `inverse` is 1 / r."""
    algebra.clear(pairs.series)
    for atom in range(len(pairs.kinds)):
        if pairs.kinds[atom] == atom:
            distance = pairs.numbers[core_pairs.KIND] - atom
            share = if_less(distance * distance, 0.5, 1 / len(potentials.grid), 0.0)
            for channel in range(len(pairs.series)):
                value, slope = radial(potentials.channels[atom, channel], r, inverse)
                pairs.series[channel, 0] += (2 * channel + 1) * share * value
                pairs.series[channel, 1] += (2 * channel + 1) * share * slope


@routine
def _ratios(
    boundary: Boundary,
    basis: Basis,
    jastrow: JastrowTables,
    point: Vector,
    work: Scratch,
    pairs: CorePairs,
    partners: Partners,
    with_jastrow: bool,
    with_gradients: bool,
) -> tuple[Lanes, Lanes]:
    """Return the ratios of the determinant and of the Jastrow factor, if the electron went to `point`."""
    aos, chi = pairs.aos, pairs.chi
    if with_gradients:
        boundary.basis_values_and_gradient(
            basis, point, work, aos[0], aos[1], pairs.nuclei[0], pairs.strains[0]
        )
    else:
        boundary.basis_values(basis, point, work, aos[1])
    exponent = 0.0
    if with_jastrow:
        exponent = pairs.numbers[core_pairs.EXPONENT]
        if with_gradients:
            boundary.basis_values_and_gradient(
                jastrow.basis, point, work, chi[0], chi[1], pairs.nuclei[1], pairs.strains[1]
            )
        else:
            boundary.basis_values(jastrow.basis, point, work, chi[1])
        exponent -= pair_sums.pair_sum(boundary, jastrow.polynomial, point, partners, pairs.own)
        exponent -= algebra.inner(chi[0], chi[1])
    return algebra.inner(aos[0], aos[1]), algebra.exp_capped(-exponent)


@inlined
def _pull_back_point(pairs: CorePairs, bar_ratio: Lanes, bar_exponent: Lanes, with_jastrow: bool) -> Vector:
    """Add one grid point's share to the adjoints, and return the derivative of the energy by that point."""
    nuclei = pairs.nuclei
    algebra.add_scaled(pairs.aos[2], bar_ratio, pairs.aos[1])
    if with_jastrow:
        algebra.add_scaled(pairs.chi[2], bar_exponent, pairs.chi[1])
    bar_point = times(0 * bar_ratio, (0.0, 0.0, 0.0))
    for atom in range(nuclei.shape[1]):
        share = times(bar_ratio, vector(nuclei[0], atom))
        if with_jastrow:
            share = plus(share, bar_exponent, vector(nuclei[1], atom))
        add_to(nuclei[2], atom, -1.0, share)
        bar_point = plus(bar_point, 1.0, share)
    return bar_point


@inlined
def _pull_back_strain(strains: Array, bar_ratio: Lanes, bar_exponent: Lanes, with_jastrow: bool) -> None:
    algebra.add_scaled(strains[2], bar_ratio, strains[0])
    if with_jastrow:
        algebra.add_scaled(strains[2], bar_exponent, strains[1])


@routine
def _integrate(
    tables: Tables, potentials: Potentials, work: Scratch, pairs: CorePairs, likes: int, backward: bool
) -> None:
    """Put the nonlocal energy of the gathered pairs into `pairs` and, with `backward`, their adjoints too.

    `likes` is the number of electrons that have the spin of the one in the core, which is one of them.
    """
    partners = Partners(pairs.electrons[0], pairs.pair_coefficients[0], likes, 0)
    bar_partners = Partners(pairs.electrons[1], pairs.pair_coefficients[1], likes, 0)
    boundary, basis, jastrow = tables.boundary, tables.determinant.basis, tables.jastrow
    vectors, rotation = pairs.vectors, pairs.vectors[core_pairs.ROTATION :]
    offset, centre = vector(vectors, core_pairs.OFFSET), vector(vectors, CENTRE)
    r = sqrt(dot(offset, offset))
    inverse = 1 / r
    outward = times(inverse, offset)
    _fill_series(potentials, r, inverse, pairs)
    if backward:
        algebra.clear(pairs.aos[2])
        algebra.clear(pairs.chi[2])
        algebra.clear(bar_partners.positions)
        algebra.clear(bar_partners.coefficients)
        algebra.clear(pairs.nuclei[2])
        algebra.clear(pairs.strains[2])
        algebra.clear(vectors[CENTRE])
        algebra.clear(vectors[BAR_OFFSET])
    energy, with_jastrow = 0.0, potentials.with_jastrow
    for q in range(len(potentials.grid)):
        u = vector(potentials.grid, q)
        direction = dot(vector(rotation, 0), u), dot(vector(rotation, 1), u), dot(vector(rotation, 2), u)
        cosine = dot(direction, outward)
        weight, radial_slope, angular_slope = legendre_series(pairs.series, cosine)
        point = plus(centre, r, direction)
        determinant, factor = _ratios(
            boundary, basis, jastrow, point, work, pairs, partners, with_jastrow, backward
        )
        ratio = determinant * factor
        energy += weight * ratio
        if backward:
            bar_point = _pull_back_point(pairs, weight * factor, weight * ratio, with_jastrow)
            if with_jastrow:
                adjoints = weight * ratio, bar_partners, pairs.nuclei[2], pairs.strains[2]
                share = pair_sums.pull_back(
                    boundary, jastrow.polynomial, point, partners, pairs.own, *adjoints
                )
                bar_point = plus(bar_point, 1.0, share)
            bar_radius = dot(bar_point, direction) + ratio * inverse * (radial_slope - cosine * angular_slope)
            add_to(vectors, CENTRE, 1.0, bar_point)
            add_to(vectors, BAR_OFFSET, bar_radius, outward)
            add_to(vectors, BAR_OFFSET, ratio * inverse * angular_slope, direction)
            if boundary.has_strain():
                _pull_back_strain(pairs.strains, weight * factor, weight * ratio, with_jastrow)
                # The point does not go with the strain, but stays on the sphere through the electron.
                add_outer(pairs.strains[2], bar_point, times(-r, direction))
    if backward and boundary.has_strain():
        add_outer(pairs.strains[2], vector(vectors, BAR_OFFSET), offset)
    pairs.numbers[NONLOCAL] = energy


@routine
def add_nonlocal(
    tables: Tables,
    potentials: Potentials,
    positions: Array,
    rotations: Array,
    work: EnergyWork,
    backward: bool,
    energies: Array,
    gradients: Gradients,
) -> None:
    """Add the nonlocal energy of one group of walkers to `energies` (walker,), in hartree.

    With `backward` it also adds to the energy's `gradients`, to the determinant's `h_aos`, and to the
    adjoints of the Jastrow terms. `rotations` (walker, 3, 3) turns each walker's grid.
    """
    boundary, nuclei, pairs = tables.boundary, potentials.nuclei, work.pairs
    coefficients, ups = work.determinant.ratio_coefficients, tables.jastrow.polynomial.ups
    # All lanes need equally many partners of like spin, so an open shell takes its spins one after the other.
    split = len(positions) if 2 * ups == len(positions) else ups
    for first, stop, likes in (0, split, ups), (split, len(positions), len(positions) - ups):
        count = core_pairs.list_pairs(boundary, potentials, positions, range(first, stop), pairs)
        for start in range(0, count, WIDTH):
            listed = pairs.listed[start : min(start + WIDTH, count)]
            walkers = positions, ups, rotations, coefficients, work.jastrow
            core_pairs.gather(boundary, listed, nuclei, *walkers, pairs)
            _integrate(tables, potentials, work.basis.scratch, pairs, likes, backward)
            for lane in range(len(listed)):
                energies[listed[lane, core_pairs.WALKER]] += as_numbers(pairs.numbers)[NONLOCAL, lane]
            if backward:
                if not potentials.with_jastrow:
                    pairs.numbers[NONLOCAL] = (
                        0.0  # since it also serves as the adjoint of the Jastrow exponent
                    )
                core_pairs.scatter(listed, pairs, ups, work.determinant.h_aos, work.jastrow, gradients)
