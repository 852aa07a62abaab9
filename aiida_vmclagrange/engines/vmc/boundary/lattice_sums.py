"""How many images the lattice sum of each Gaussian takes.

The sum starts from the nearest image. So it covers the Wigner-Seitz cells of the shortest translations, and
misses the Gaussian's tail outside them.
"""

from collections.abc import Sequence

import numpy as np
from ase.geometry import find_mic

from aiida_vmclagrange.engines.vmc.basis.gaussians import PlacedShell
from aiida_vmclagrange.engines.vmc.boundary.lattice import translations
from aiida_vmclagrange.model.record import Array

# The integral of what a primitive may miss, in atomic units.
TOLERANCE = 1e-4
_PROBES = 20_000
# Beyond exp(-this) a Gaussian is nothing.
_LAST_ARGUMENT = 30
# Translations that are this nearly equal in length go together, which keeps the lattice's symmetry.
_SAME_LENGTH = 1.001


def _probes(radius: float) -> tuple[Array, Array]:
    """Points in a ball, at evenly spaced radii and in well mixed directions, and their volumes."""
    index = np.arange(_PROBES) + 0.5
    heights, angles = 2 * (index * 0.7548776662 % 1) - 1, 2 * np.pi * index * 0.5698402910
    rings, radii = np.sqrt(1 - heights**2), radius * index / _PROBES
    directions = np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])
    return radii[:, None] * directions, 4 * np.pi * radii**2 * radius / _PROBES


def images_needed(cell: Array, shells: Sequence[PlacedShell], sizes: Array) -> tuple[Array, list[Array]]:
    """The translations, and how many of them each shell's primitives take.

    `sizes` has for each shell the factor with which it enters the wavefunction.
    """
    widest = min((shell.exponents.min() for shell in shells), default=1.0)
    points, volumes = _probes(np.sqrt(_LAST_ARGUMENT / widest))
    shift_lengths = np.linalg.norm(points - find_mic(points, cell)[0], axis=1)
    order = np.argsort(-shift_lengths)
    radii, volumes, shift_lengths = (
        np.linalg.norm(points, axis=1)[order],
        volumes[order],
        shift_lengths[order],
    )
    tails = {
        (momentum, exponent): np.cumsum(volumes * radii**momentum * np.exp(-exponent * radii**2))
        for momentum, exponent in {(shell.momentum, a) for shell in shells for a in shell.exponents}
    }

    def longest_shift(momentum: int, exponent: float, size: float) -> float:
        dropped = np.searchsorted(size * tails[momentum, exponent], TOLERANCE)
        return _SAME_LENGTH * shift_lengths[min(dropped, _PROBES - 1)] + 1e-6

    longest = [
        [longest_shift(momentum, a, size * abs(c)) for a, c in zip(exponents, coefficients, strict=True)]
        for (_, momentum, exponents, coefficients), size in zip(shells, sizes, strict=True)
    ]
    shifts = translations(cell, max(map(max, longest), default=0.0))
    lengths = np.linalg.norm(shifts, axis=1)
    return shifts, [np.searchsorted(lengths, own) for own in longest]
