"""This module accumulates the energies of neighbouring geometries by correlated sampling.

The electrons follow the cell, and follow the nuclei by the space warp. Each sample is then reweighted to the
other wavefunction: Filippi and Umrigar, Phys. Rev. B 61, R16291 (2000), doi:10.1103/PhysRevB.61.R16291.
"""

from collections.abc import Sequence

import numpy as np

from aiida_vmclagrange.engines.qmc.accumulators.protocol import Accumulator
from aiida_vmclagrange.engines.qmc.estimators import space_warp
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy, LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples, Walk
from aiida_vmclagrange.engines.qmc.wavefunction.amplitude import log_amplitudes
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums
from aiida_vmclagrange.model.record import Array


class NeighbourSums(Accumulator):
    """`NeighbourSums` adds up `neighbours_weight` and `neighbours_energy` of `Blocks`."""

    def __init__(self, neighbours: Sequence[Wavefunction], walk: Walk, wavefunction: Wavefunction) -> None:
        self._wavefunction = wavefunction
        self._neighbours = [(neighbour, LocalEnergy(neighbour)) for neighbour in neighbours]
        self._sums = np.zeros((2, len(neighbours), walk.walkers.count))

    def add(self, samples: Samples, local: LocalValues) -> None:
        own = log_amplitudes(self._wavefunction, samples.positions)
        ratios, energies = np.empty((2, len(self._neighbours), len(own)))
        for index, (neighbour, local_energy) in enumerate(self._neighbours):
            moved, jacobians = space_warp.carried(self._wavefunction, samples.positions, neighbour.system)
            ratios[index] = jacobians.ravel() * np.exp(2 * (log_amplitudes(neighbour, moved) - own))
            energies[index] = local_energy(moved, samples.rotations).energy.ravel()
        self._last = ratios, energies
        terms = samples.weights.ravel() * np.array([ratios, ratios * energies])
        self._sums += terms.reshape(2, len(ratios), *samples.weights.shape).sum(axis=2)

    def fit_targets(self, samples: Samples, local: LocalValues) -> dict[str, Array]:
        """Return each sample's share in the noise of the energy differences, (neighbour, sample)."""
        ratios, energies = self._last
        weights, own = samples.weights.ravel(), local.energy.ravel().astype(float)
        totals, energy_totals = (weights * np.array([ratios, ratios * energies])).sum(axis=2, keepdims=True)
        theirs = ratios * (energies - energy_totals / totals) * weights.sum() / totals
        return {"neighbours": theirs - (own - np.average(own, weights=weights))}

    def sums(self) -> Sums:
        return {"neighbours_weight": self._sums[0].T, "neighbours_energy": self._sums[1].T}
