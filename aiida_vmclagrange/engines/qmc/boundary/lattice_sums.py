"""This module builds the tables for the lattice sums of a Gaussian basis.

An atom's nearest image is one part, which `gaussians` evaluates. In its other images, the s, p and d
primitives of each exponent form a *tail*, which `moments` sums. Functions of higher angular momentum in those
images are further parts.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.basis import gaussians, moments
from aiida_vmclagrange.engines.qmc.basis.gaussians import Part, PlacedShell
from aiida_vmclagrange.engines.qmc.boundary.images import images_needed
from aiida_vmclagrange.engines.qmc.simd import lanes
from aiida_vmclagrange.engines.qmc.simd.algebra import vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.model.record import Array

_Term = tuple[int, int, float]


class LatticeSums(NamedTuple):
    """`LatticeSums` holds the tables of a periodic basis. A range is a start and a stop.

    Attributes:
        gaussians: The tables of all parts.
        entries: The images (entry, 4), as `images.images_needed` returns them.
        atoms: For each atom, the number of entries that it takes, its range in `parts` and its range in
            `tails`.
        parts: For each part, its range in `entries`.
        tails: For each tail, the number of entries that it takes, its range in `places`, and whether it has
            only s functions.
        exponents: The exponent of each tail, in 1/bohr^2.
        places: The `moments.Terms.places` of all tails, one after the other.
        weights: The `moments.Terms.weights` of all tails, in the same order.
        means: Each function's mean over the cell, which is subtracted from it. It is empty if none is.
        waves: The vectors (wave, 3) of the plane waves that follow the Gaussians, in 1/bohr.
    """

    gaussians: gaussians.Gaussians
    entries: Array
    atoms: Array
    parts: Array
    tails: Array
    exponents: Array
    places: Array
    weights: Array
    means: Array
    waves: Array


class Scratch(NamedTuple):
    """A `Scratch` is the working memory of a lattice sum.

    Attributes:
        gaussians: The memory for the parts.
        moments: The memory for the tails.
        points: The displacements (entry, 4) from one atom's images, which `images.fill_images` writes.
    """

    gaussians: gaussians.Scratch
    moments: moments.Scratch
    points: Array


def _parts(own: dict[int, PlacedShell], counts: list[Array]) -> Iterator[tuple[tuple[int, int], Part]]:
    """Yield the parts of one atom's shells `own`, each after its range of entries."""
    yield (0, 1), {index: counts[index] > 0 for index in own}
    high = [index for index, shell in own.items() if shell.momentum > moments.HIGHEST_MOMENTUM]
    for first, stop in pairwise(sorted({1, *(int(count) for index in high for count in counts[index])})):
        yield (first, stop), {index: counts[index] >= stop for index in high if counts[index].max() >= stop}


def _tails(
    own: dict[int, PlacedShell], counts: list[Array], firsts: Array
) -> Iterator[tuple[float, int, list[_Term]]]:
    """Yield the tails of one atom's shells `own`.

    Each is its exponent, its number of entries, and its terms as (function, monomial, weight).
    """
    terms, most = defaultdict[float, list[_Term]](list), defaultdict[float, int](int)
    for index, (_, momentum, exponents, coefficients) in own.items():
        harmonics = moments.HARMONICS[momentum**2 : (momentum + 1) ** 2]
        for exponent, coefficient, count in zip(exponents, coefficients, counts[index], strict=True):
            if count > 1 and len(harmonics):
                most[exponent] = max(most[exponent], count)
                terms[exponent] += [
                    (firsts[index] + m, k, coefficient * harmonics[m, k]) for m, k in np.argwhere(harmonics)
                ]
    return ((exponent, most[exponent], found) for exponent, found in terms.items())


def _means(cell: Array, shells: Sequence[PlacedShell]) -> list[float]:
    volume = abs(np.linalg.det(cell))
    return [
        0.0 if momentum else coefficients @ (np.pi / exponents) ** 1.5 / volume
        for _, momentum, exponents, coefficients in shells
        for _ in range(2 * momentum + 1)
    ]


def tabulate(
    cell: Array, centres: Array, shells: Sequence[PlacedShell], sizes: Array, waves: Array | None
) -> LatticeSums:
    """Return the tables for the lattice sums of `shells`.

    Args:
        cell: The lattice vectors as rows, in bohr.
        centres: The atoms' positions (atom, 3), whose precision the tables take.
        shells: The shells of the basis.
        sizes: For each shell, the magnitude of the factor with which it enters the wavefunction.
        waves: The plane waves of a Jastrow factor's basis, whose functions have their means subtracted. For
            the orbitals' basis it is None.
    """
    entries, counts = images_needed(cell, shells, sizes)
    firsts = gaussians.first_functions(shells)
    atoms, ranges, exponents = [], [], []
    parts: list[Part] = []
    tails: list[tuple[int, ...]] = []
    terms: list[_Term] = []
    for atom in range(len(centres)):
        own = {index: shell for index, shell in enumerate(shells) if shell.atom == atom}
        first_part, first_tail = len(parts), len(tails)
        for entry_range, part in _parts(own, counts):
            ranges.append(entry_range)
            parts.append(part)
        for exponent, count, found in _tails(own, counts, firsts):
            tails.append((count, len(terms), len(terms) + len(found), not any(k for _, k, _ in found)))
            exponents.append(exponent)
            terms += found
        most = max((counts[index].max() for index in own), default=1)
        atoms.append((most, first_part, len(parts), first_tail, len(tails)))
    table = np.reshape(terms, (-1, 3))
    return LatticeSums(
        gaussians.tabulate(centres, shells, parts),
        entries.astype(centres.dtype),
        np.array(atoms, np.uint32),
        np.array(ranges, np.uint32),
        np.array(tails, np.uint32).reshape(-1, 4),
        np.array(exponents, centres.dtype),
        table[:, :2].astype(np.uint32),
        table[:, 2].astype(centres.dtype),
        np.array([] if waves is None else _means(cell, shells), centres.dtype),
        np.array([] if waves is None else waves, centres.dtype).reshape(-1, 3),
    )


def scratch_for(*bases: LatticeSums) -> Scratch:
    """Return working memory that is large enough for any of `bases`."""
    precision, count = bases[0].entries.dtype.type, max(len(basis.entries) for basis in bases)
    return Scratch(
        gaussians.scratch_for(*(basis.gaussians for basis in bases)),
        moments.scratch_for(precision, count),
        lanes.empty(precision, count, 4),
    )


@inlined
def tail_of(basis: LatticeSums, tail: int, work: Scratch) -> tuple[moments.Terms, Array]:
    """Return the terms of the tail with index `tail`, and its displacements, which leave out the nearest."""
    (count, first, stop), is_spherical = vector(basis.tails, tail), basis.tails[tail, 3] > 0
    places, weights = basis.places[first:stop], basis.weights[first:stop]
    return moments.Terms(basis.exponents[tail], places, weights, is_spherical), work.points[1:count]
