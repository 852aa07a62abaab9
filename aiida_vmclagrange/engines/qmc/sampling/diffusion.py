"""The propagator of fixed-node diffusion Monte Carlo (DMC).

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
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction


class Schedule(NamedTuple):
    """In imaginary time. Forward walking and the undoing of population control each span the `horizon`."""

    time_step: float
    steps_per_sweep: int
    equilibration: float
    horizon: float

    def sweeps_in(self, time: float) -> int:
        return math.ceil(time / (self.time_step * self.steps_per_sweep))


class Diffusion:
    """One batch is one population, whose samples stand for Psi times the fixed-node ground state.

    A sweep is a few time steps, since neighbouring ones give nearly the same derivatives. The trajectory lags
    the walkers by the horizon, for its pure weights. `start` is a propagator that samples `Psi^2`.
    """

    def __init__(self, schedule: Schedule, start: PropagatorFactory, wavefunction: Wavefunction) -> None:
        self._schedule, self._start = schedule, start(wavefunction)
        self._forward = ForwardWalk(schedule.sweeps_in(schedule.horizon))
        self._population: Population | None = None

    def tune(self, walkers: Walkers, wavefunction: Wavefunction) -> None:
        """Project out the excited states. On the way the centre of the cut follows the energy."""
        walk = Walk(walkers, self._start)
        walk.equilibrate(wavefunction)
        schedule, weights = self._schedule, walk.advance(wavefunction, 1).weights.ravel().astype(float)
        cut = energy_cut(wavefunction.electrons, schedule.time_step)
        population = self._population = Population(
            weights, walk.energy, cut, schedule.sweeps_in(schedule.horizon)
        )
        generations = self._generations(walkers, wavefunction)
        for _ in range(2):
            half = range(schedule.sweeps_in(schedule.equilibration / 2))
            population.reference = float(np.mean([next(generations).generation.energy for _ in half]))

    def _generations(self, walkers: Walkers, wavefunction: Wavefunction) -> Iterator[Ancestor]:
        population, steps = self._population, self._schedule.steps_per_sweep
        assert population is not None
        move, local_energy = DriftDiffusion(wavefunction, self._schedule.time_step), LocalEnergy(wavefunction)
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
        ancestors, purities = zip(*(self._forward.ready.popleft() for _ in range(sweeps)), strict=True)
        positions = wavefunction.empty(sweeps, *walkers.positions.shape[:-1])
        np.stack([ancestor.positions for ancestor in ancestors], out=positions)
        weights = np.array([own.generation.growth * own.generation.weights for own in ancestors])
        energies = np.array([own.generation.energy for own in ancestors])
        return Trajectory(
            positions, weights.reshape(sweeps, -1, WIDTH), Projection(np.array(purities), energies)
        )
