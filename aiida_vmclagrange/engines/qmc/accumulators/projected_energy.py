"""This module accumulates DMC's energy over every time step, and not only the last of each sweep."""

import numpy as np

from aiida_vmclagrange.engines.qmc.accumulators.protocol import Accumulator
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples, Walk
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums


class ProjectedEnergySums(Accumulator):
    """`ProjectedEnergySums` adds up `projected_energy`: each weight times its sweep's mean energy."""

    def __init__(self, walk: Walk, wavefunction: Wavefunction) -> None:
        self._energy = np.zeros(walk.walkers.count)

    def add(self, samples: Samples, local: LocalValues) -> None:
        assert samples.projection is not None
        self._energy += samples.projection.energies @ samples.weights

    def sums(self) -> Sums:
        return {"projected_energy": self._energy}
