"""Core potentials: their radial parts, and the quadrature of the nonlocal ones."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial.transform import Rotation

from aiida_vmclagrange.engines.vmc.compiled import kernel
from aiida_vmclagrange.model.basis import Ecp
from aiida_vmclagrange.model.record import Array

_NEGLIGIBLE_POTENTIAL = 1e-6
_GOLDEN = (1 + math.sqrt(5)) / 2
_OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
_ICOSAHEDRON = np.array(
    [np.roll([0, a, b * _GOLDEN], turn) for a in (1, -1) for b in (1, -1) for turn in range(3)]
) / math.hypot(1, _GOLDEN)


class Potentials(NamedTuple):
    """Terms are (atom, channel, term, [coefficient, power, exponent]), padded with zeros."""

    local: Array
    projected: Array
    reach: Array  # per atom: where its nonlocal channels become negligible
    grid: Array


def tabulate(ecps: tuple[Ecp, ...]) -> Potentials:
    def padded(atoms: list[tuple]) -> Array:
        longest = max((len(terms) for channels in atoms for terms in channels), default=0)
        table = np.zeros((len(atoms), max(1, *map(len, atoms)), longest, 3))
        for atom, channels in enumerate(atoms):
            for channel, terms in enumerate(channels):
                table[atom, channel, : len(terms)] = np.reshape(terms, (-1, 3))
        return table

    projected = padded([ecp.channels for ecp in ecps])
    radii = np.linspace(0.01, 12, 1200)
    reach = np.zeros(len(ecps))
    for atom in range(len(ecps)):
        size = np.abs(radial(projected, np.full(len(radii), atom), radii)[0]).max(axis=0)
        reach[atom] = radii[size > _NEGLIGIBLE_POTENTIAL].max(initial=0.0)
    # A randomly turned grid has no bias at any order; a finer one only lowers the variance.
    grid = _OCTAHEDRON if projected.shape[1] == 1 else _ICOSAHEDRON
    return Potentials(padded([(ecp.local,) for ecp in ecps]), projected, reach, grid)


@kernel
def radial(terms: Array, atoms: Array, radii: Array) -> Array:
    """Values and radial slopes, (2, channel, point), of each point's atom."""
    out = np.zeros((2, terms.shape[1], len(radii)))
    for point in range(len(radii)):
        r, atom = radii[point], atoms[point]
        for channel in range(terms.shape[1]):
            for term in range(terms.shape[2]):
                coefficient, power = terms[atom, channel, term, 0], terms[atom, channel, term, 1]
                decay = terms[atom, channel, term, 2] * r * r
                if coefficient != 0 and decay < 40:
                    value = coefficient * r ** int(power) * math.exp(-decay)
                    out[0, channel, point] += value
                    out[1, channel, point] += value * (power - 2 * decay) / r
    return out


def random_grids(potentials: Potentials, rng: np.random.Generator, walkers: int) -> Array:
    """The grid turned at random for each walker, (direction, 3, walker)."""
    turns = Rotation.from_quat(rng.normal(size=(walkers, 4))).as_matrix()
    return np.ascontiguousarray((turns @ potentials.grid.T).T)


@kernel
def _gather(source: Array, electrons: Array, walkers: Array) -> Array:
    out = np.empty((source.shape[1], len(electrons)))
    for row in range(source.shape[1]):
        for visit in range(len(electrons)):
            out[row, visit] = source[electrons[visit], row, walkers[visit]]
    return out


@kernel
def _scatter(target: Array, electrons: Array, walkers: Array, values: Array) -> None:
    for row in range(target.shape[1]):
        for visit in range(len(electrons)):
            target[electrons[visit], row, walkers[visit]] += values[row, visit]


class Quadrature:
    """The visits of electrons to nonlocal cores, and the points on the sphere through each.

    The nonlocal energy is the sum of `weights` (direction, visit) times the wavefunction's ratio
    when the visiting electron goes to `points` (direction, 3, visit).
    """

    def __init__(self, potentials: Potentials, positions: Array, offsets: Array, radii: Array, grids: Array):
        self._counts = len(positions), positions.shape[2]
        visits = np.nonzero(radii < potentials.reach[:, None])
        self.electrons, self.atoms, self.walkers = map(np.ascontiguousarray, visits)
        self.origins = self.gather(positions)
        self._radii = radii[visits]
        offsets = offsets[self.electrons, self.atoms, :, self.walkers].T
        self._outward = offsets / self._radii
        self._directions = grids.take(self.walkers, axis=2)
        self.points = self.origins - offsets + self._radii * self._directions
        self._cosines = (self._directions * self._outward).sum(axis=1)
        channels = radial(potentials.projected, self.atoms, self._radii)
        degeneracy = 2 * np.arange(channels.shape[1])[:, None] + 1
        self._series, self._series_slopes = channels * degeneracy / len(grids)
        self.weights = legendre.legval(self._cosines, self._series, tensor=False)

    def gather(self, source: Array) -> Array:
        """(electron, row, walker) to (row, visit)."""
        return _gather(np.ascontiguousarray(source), self.electrons, self.walkers)

    def scatter(self, values: Array) -> Array:
        """(..., visit) summed into (electron, ..., walker)."""
        return self._sum_into(self._counts[0], self.electrons, values)

    def scatter_to_walkers(self, values: Array) -> Array:
        """(..., visit) summed into (..., walker)."""
        return self._sum_into(1, np.zeros_like(self.electrons), values)[0]

    def _sum_into(self, count: int, indices: Array, values: Array) -> Array:
        rows = math.prod(values.shape[:-1])
        target = np.zeros((count, rows, self._counts[1]))
        _scatter(target, indices, self.walkers, np.ascontiguousarray(values).reshape(rows, len(indices)))
        return target.reshape(count, *values.shape[:-1], self._counts[1])

    def pull_back(self, ratios: Array, bar_points: Array, bar_offsets: Array) -> None:
        """Add what moves with an electron's offset from its core: the weights, and the sphere."""
        by_radius = ratios * legendre.legval(self._cosines, self._series_slopes, tensor=False)
        by_cosine = ratios * legendre.legval(self._cosines, legendre.legder(self._series), tensor=False)
        by_cosine /= self._radii
        by_radius += (bar_points * self._directions).sum(axis=1) - by_cosine * self._cosines
        total = by_radius.sum(axis=0) * self._outward
        total += (by_cosine[:, None] * self._directions - bar_points).sum(axis=0)
        bar_offsets[self.electrons, self.atoms, :, self.walkers] += total.T
