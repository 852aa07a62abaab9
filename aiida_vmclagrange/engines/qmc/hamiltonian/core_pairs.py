"""This module packs the electrons that are inside the core of a nonlocal ECP into SIMD lanes.

Few electrons are in a core at a time, and not the same ones in each walker. So a lane here is not a walker,
but a pair of an electron and a core, gathered from a group of walkers. In each lane the electrons are
reordered, so that the one in the core comes first, and those of its spin next.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, Gradients
from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.hamiltonian.ecp import Potentials
from aiida_vmclagrange.engines.qmc.simd.algebra import dot, store, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, as_numbers
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import LIKE, UNLIKE
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTerms, Wavefunction
from aiida_vmclagrange.model.record import Array

_ELECTRON, _ATOM, WALKER, _IMAGE = range(4)
OFFSET, CENTRE, ROTATION, BAR_OFFSET = 0, 1, 2, 5
KIND, EXPONENT, NONLOCAL = range(3)


class CorePairs(NamedTuple):
    """`CorePairs` lists the electron-core pairs of a group of walkers, with room to work on `WIDTH`.

    Attributes:
        listed: The electron, atom, walker and image of each pair, (pair, 4).
        kinds: For each atom, the first atom that has the same potential.
        numbers: The core's `KIND`, the electron's Jastrow `EXPONENT`, and the pair's `NONLOCAL` energy.
        vectors: The electron's `OFFSET` from the core, the core's `CENTRE`, three rows of the grid's
            `ROTATION`, and `BAR_OFFSET`, the derivative of the energy by the offset. A backward pass
            overwrites the centre with the derivative by it.
        series: For each channel, its coefficient in the Legendre series and r times the slope of that.
        aos: The electron's ratio coefficients, the AOs at a grid point, and their weighted sum over the grid.
        chi: The same three for the Jastrow functions.
        electrons: The positions of all electrons, and the derivatives of the energy by them.
        pair_coefficients: Their coefficients in the pair polynomial, and the energy's derivatives by those.
        own: The `own` of `pair_sum`.
        nuclei: For each atom, its share in the gradients of the determinant's ratio and of the Jastrow
            exponent at a grid point, and the derivative of the energy by its position.
        strains: The derivatives by a strain of the determinant's ratio and of the Jastrow functions' terms
            at a grid point, and that of the energy.
    """

    listed: Array
    kinds: Array
    numbers: Array
    vectors: Array
    series: Array
    aos: Array
    chi: Array
    electrons: Array
    pair_coefficients: Array
    own: Array
    nuclei: Array
    strains: Array


def core_pairs(potentials: Potentials, wavefunction: Wavefunction) -> CorePairs:
    """Return new memory, with room in its list for every electron of a group in every core."""
    terms, electrons = potentials.channels, wavefunction.electrons
    atoms, channels = terms.shape[:2]
    return CorePairs(
        np.empty((electrons * atoms * wavefunction.boundary.max_images() * WIDTH, 4), dtype=np.int64),
        (terms[:, None] == terms).all(axis=(2, 3, 4)).argmax(axis=1),
        wavefunction.empty(3),
        wavefunction.empty(6, 3),
        wavefunction.empty(channels, 2),
        wavefunction.empty(3, wavefunction.b_shape[0]),
        wavefunction.empty(3, wavefunction.jastrow_functions),
        wavefunction.empty(2, electrons, 3),
        wavefunction.pair_coefficients(2, electrons),
        wavefunction.pair_coefficients(2, 1),
        wavefunction.empty(3, atoms, 3),
        wavefunction.empty(3, 6),
    )


@routine
def list_pairs(
    boundary: Boundary, potentials: Potentials, positions: Array, electrons: range, pairs: CorePairs
) -> int:
    """List each of these `electrons` that is inside a core, and return the number of pairs."""
    count, squares = 0, as_numbers(pairs.numbers)[0]
    for i in electrons:
        for atom in range(len(potentials.nuclei)):
            if potentials.cutoffs[atom] > 0:
                nearest = boundary.displacement(vector(positions, i), vector(potentials.nuclei, atom))
                for image in range(boundary.images_within(potentials.cutoffs[atom])):
                    x = boundary.image(nearest, image)
                    pairs.numbers[0] = dot(x, x)
                    for walker in range(WIDTH):
                        # The row is always written but not always kept, to spare a mispredicted branch.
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


@inlined
def _reordered(i: int, ups: int, count: int) -> tuple[tuple[int, int, int, int], ...]:
    """Return the runs of electrons other than i. Each is its relative spin, start, stop and new start."""
    first, stop = (0, ups) if i < ups else (ups, count)
    unlike = (UNLIKE, ups, count, ups) if i < ups else (UNLIKE, 0, ups, count - ups)
    return (LIKE, first, i, 1), (LIKE, i + 1, stop, i + 1 - first), unlike


@routine
def gather(
    boundary: Boundary,
    listed: Array,
    nuclei: Array,
    positions: Array,
    ups: int,
    rotations: Array,
    ratio_coefficients: Array,
    terms: JastrowTerms,
    to: CorePairs,
) -> None:
    """Copy what the quadrature needs of each `listed` pair from its walker's lane into a lane of `to`.

    Spare lanes repeat the last pair. `rotations` (walker, 3, 3) turns each walker's grid, and `ups` is the
    number of electrons of up spin.
    """
    numbers, vectors = as_numbers(to.numbers), as_numbers(to.vectors)
    for lane in range(WIDTH):
        i, atom, walker = vector(listed, min(lane, len(listed) - 1))
        numbers[KIND, lane] = to.kinds[atom]
        numbers[EXPONENT, lane] = as_numbers(terms.exponents)[i, walker]
        _copy_lane(positions[i], walker, to.vectors[OFFSET], lane)
        for axis in range(3):
            vectors[CENTRE, axis, lane] = nuclei[atom, axis]
            for column in range(3):
                vectors[ROTATION + axis, column, lane] = rotations[walker, axis, column]
        _copy_lane(ratio_coefficients[i], walker, to.aos[0], lane)
        _copy_lane(terms.chi_coefficients[i], walker, to.chi[0], lane)
        for spin, start, stop, new in _reordered(i, ups, len(positions)):
            _copy_lane(positions[start:stop], walker, to.electrons[0, new:], lane)
            _copy_lane(
                terms.pair_coefficients[0, spin, start:stop],
                walker,
                to.pair_coefficients[0, spin, new:],
                lane,
            )
    store(to.vectors, OFFSET, boundary.displacement(vector(to.vectors, OFFSET), vector(to.vectors, CENTRE)))
    for lane in range(WIDTH):
        offset, image = vectors[:, :, lane], listed[min(lane, len(listed) - 1), _IMAGE]
        store(offset, OFFSET, boundary.image(vector(offset, OFFSET), image))


@routine
def scatter(
    listed: Array, pairs: CorePairs, ups: int, h_aos: Array, terms: JastrowTerms, gradients: Gradients
) -> None:
    """Add the adjoints of each `listed` pair to its walker's `h_aos`, Jastrow `terms` and `gradients`."""
    electron_gradients, nuclear_gradients = gradients.electrons[ENERGY], gradients.nuclei[ENERGY]
    electrons, nuclei = as_numbers(electron_gradients), as_numbers(nuclear_gradients)
    vectors = as_numbers(pairs.vectors)
    for lane in range(len(listed)):
        i, atom, walker = vector(listed, lane)
        as_numbers(terms.bar_exponents)[i, walker] -= as_numbers(pairs.numbers)[NONLOCAL, lane]
        _add_lane(pairs.aos[2], lane, h_aos[i], walker)
        _add_lane(pairs.chi[2], lane, terms.bar_coefficients[i], walker)
        for spin, start, stop, new in _reordered(i, ups, len(electron_gradients)):
            end, bar = new + stop - start, terms.bar_pair_coefficients[0, spin, start:]
            _add_lane(pairs.electrons[1, new:end], lane, electron_gradients[start:], walker)
            _add_lane(pairs.pair_coefficients[1, spin, new:end], lane, bar, walker)
        _add_lane(pairs.nuclei[2], lane, nuclear_gradients, walker)
        _add_lane(pairs.strains[2], lane, gradients.strain[ENERGY], walker)
        for axis in range(3):
            electrons[i, axis, walker] += vectors[BAR_OFFSET, axis, lane]
            nuclei[atom, axis, walker] += vectors[CENTRE, axis, lane] - vectors[BAR_OFFSET, axis, lane]
