"""This module starts walks for the tests that look below `sample` and `optimize`."""

import numpy as np

from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers


def metropolis_walk(wavefunction, count, seed=None):
    return Walk(Walkers(wavefunction, seed or np.random.SeedSequence(0), count), Metropolis(wavefunction))
