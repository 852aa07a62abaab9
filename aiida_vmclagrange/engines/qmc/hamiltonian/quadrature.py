"""This module evaluates the nonlocal energy of a semilocal ECP by quadrature, and its derivatives.

For each electron in a core, the ratio of Psi is integrated over the sphere through that electron, on a
randomly rotated grid:
Fahy, Wang and Louie, Phys. Rev. B 42, 3503 (1990), doi:10.1103/PhysRevB.42.3503;
Mitas, Shirley and Ceperley, J. Chem. Phys. 95, 3467 (1991), doi:10.1063/1.460849.

A lane here is an electron-core pair of `CorePairs`. `bar_x` is the derivative of the energy by x.
"""

from aiida_vmclagrange.engines.qmc.basis.channels import legendre_series, radial
from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.hamiltonian.core_pairs import (
    BAR_OFFSET,
    CENTRE,
    EXPONENT,
    KIND,
    NONLOCAL,
    OFFSET,
    ROTATION,
    WALKER,
    CorePairs,
    gather,
    list_pairs,
    scatter,
)
from aiida_vmclagrange.engines.qmc.hamiltonian.ecp import Potentials
from aiida_vmclagrange.engines.qmc.simd.algebra import (
    add_outer,
    add_scaled,
    add_to,
    clear,
    dot,
    exp_capped,
    inner,
    plus,
    times,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, Lanes, Vector, as_numbers, if_less, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction import two_body
from aiida_vmclagrange.engines.qmc.wavefunction.determinant.protocol import Terms
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import Gradients
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTables, JastrowTerms, Tables
from aiida_vmclagrange.model.record import Array


@inlined
def _fill_series(potentials: Potentials, r: Lanes, inverse: Lanes, pairs: CorePairs) -> None:
    """Fill `pairs.series` at the distance r from each lane's core. `inverse` is 1 / r."""
    clear(pairs.series)
    for atom in range(len(pairs.kinds)):
        if pairs.kinds[atom] == atom:
            distance = pairs.numbers[KIND] - atom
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
    with_jastrow: bool,
    with_gradients: bool,
) -> tuple[Lanes, Lanes]:
    """Return the ratios of the determinant and of the Jastrow factor, if the electron went to `point`."""
    aos, chi, others = pairs.aos, pairs.chi, pairs.others
    if with_gradients:
        boundary.basis_values_and_gradient(
            basis, point, work, aos[0], aos[1], pairs.nuclei[0], pairs.strains[0]
        )
    else:
        boundary.basis_values(basis, point, work, aos[1])
    exponent = 0.0
    if with_jastrow:
        exponent = pairs.numbers[EXPONENT]
        if with_gradients:
            boundary.basis_values_and_gradient(
                jastrow.basis, point, work, chi[0], chi[1], pairs.nuclei[1], pairs.strains[1]
            )
            exponent -= two_body.pair_sum_and_gradients(
                boundary, jastrow.two_body, point, others[0], others[1], pairs.strains[2]
            )
        else:
            boundary.basis_values(jastrow.basis, point, work, chi[1])
            exponent -= two_body.pair_sum(boundary, jastrow.two_body, point, others[0], len(others[0]))
        exponent -= inner(chi[0], chi[1])
    return inner(aos[0], aos[1]), exp_capped(-exponent)


@inlined
def _pull_back_point(pairs: CorePairs, bar_ratio: Lanes, bar_exponent: Lanes, with_jastrow: bool) -> Vector:
    """Add one grid point's share to the adjoints, and return the derivative of the energy by that point."""
    nuclei, others = pairs.nuclei, pairs.others
    add_scaled(pairs.aos[2], bar_ratio, pairs.aos[1])
    if with_jastrow:
        add_scaled(pairs.chi[2], bar_exponent, pairs.chi[1])
    bar_point = times(0 * bar_ratio, (0.0, 0.0, 0.0))
    for atom in range(nuclei.shape[1]):
        share = times(bar_ratio, vector(nuclei[0], atom))
        if with_jastrow:
            share = plus(share, bar_exponent, vector(nuclei[1], atom))
        add_to(nuclei[2], atom, -1.0, share)
        bar_point = plus(bar_point, 1.0, share)
    for j in range(others.shape[1] if with_jastrow else 0):
        add_to(others[2], j, -bar_exponent, vector(others[1], j))
        bar_point = plus(bar_point, bar_exponent, vector(others[1], j))
    return bar_point


