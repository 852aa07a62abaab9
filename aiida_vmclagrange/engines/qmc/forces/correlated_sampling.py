"""The energies of neighbouring geometries, from the samples of this one.

The electrons follow the cell, and the nuclei by the space warp. Each sample is reweighted to the other
wavefunction:
Filippi and Umrigar, Phys. Rev. B 61, R16291 (2000), doi:10.1103/PhysRevB.61.R16291.
"""

from collections.abc import Sequence

import numpy as np

from aiida_vmclagrange.engines.qmc.forces import space_warp
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples
from aiida_vmclagrange.engines.qmc.wavefunction.amplitude import log_amplitudes
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array


class NeighbourSums:
    """Each walker's `neighbours_weight` and `neighbours_energy`, as in `Blocks`."""

    def __init__(self, wavefunction: Wavefunction, neighbours: Sequence[Wavefunction], walkers: int) -> None:
        self._wavefunction = wavefunction
        self._neighbours = [(neighbour, LocalEnergy(neighbour)) for neighbour in neighbours]
        self._sums = np.zeros((2, len(neighbours), walkers))

    def _reweighted(self, samples: Samples) -> tuple[Array, Array]:
        """The ratios of the probabilities, and the local energies: (neighbour, sample)."""
        own = log_amplitudes(self._wavefunction, samples.positions)
        ratios, energies = np.empty((2, len(self._neighbours), len(own)))
        for index, (neighbour, local_energy) in enumerate(self._neighbours):
            moved, jacobians = space_warp.carried(self._wavefunction, samples.positions, neighbour.system)
            ratios[index] = jacobians.ravel() * np.exp(2 * (log_amplitudes(neighbour, moved) - own))
            energies[index] = local_energy(moved, samples.rotations).energy.ravel()
        return ratios, energies

    def add(self, samples: Samples, own_energies: Array) -> Array:
        """Returns the noise (neighbour, sample) of the energy differences, for the control variates' fit."""
        (ratios, energies), weights = self._reweighted(samples), samples.weights.ravel()
        terms = weights * np.array([ratios, ratios * energies])
        self._sums += terms.reshape(2, len(ratios), *samples.weights.shape).sum(axis=2)
        totals, energy_totals = terms.sum(axis=2, keepdims=True)
        theirs = ratios * (energies - energy_totals / totals) * weights.sum() / totals
        return theirs - (own_energies.ravel() - np.average(own_energies.ravel(), weights=weights))

    def by_walker(self) -> dict[str, Array]:
        return {"neighbours_weight": self._sums[0].T, "neighbours_energy": self._sums[1].T}
