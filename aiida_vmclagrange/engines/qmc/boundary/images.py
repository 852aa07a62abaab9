"""This module decides which images the lattice sum of each Gaussian primitive takes.

The sum starts from the nearest image x. Of two opposite translations, one leads to the nearer of `x + T` and
`x - T`, and the other to the farther, which matters far less. So the nearer and the farther image are
separate *entries* of a list that is sorted by distance, and a primitive takes the first few entries.
"""

from collections.abc import Sequence

import numpy as np
from ase.geometry import find_mic

from aiida_vmclagrange.engines.qmc.basis.gaussians import PlacedShell
from aiida_vmclagrange.engines.qmc.boundary.lattice import translations
from aiida_vmclagrange.engines.qmc.simd.algebra import dot, plus, store, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Vector, if_less
from aiida_vmclagrange.model.record import Array

# This bounds the integral of the part of a primitive that its sum leaves out, in atomic units. A truncated
# sum is not quite smooth, so the energy feels that part in first order.
TOLERANCE = 3e-6
_PROBES = 20_000
# A Gaussian counts as zero where it is below exp(-this).
_LAST_ARGUMENT = 30
# Entries whose distances are within this ratio are taken together, which keeps the lattice's symmetry.
_SAME_DISTANCE = 1.001


def _probes(radius: float) -> tuple[Array, Array]:
    """Return quadrature points in a ball, at even radii and in quasi-random directions, and their volumes."""
    index = np.arange(_PROBES) + 0.5
    heights, angles = 2 * (index * 0.7548776662 % 1) - 1, 2 * np.pi * index * 0.5698402910
    rings, radii = np.sqrt(1 - heights**2), radius * index / _PROBES
    directions = np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])
    return radii[:, None] * directions, 4 * np.pi * radii**2 * radius / _PROBES


def _least_distances(cell: Array, shifts: Array, is_nearer: Array | bool) -> Array:
    """Return roughly how near each entry's image can come, which is what orders the entries."""
    lengths = np.linalg.norm(shifts, axis=1)
    return lengths - is_nearer * np.minimum(lengths, abs(np.linalg.det(cell)) ** (1 / 3)) / 2


def _entries(cell: Array, distance: float) -> tuple[Array, Array]:
    """Return the entries that can come within `distance`, in order, and their least distances."""
    shifts = translations(cell, 2 * distance)[1:]
    shifts = shifts[shifts @ [1, np.e, np.pi] > 0]
    entries = np.vstack([np.zeros(4), *(np.insert(shifts, 3, sign, axis=1) for sign in (-1, 1))])
    distances = _least_distances(cell, entries[:, :3], entries[:, 3] < 0)
    order = np.argsort(distances)[: np.count_nonzero(distances <= distance)]
    return entries[order], distances[order]


def images_needed(cell: Array, shells: Sequence[PlacedShell], sizes: Array) -> tuple[Array, list[Array]]:
    """Return the list of entries, and how many of them each primitive needs to meet `TOLERANCE`.

    Args:
        cell: The lattice vectors as rows, in bohr.
        shells: The shells of the basis.
        sizes: For each shell, the magnitude of the factor with which it enters the wavefunction.

    Returns:
        The entries (entry, 4), and for each shell an array with a count for each primitive. An entry is a
        translation T, followed by -1 for the nearer image or 1 for the farther. The first entry is zero, and
        stands for the nearest image.
    """
    widest = min((shell.exponents.min() for shell in shells), default=1.0)
    points, volumes = _probes(np.sqrt(_LAST_ARGUMENT / widest))
    nearest = find_mic(points, cell)[0]
    distances = _least_distances(cell, points - nearest, ((points - nearest) * nearest).sum(axis=1) < 0)
    order = np.argsort(-distances)
    radii, volumes, distances = np.linalg.norm(points, axis=1)[order], volumes[order], distances[order]
    missed = {
        (momentum, exponent): np.cumsum(volumes * radii**momentum * np.exp(-exponent * radii**2))
        for momentum, exponent in {(shell.momentum, a) for shell in shells for a in shell.exponents}
    }

    def last_distance(momentum: int, exponent: float, size: float) -> float:
        dropped = np.searchsorted(missed[momentum, exponent], TOLERANCE / max(size, TOLERANCE))
        return _SAME_DISTANCE * distances[min(dropped, _PROBES - 1)] + 1e-6

    lasts = [
        [last_distance(momentum, a, size * abs(c)) for a, c in zip(exponents, coefficients, strict=True)]
        for (_, momentum, exponents, coefficients), size in zip(shells, sizes, strict=True)
    ]
    entries, own = _entries(cell, max(map(max, lasts), default=0.0))
    return entries, [np.searchsorted(own, last) for last in lasts]


@inlined
def fill_images(entries: Array, count: int, nearest: Vector, out: Array) -> None:
    """Fill `out` (entry, 4) with the first `count` images of `nearest`, each with its squared length."""
    for index in range(count):
        shift, sign = vector(entries, index), entries[index, 3]
        x = plus(nearest, if_less(dot(nearest, shift), 0.0, -sign, sign), shift)
        store(out, index, x)
        out[index, 3] = dot(x, x)
