"""This module joins a batch of walkers and a propagator into a walk, which equilibrates and gives samples."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy
from aiida_vmclagrange.engines.qmc.sampling.propagator import Projection, Propagator, Trajectory
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# A call of the propagator holds its random numbers and all its positions at once.
_SWEEPS_PER_CALL = 16
# One `Samples` has about so many numbers of B: enough work to hide Python's share, yet within the cache.
_NUMBERS_AT_ONCE = 100_000
_EQUILIBRATION_WINDOW = 20
_MOST_WINDOWS = 50
_FOLLOWING_SWEEPS = 3


class Samples(NamedTuple):
    """`Samples` holds a few sweeps of all walkers, in the order of the sweeps, to be measured together.

    Attributes:
        positions: The electrons, grouped (electron, 3), in bohr.
        rotations: A random rotation of the ECP's quadrature grid for each sample, (sample, 3, 3).
        weights: The weight of each sample, (sweep, walker).
        projection: What DMC adds for these sweeps, or None for a walk that samples `Psi^2`.
    """

    positions: Array
    rotations: Array
    weights: Array
    projection: Projection | None = None


class Walk:
    """A `Walk` holds all that a batch of walkers needs to go on, so that it can travel between processes.

    Attributes:
        energy: A rough mean energy in hartree, from the latest samples. It is 0 before the equilibration.
    """

    def __init__(self, walkers: Walkers, propagator: Propagator) -> None:
        self.walkers, self.propagator = walkers, propagator
        self.energy = 0.0

    def advance(self, wavefunction: Wavefunction, sweeps: int) -> Trajectory:
        """Move the walkers by so many `sweeps`, and return their trajectory."""
        return self.propagator.advance(self.walkers, wavefunction, sweeps)

    def samples(self, wavefunction: Wavefunction, sweeps: int, fewest_at_once: int = 1) -> Iterator[Samples]:
        """Move the walkers by so many `sweeps`, and yield the samples in pieces that fit the CPU's cache.

        A piece has at least `fewest_at_once` sweeps, unless it is the last of a call of the propagator.
        """
        count = self.walkers.count
        at_once = max(fewest_at_once, _NUMBERS_AT_ONCE // (count * int(np.prod(wavefunction.b_shape))))
        for done in range(0, sweeps, _SWEEPS_PER_CALL):
            trajectory = self.advance(wavefunction, min(_SWEEPS_PER_CALL, sweeps - done))
            positions, weights = trajectory.positions, trajectory.weights.reshape(-1, count).astype(float)
            rotations, projection = self.walkers.rotations(len(weights)), trajectory.projection
            for sweep in range(0, len(weights), at_once):
                yield Samples(
                    positions[sweep : sweep + at_once].reshape(-1, *positions.shape[2:]),
                    rotations[sweep * count : (sweep + at_once) * count],
                    weights[sweep : sweep + at_once],
                    projection and Projection(*(part[sweep : sweep + at_once] for part in projection)),
                )

    def mean_energy(self, wavefunction: Wavefunction, sweeps: int) -> tuple[float, float]:
        """Return the mean energy over the next `sweeps`, and its error if the walkers are independent."""
        local_energy, sums = LocalEnergy(wavefunction), np.zeros((2, self.walkers.count))
        for positions, rotations, weights, _ in self.samples(wavefunction, sweeps):
            energies = local_energy(positions, rotations).energy.reshape(weights.shape)
            sums += weights.sum(axis=0), (weights * energies).sum(axis=0)
        mean = sums[1].sum() / sums[0].sum()
        return mean, float(np.linalg.norm(sums[1] - mean * sums[0]) / sums[0].sum())

    def follow(self, wavefunction: Wavefunction) -> None:
        """Walk for a few sweeps, enough to settle after a small change of the wavefunction."""
        self.energy, _ = self.mean_energy(wavefunction, _FOLLOWING_SWEEPS)

    def equilibrate(self, wavefunction: Wavefunction) -> None:
        """Tune the propagator, then walk until the energy stops drifting, and then on for a while."""
        self.propagator.tune(self.walkers, wavefunction)
        self.energy, _ = self.mean_energy(wavefunction, _EQUILIBRATION_WINDOW)
        for windows in range(1, _MOST_WINDOWS + 1):  # noqa: B007
            earlier, (self.energy, error) = self.energy, self.mean_energy(wavefunction, _EQUILIBRATION_WINDOW)
            if not abs(self.energy - earlier) > 3 * error:
                break
        for _ in range(windows):
            self.advance(wavefunction, _EQUILIBRATION_WINDOW)
