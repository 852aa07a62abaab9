"""Semilocal ECP quadrature: the nonlocal energy and its derivatives.

The sphere through each electron in a core is integrated on a randomly rotated grid:
Fahy, Wang and Louie, Phys. Rev. B 42, 3503 (1990), doi:10.1103/PhysRevB.42.3503;
Mitas, Shirley and Ceperley, J. Chem. Phys. 95, 3467 (1991), doi:10.1063/1.460849.

Few electrons are in a core at a time, and not the same ones in each walker. So the lanes here are
electron-core pairs, gathered from a group of walkers.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.vmc.basis.channels import radial
from aiida_vmclagrange.engines.vmc.boundary.protocol import Basis, Boundary, Scratch
from aiida_vmclagrange.engines.vmc.hamiltonian.ecp import Potentials
from aiida_vmclagrange.engines.vmc.simd.algebra import (
    add_outer,
    add_scaled,
    add_to,
    clear,
    dot,
    inner,
    plus,
    store,
    times,
    vector,
)
from aiida_vmclagrange.engines.vmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.vmc.simd.lanes import (
    LOWEST_ARGUMENT,
    WIDTH,
    Lanes,
    Vector,
    as_numbers,
    exp_minus,
    if_less,
    sqrt,
)
from aiida_vmclagrange.engines.vmc.wavefunction import two_body
from aiida_vmclagrange.engines.vmc.wavefunction.terms import DeterminantTerms, JastrowTerms
from aiida_vmclagrange.engines.vmc.wavefunction.trial import (
    NO_JASTROW,
    DeterminantTables,
    JastrowTables,
    Wavefunction,
)
from aiida_vmclagrange.model.record import Array

_ELECTRON, _ATOM, _WALKER, _IMAGE = range(4)
_OFFSET, _CENTRE, _ROTATION, _BAR_OFFSET = 0, 1, 2, 5
_KIND, _EXPONENT, _ENERGY = range(3)


class CorePairs(NamedTuple):
    """The list of all pairs, and the work on `WIDTH` of them."""

    listed: Array  # (pair, [electron, atom, walker, image])
    kinds: Array  # per atom: the first atom with the same potential
    numbers: Array  # the core's kind, the electron's Jastrow exponent, the nonlocal energy
    vectors: Array  # the offset from the core, the core, three rows of the grid's rotation, bar_offset
    series: Array  # per channel: its weight, and r times the slope of that
    aos: Array  # rows, values, and the values weighted and summed over the sphere
    chi: Array  # fields, values, and the values weighted and summed over the sphere
    others: Array  # the other electrons: positions, gradients of the two-body term, adjoints
    nuclei: Array  # by atom: gradients of the AOs, those of the Jastrow functions, adjoints
    strains: Array  # those of the AOs, of the Jastrow functions, of the two-body term, and the adjoint


def core_pairs(potentials: Potentials, wavefunction: Wavefunction) -> CorePairs:
    terms, electrons = potentials.channels, wavefunction.electrons
    atoms, channels = terms.shape[:2]
    return CorePairs(
        np.empty((electrons * atoms * wavefunction.boundary.most_images() * WIDTH, 4), dtype=np.int64),
        (terms[:, None] == terms).all(axis=(2, 3, 4)).argmax(axis=1),
        wavefunction.empty(3),
        wavefunction.empty(6, 3),
        wavefunction.empty(channels, 2),
        wavefunction.empty(3, wavefunction.b_shape[0]),
        wavefunction.empty(3, len(wavefunction.jastrow_tables.one_body)),
        wavefunction.empty(3, electrons - 1, 3),
        wavefunction.empty(3, atoms, 3),
        wavefunction.empty(4, 6),
    )


@routine
def _list_pairs(boundary: Boundary, potentials: Potentials, positions: Array, pairs: CorePairs) -> int:
    count, squares = 0, as_numbers(pairs.numbers)[0]
    for i in range(len(positions)):
        for atom in range(len(potentials.nuclei)):
            if potentials.cutoffs[atom] > 0:
                nearest = boundary.displacement(vector(positions, i), vector(potentials.nuclei, atom))
                for image in range(boundary.images_within(potentials.cutoffs[atom])):
                    x = boundary.image(nearest, image)
                    pairs.numbers[0] = dot(x, x)
                    for walker in range(WIDTH):
                        # Written always and kept sometimes, since a branch here could not be predicted.
                        row = pairs.listed[count]
                        row[_ELECTRON], row[_ATOM], row[_WALKER], row[_IMAGE] = i, atom, walker, image
                        count += squares[walker] < potentials.cutoffs[atom] ** 2
    return count


@inlined
def _copy_lane(source: Array, source_lane: int, target: Array, target_lane: int) -> None:
    numbers, out = as_numbers(source).flat, as_numbers(target).flat
    for row in range(source.size):
        out[row * WIDTH + target_lane] = numbers[row * WIDTH + source_lane]


@inlined
def _add_lane(source: Array, source_lane: int, target: Array, target_lane: int) -> None:
    numbers, out = as_numbers(source).flat, as_numbers(target).flat
    for row in range(source.size):
        out[row * WIDTH + target_lane] += numbers[row * WIDTH + source_lane]


@routine
def _gather(
    boundary: Boundary,
    listed: Array,
    nuclei: Array,
    positions: Array,
    rotations: Array,
    rows: Array,
    terms: JastrowTerms,
    to: CorePairs,
) -> None:
    """Spare lanes repeat the last pair."""
    numbers, vectors = as_numbers(to.numbers), as_numbers(to.vectors)
    for lane in range(WIDTH):
        i, atom, walker = vector(listed, min(lane, len(listed) - 1))
        numbers[_KIND, lane], numbers[_EXPONENT, lane] = (
            to.kinds[atom],
            as_numbers(terms.exponents)[i, walker],
        )
        _copy_lane(positions[i], walker, to.vectors[_OFFSET], lane)
        for axis in range(3):
            vectors[_CENTRE, axis, lane] = nuclei[atom, axis]
            for column in range(3):
                vectors[_ROTATION + axis, column, lane] = rotations[walker, axis, column]
        _copy_lane(rows[i], walker, to.aos[0], lane)
        _copy_lane(terms.fields[i], walker, to.chi[0], lane)
        _copy_lane(positions[:i], walker, to.others[0, :i], lane)
        _copy_lane(positions[i + 1 :], walker, to.others[0, i:], lane)
    store(
        to.vectors, _OFFSET, boundary.displacement(vector(to.vectors, _OFFSET), vector(to.vectors, _CENTRE))
    )
    for lane in range(WIDTH):
        offset = vectors[:, :, lane]
        store(
            offset,
            _OFFSET,
            boundary.image(vector(offset, _OFFSET), listed[min(lane, len(listed) - 1), _IMAGE]),
        )


@routine
def _scatter(
    listed: Array,
    pairs: CorePairs,
    h_aos: Array,
    terms: JastrowTerms,
    by_electrons: Array,
    by_nuclei: Array,
    by_strain: Array,
) -> None:
    vectors, electrons, nuclei = as_numbers(pairs.vectors), as_numbers(by_electrons), as_numbers(by_nuclei)
    for lane in range(len(listed)):
        i, atom, walker = vector(listed, lane)
        as_numbers(terms.bar_exponents)[i, walker] -= as_numbers(pairs.numbers)[_ENERGY, lane]
        _add_lane(pairs.aos[2], lane, h_aos[i], walker)
        _add_lane(pairs.chi[2], lane, terms.bar_fields[i], walker)
        _add_lane(pairs.others[2, :i], lane, by_electrons[:i], walker)
        _add_lane(pairs.others[2, i:], lane, by_electrons[i + 1 :], walker)
        _add_lane(pairs.nuclei[2], lane, by_nuclei, walker)
        _add_lane(pairs.strains[3], lane, by_strain, walker)
        for axis in range(3):
            electrons[i, axis, walker] += vectors[_BAR_OFFSET, axis, lane]
            nuclei[atom, axis, walker] += vectors[_CENTRE, axis, lane] - vectors[_BAR_OFFSET, axis, lane]


@inlined
def _fill_series(potentials: Potentials, r: Lanes, inverse: Lanes, pairs: CorePairs) -> None:
    clear(pairs.series)
    for atom in range(len(pairs.kinds)):
        if pairs.kinds[atom] == atom:
            distance = pairs.numbers[_KIND] - atom
            share = if_less(distance * distance, 0.5, 1 / len(potentials.grid), 0.0)
            for channel in range(len(pairs.series)):
                value, slope = radial(potentials.channels[atom, channel], r, inverse)
                pairs.series[channel, 0] += (2 * channel + 1) * share * value
                pairs.series[channel, 1] += (2 * channel + 1) * share * slope


@inlined
def _weight(series: Array, cosine: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The Legendre series, r times its derivative by r, and its derivative by the cosine."""
    weight, by_radius, by_cosine = series[0, 0], series[0, 1], 0.0
    lower, legendre, slope = 1.0, cosine, 1.0
    for n in range(1, len(series)):
        weight, by_radius = weight + series[n, 0] * legendre, by_radius + series[n, 1] * legendre
        by_cosine += series[n, 0] * slope
        slope = (n + 1) * legendre + cosine * slope
        lower, legendre = legendre, ((2 * n + 1) * cosine * legendre - n * lower) * (1 / (n + 1))
    return weight, by_radius, by_cosine


