"""This module is the propagator of fixed-node diffusion Monte Carlo (DMC).

Reynolds, Ceperley, Alder and Lester, J. Chem. Phys. 77, 5593 (1982), doi:10.1063/1.443766.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy
from aiida_vmclagrange.engines.qmc.sampling.drift_diffusion import DriftDiffusion
from aiida_vmclagrange.engines.qmc.sampling.forward_walking import Ancestor, ForwardWalk
from aiida_vmclagrange.engines.qmc.sampling.population import Population, energy_cut
from aiida_vmclagrange.engines.qmc.sampling.propagator import Projection, PropagatorFactory, Trajectory
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.simd.lanes import by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction


class TimeScales(NamedTuple):
    """`TimeScales` holds the lengths of a DMC walk's stages, in imaginary time (1/hartree).

    Attributes:
        time_step: The length of one step.
        steps_per_sweep: The number of steps between two samples, and so between two chances to branch.
        equilibration: How long the excited states are projected out at the start.
        horizon: How far forward walking looks ahead, and how far back population control is undone.
    """

    time_step: float
    steps_per_sweep: int
    equilibration: float
    horizon: float

    def sweeps_in(self, time: float) -> int:
        """Return the number of sweeps that last at least this imaginary `time`."""
        return math.ceil(time / (self.time_step * self.steps_per_sweep))


class Diffusion:
    """`Diffusion` is the `Propagator` of DMC. Its samples stand for Psi times the fixed-node ground state.

    One batch of walkers is one population. A sweep is a few time steps, since neighbouring steps give nearly
    the same derivatives. The trajectory lags behind the walkers by the horizon, because a forward weight
    depends on a walker's descendants.

    Args:
        times: The time step, and the lengths of the stages.
        start: A propagator that samples `Psi^2`, which gives the first population.
        wavefunction: The trial function.
    """

    def __init__(self, times: TimeScales, start: PropagatorFactory, wavefunction: Wavefunction) -> None:
        self._times, self._start = times, start(wavefunction)
        self._forward = ForwardWalk(times.sweeps_in(times.horizon))
        self._population: Population | None = None

    def tune(self, walkers: Walkers, wavefunction: Wavefunction) -> None:
        """Project out the excited states. On the way, the reference of the energy cut follows the energy."""
        walk = Walk(walkers, self._start)
        walk.equilibrate(wavefunction)
        times, weights = self._times, walk.advance(wavefunction, 1).weights.ravel().astype(float)
        cut = energy_cut(wavefunction.electrons, times.time_step)
        population = self._population = Population(weights, walk.energy, cut, times.sweeps_in(times.horizon))
        generations = self._generations(walkers, wavefunction)
        for _ in range(2):
            half = range(times.sweeps_in(times.equilibration / 2))
            population.reference = float(np.mean([next(generations).generation.energy for _ in half]))

    def _generations(self, walkers: Walkers, wavefunction: Wavefunction) -> Iterator[Ancestor]:
        population, steps = self._population, self._times.steps_per_sweep
        assert population is not None
        move, local_energy = DriftDiffusion(wavefunction, self._times.time_step), LocalEnergy(wavefunction)
        while True:
            visited, time_step = move(walkers, steps)
            local = local_energy(visited.reshape(-1, *visited.shape[2:]), walkers.rotations(steps))
            generation = population.reweight(local.energy.reshape(steps, -1).astype(float), time_step)
            if (parents := population.branch(walkers.rng)) is not None:
                walkers.positions = grouped(by_walker(walkers.positions)[parents])
            yield Ancestor(visited[-1].copy(), generation, parents)

    def advance(self, walkers: Walkers, wavefunction: Wavefunction, sweeps: int) -> Trajectory:
        generations = self._generations(walkers, wavefunction)
        while len(self._forward.ready) < sweeps:
            self._forward.add(next(generations))
        ancestors, forward_weights = zip(*(self._forward.ready.popleft() for _ in range(sweeps)), strict=True)
        positions = wavefunction.empty(sweeps, *walkers.positions.shape[:-1])
        np.stack([ancestor.positions for ancestor in ancestors], out=positions)
        weights = np.array([own.generation.growth * own.generation.weights for own in ancestors])
        energies = np.array([own.generation.energy for own in ancestors])
        projection = Projection(np.array(forward_weights), energies)
        return Trajectory(positions, weights.reshape(*positions.shape[:2], -1), projection)
