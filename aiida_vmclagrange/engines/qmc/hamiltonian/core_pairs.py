"""The electrons that are inside a core, packed into lanes.

Few are at a time, and not the same ones in each walker. So the lanes here are electron-core pairs, gathered
from a group of walkers.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.hamiltonian.ecp import Potentials
from aiida_vmclagrange.engines.qmc.simd.algebra import (
    dot,
    store,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import (
    WIDTH,
    as_numbers,
)
from aiida_vmclagrange.engines.qmc.wavefunction.terms import JastrowTerms
from aiida_vmclagrange.engines.qmc.wavefunction.trial import (
    Wavefunction,
)
from aiida_vmclagrange.model.record import Array

_ELECTRON, _ATOM, WALKER, _IMAGE = range(4)
OFFSET, CENTRE, ROTATION, BAR_OFFSET = 0, 1, 2, 5
KIND, EXPONENT, NONLOCAL = range(3)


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
def list_pairs(boundary: Boundary, potentials: Potentials, positions: Array, pairs: CorePairs) -> int:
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
                        row[_ELECTRON], row[_ATOM], row[WALKER], row[_IMAGE] = i, atom, walker, image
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
def gather(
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
        numbers[KIND, lane], numbers[EXPONENT, lane] = (
            to.kinds[atom],
            as_numbers(terms.exponents)[i, walker],
        )
        _copy_lane(positions[i], walker, to.vectors[OFFSET], lane)
        for axis in range(3):
            vectors[CENTRE, axis, lane] = nuclei[atom, axis]
            for column in range(3):
                vectors[ROTATION + axis, column, lane] = rotations[walker, axis, column]
        _copy_lane(rows[i], walker, to.aos[0], lane)
        _copy_lane(terms.fields[i], walker, to.chi[0], lane)
        _copy_lane(positions[:i], walker, to.others[0, :i], lane)
        _copy_lane(positions[i + 1 :], walker, to.others[0, i:], lane)
    store(to.vectors, OFFSET, boundary.displacement(vector(to.vectors, OFFSET), vector(to.vectors, CENTRE)))
    for lane in range(WIDTH):
        offset = vectors[:, :, lane]
        store(
            offset,
            OFFSET,
            boundary.image(vector(offset, OFFSET), listed[min(lane, len(listed) - 1), _IMAGE]),
        )


@routine
def scatter(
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
        as_numbers(terms.bar_exponents)[i, walker] -= as_numbers(pairs.numbers)[NONLOCAL, lane]
        _add_lane(pairs.aos[2], lane, h_aos[i], walker)
        _add_lane(pairs.chi[2], lane, terms.bar_fields[i], walker)
        _add_lane(pairs.others[2, :i], lane, by_electrons[:i], walker)
        _add_lane(pairs.others[2, i:], lane, by_electrons[i + 1 :], walker)
        _add_lane(pairs.nuclei[2], lane, by_nuclei, walker)
        _add_lane(pairs.strains[3], lane, by_strain, walker)
        for axis in range(3):
            electrons[i, axis, walker] += vectors[BAR_OFFSET, axis, lane]
            nuclei[atom, axis, walker] += vectors[CENTRE, axis, lane] - vectors[BAR_OFFSET, axis, lane]
