"""This module tabulates the nuclei and their semilocal effective core potentials (ECPs) for the kernels."""

import functools
import math
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.basis import Ecp
from aiida_vmclagrange.model.record import Array

# The nonlocal channels are cut off below this many hartree. That changes an atom by 1e-5 hartree.
_NEGLIGIBLE_POTENTIAL = 1e-4
_GOLDEN = (1 + math.sqrt(5)) / 2
_OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
_ICOSAHEDRON = np.array(
    [np.roll([0, a, b * _GOLDEN], shift) for a in (1, -1) for b in (1, -1) for shift in range(3)]
) / math.hypot(1, _GOLDEN)


class Potentials(NamedTuple):
    """`Potentials` holds the nuclei and their ECPs.

    A radial function is a sum of terms `coefficient r^power exp(-exponent r^2)`. Its table has the shape
    (atom, channel, term, [coefficient, power, exponent]), and is padded with zeros.

    Attributes:
        nuclei: The positions (atom, 3), in bohr.
        charges: The nuclear charges less the core electrons, (atom,).
        local: The table of the local channel.
        channels: The table of the nonlocal channels, in the order of their angular momentum.
        cutoffs: For each atom, the radius in bohr beyond which its nonlocal channels are negligible.
        grid: The points of the quadrature on the unit sphere, (point, 3).
        with_jastrow: Whether the nonlocal channels act on the Jastrow factor too.
    """

    nuclei: Array
    charges: Array
    local: Array
    channels: Array
    cutoffs: Array
    grid: Array
    with_jastrow: bool


def _padded(atoms: list[tuple]) -> Array:
    longest = max((len(terms) for channels in atoms for terms in channels), default=0)
    table = np.zeros((len(atoms), max(1, *map(len, atoms)), longest, 3))
    for atom, channels in enumerate(atoms):
        for channel, terms in enumerate(channels):
            table[atom, channel, : len(terms)] = np.reshape(terms, (-1, 3))
    return table


def _curves(terms: Array, radii: Array) -> Array:
    """Return the radial functions of a table of `terms` at the `radii`, as (atom, channel, radius)."""
    coefficients, powers, exponents = np.moveaxis(terms, -1, 0)[..., None]
    return (coefficients * radii**powers * np.exp(-exponents * radii**2)).sum(axis=2)


@functools.lru_cache(maxsize=1)
def _core_tables(ecps: tuple[Ecp, ...]) -> tuple[Array, Array, Array, Array]:
    """Return `local`, `channels`, `cutoffs` and `grid`. They are cached, since every round asks for them."""
    local, channels = _padded([(e.local,) for e in ecps]), _padded([e.channels for e in ecps])
    radii = np.linspace(0.01, 12, 1200)
    cutoffs = (radii * (np.abs(_curves(channels, radii)) > _NEGLIGIBLE_POTENTIAL)).max(axis=(1, 2))
    # A randomly rotated grid has no bias at any order; a finer one only lowers the variance.
    return local, channels, cutoffs, _OCTAHEDRON if channels.shape[1] == 1 else _ICOSAHEDRON


def tabulate(wavefunction: Wavefunction) -> Potentials:
    """Return the potentials of the wavefunction's system, in its precision."""
    tables = wavefunction.system.charges, *_core_tables(wavefunction.system.ecps)
    charges, local, channels, cutoffs, grid = (table.astype(wavefunction.precision) for table in tables)
    with_jastrow = wavefunction.jastrow is not None and not wavefunction.determinant_locality
    return Potentials(wavefunction.nuclei, charges, local, channels, cutoffs, grid, with_jastrow)


def is_bounded(potentials: Potentials) -> bool:
    """Return whether every ECP cancels the Coulomb divergence at its nucleus, as those made for QMC do."""
    radius = np.array([1e-6])
    local = _curves(potentials.local, radius).ravel() - potentials.charges / radius
    return bool(max(np.abs(local).max(), np.abs(_curves(potentials.channels, radius)).max()) < 1e4)