@routine
def _ratios(
    boundary: Boundary,
    basis: Basis,
    jastrow: JastrowTables,
    point: Vector,
    work: Scratch,
    pairs: CorePairs,
    with_gradients: bool,
) -> tuple[Lanes, Lanes]:
    """Of the determinant and of the Jastrow factor, when the electron goes to `point`."""
    aos, chi, others = pairs.aos, pairs.chi, pairs.others
    if with_gradients:
        boundary.basis_values_and_gradient(
            basis, point, work, aos[0], aos[1], pairs.nuclei[0], pairs.strains[0]
        )
    else:
        boundary.basis_values(basis, point, work, aos[1])
    exponent = pairs.numbers[_EXPONENT]
    if jastrow.two_body.form != NO_JASTROW:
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
    return inner(aos[0], aos[1]), exp_minus(if_less(exponent, LOWEST_ARGUMENT, LOWEST_ARGUMENT, exponent))


@inlined
def _pull_back_point(pairs: CorePairs, bar_ratio: Lanes, bar_exponent: Lanes, with_jastrow: bool) -> Vector:
    """Add one point's share to the adjoints, and return that of the point itself."""
    nuclei, others = pairs.nuclei, pairs.others
    add_scaled(pairs.aos[2], bar_ratio, pairs.aos[1])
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
    """The energy of the gathered pairs and, if wanted, their adjoints; the core's replaces the core."""
    vectors = pairs.vectors
    offset, centre = vector(vectors, _OFFSET), vector(vectors, _CENTRE)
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
        clear(vectors[_CENTRE])
        clear(vectors[_BAR_OFFSET])
    energy, with_jastrow = 0.0, jastrow.two_body.form != NO_JASTROW
    for q in range(len(potentials.grid)):
        u = vector(potentials.grid, q)
        direction = (
            dot(vector(vectors, _ROTATION), u),
            dot(vector(vectors, _ROTATION + 1), u),
            dot(vector(vectors, _ROTATION + 2), u),
        )
        cosine = dot(direction, outward)
        weight, by_radius, by_cosine = _weight(pairs.series, cosine)
        determinant, factor = _ratios(
            boundary, basis, jastrow, plus(centre, r, direction), work, pairs, backward
        )
        ratio = determinant * factor
        energy += weight * ratio
        if backward:
            bar_point = _pull_back_point(pairs, weight * factor, weight * ratio, with_jastrow)
            bar_radius = dot(bar_point, direction) + ratio * inverse * (by_radius - cosine * by_cosine)
            add_to(vectors, _CENTRE, 1.0, bar_point)
            add_to(vectors, _BAR_OFFSET, bar_radius, outward)
            add_to(vectors, _BAR_OFFSET, ratio * inverse * by_cosine, direction)
            if boundary.has_strain():
                _pull_back_strain(pairs.strains, weight * factor, weight * ratio, with_jastrow)
                # The point does not go with the strain, but stays on the sphere through the electron.
                add_outer(pairs.strains[3], bar_point, times(-r, direction))
    if backward and boundary.has_strain():
        add_outer(pairs.strains[3], vector(vectors, _BAR_OFFSET), offset)
    pairs.numbers[_ENERGY] = energy


@routine
def add_nonlocal(
    boundary: Boundary,
    potentials: Potentials,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    positions: Array,
    rotations: Array,
    work: Scratch,
    pairs: CorePairs,
    determinant_terms: DeterminantTerms,
    jastrow_terms: JastrowTerms,
    backward: bool,
    energies: Array,
    by_electrons: Array,
    by_nuclei: Array,
    by_strain: Array,
) -> None:
    """Add to `energies` (walker,) and, with `backward`, to their gradients and to the terms' adjoints."""
    count = _list_pairs(boundary, potentials, positions, pairs)
    for start in range(0, count, WIDTH):
        listed = pairs.listed[start : min(start + WIDTH, count)]
        _gather(
            boundary,
            listed,
            potentials.nuclei,
            positions,
            rotations,
            determinant_terms.rows,
            jastrow_terms,
            pairs,
        )
        _integrate(boundary, potentials, tables.basis, jastrow, work, pairs, backward)
        for lane in range(len(listed)):
            energies[listed[lane, _WALKER]] += as_numbers(pairs.numbers)[_ENERGY, lane]
        if backward:
            _scatter(
                listed, pairs, determinant_terms.h_aos, jastrow_terms, by_electrons, by_nuclei, by_strain
            )