@inlined
def _pull_back_strain(strains: Array, bar_ratio: Lanes, bar_exponent: Lanes, with_jastrow: bool) -> None:
    add_scaled(strains[3], bar_ratio, strains[0])
    if with_jastrow:
        add_scaled(strains[3], bar_exponent, strains[1])
        add_scaled(strains[3], bar_exponent, strains[2])


@routine
def _integrate(
    boundary: Boundary,
    potentials: Potentials,
    basis: Basis,
    jastrow: JastrowTables,
    work: Scratch,
    pairs: CorePairs,
    backward: bool,
) -> None:
    """Put the nonlocal energy of the gathered pairs into `pairs` and, with `backward`, their adjoints too."""
    vectors = pairs.vectors
    offset, centre = vector(vectors, OFFSET), vector(vectors, CENTRE)
    r = sqrt(dot(offset, offset))
    inverse = 1 / r
    outward = times(inverse, offset)
    _fill_series(potentials, r, inverse, pairs)
    if backward:
        clear(pairs.aos[2])
        clear(pairs.chi[2])
        clear(pairs.others[2])
        clear(pairs.nuclei[2])
        clear(pairs.strains[3])
        clear(vectors[CENTRE])
        clear(vectors[BAR_OFFSET])
    energy, with_jastrow = 0.0, potentials.with_jastrow
    for q in range(len(potentials.grid)):
        u = vector(potentials.grid, q)
        direction = (
            dot(vector(vectors, ROTATION), u),
            dot(vector(vectors, ROTATION + 1), u),
            dot(vector(vectors, ROTATION + 2), u),
        )
        cosine = dot(direction, outward)
        weight, radial_slope, angular_slope = legendre_series(pairs.series, cosine)
        determinant, factor = _ratios(
            boundary, basis, jastrow, plus(centre, r, direction), work, pairs, with_jastrow, backward
        )
        ratio = determinant * factor
        energy += weight * ratio
        if backward:
            bar_point = _pull_back_point(pairs, weight * factor, weight * ratio, with_jastrow)
            bar_radius = dot(bar_point, direction) + ratio * inverse * (radial_slope - cosine * angular_slope)
            add_to(vectors, CENTRE, 1.0, bar_point)
            add_to(vectors, BAR_OFFSET, bar_radius, outward)
            add_to(vectors, BAR_OFFSET, ratio * inverse * angular_slope, direction)
            if boundary.has_strain():
                _pull_back_strain(pairs.strains, weight * factor, weight * ratio, with_jastrow)
                # The point does not go with the strain, but stays on the sphere through the electron.
                add_outer(pairs.strains[3], bar_point, times(-r, direction))
    if backward and boundary.has_strain():
        add_outer(pairs.strains[3], vector(vectors, BAR_OFFSET), offset)
    pairs.numbers[NONLOCAL] = energy


@routine
def add_nonlocal(
    tables: Tables,
    potentials: Potentials,
    positions: Array,
    rotations: Array,
    work: Scratch,
    pairs: CorePairs,
    determinant_terms: Terms,
    jastrow_terms: JastrowTerms,
    backward: bool,
    energies: Array,
    gradients: Gradients,
) -> None:
    """Add the nonlocal energy of one group of walkers to `energies` (walker,), in hartree.

    With `backward` it also adds to the energy's `gradients`, to the determinant's `h_aos`, and to the
    adjoints of the Jastrow terms. `rotations` (walker, 3, 3) turns each walker's grid.
    """
    (boundary, determinant, jastrow), coefficients = tables, determinant_terms.ratio_coefficients
    count = list_pairs(boundary, potentials, positions, pairs)
    for start in range(0, count, WIDTH):
        listed = pairs.listed[start : min(start + WIDTH, count)]
        gather(boundary, listed, potentials.nuclei, positions, rotations, coefficients, jastrow_terms, pairs)
        _integrate(boundary, potentials, determinant.basis, jastrow, work, pairs, backward)
        for lane in range(len(listed)):
            energies[listed[lane, WALKER]] += as_numbers(pairs.numbers)[NONLOCAL, lane]
        if backward:
            if not potentials.with_jastrow:
                pairs.numbers[NONLOCAL] = 0.0  # since it also serves as the adjoint of the Jastrow exponent
            scatter(listed, pairs, determinant_terms.h_aos, jastrow_terms, gradients)
