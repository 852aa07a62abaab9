"""This module accumulates the gradient of the energy by the Jastrow factor's parameters p.

With O = d ln Psi / dp, that gradient is `2 <(E_L - E)(O - <O>)>`.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.accumulators.protocol import Accumulator
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples, Walk
from aiida_vmclagrange.engines.qmc.simd.algebra import add_products, clear
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.groups import in_groups, zeros_for
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.features import PAIR_SHARE, ParameterMatrix, features_at
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import add_up
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums
from aiida_vmclagrange.model.record import Array

# The walk's rough energy counts as so many samples in the running mean.
_TRUST_IN_ROUGH_ENERGY = 64


@kernel
def _accumulate(all_factors: Array, all_chi: Array, two_body: Array, memory: Array, sums: Array) -> None:
    """Add O times each sample's factor to its walker's `sums`, as a matrix (feature, partner)."""
    values, partners, total = as_lanes(memory)[0], as_lanes(memory)[1], as_lanes(memory)[2, 0, 1:]
    clear(values)
    for group in range(len(all_factors)):
        factor, chi = as_lanes(all_factors)[group], as_lanes(all_chi)[group]
        add_up(chi, total)
        values[0, 0] = factor * as_lanes(two_body)[group]
        for i in range(len(chi)):
            partners[i, 0] = 1.0
            for m in range(len(total)):
                values[i, 1 + m], partners[i, 1 + m] = factor * chi[i, m], PAIR_SHARE * (total[m] - chi[i, m])
        add_products(values, partners, partners.shape[1], as_lanes(sums)[group % len(sums)], 0)


class JastrowGradientSums(Accumulator):
    """`JastrowGradientSums` adds up `deviation`, which is `w (E_L - E)`, and `deviation_log`, that times O.

    E is the running mean of the earlier samples. It starts from `known`, the mean energy and the total weight
    of earlier rounds, or from the walk's rough energy if that is None.
    """

    needs = Derivatives.JASTROW

    def __init__(
        self, walk: Walk, wavefunction: Wavefunction, known: tuple[float, float] | None = None
    ) -> None:
        assert wavefunction.jastrow is not None
        self._wavefunction, self._layout = wavefunction, ParameterMatrix(wavefunction.jastrow)
        walkers, size = walk.walkers.count, self._layout.size
        self._deviation, self._logs = (
            np.zeros(walkers),
            zeros_for(walkers, wavefunction.precision, size, size),
        )
        self._memory = wavefunction.empty(3, wavefunction.electrons, size)
        start: tuple[float, float] = known or (walk.energy, _TRUST_IN_ROUGH_ENERGY)
        self._energy, self._weight = start

    def add(self, samples: Samples, local: LocalValues) -> None:
        deviations = samples.weights * (local.energy.reshape(samples.weights.shape) - self._energy)
        factors = in_groups(deviations.astype(local.energy.dtype))
        _accumulate(factors, local.chi, local.two_body_derivative, self._memory, self._logs)
        self._deviation += deviations.sum(axis=0)
        self._weight += samples.weights.sum()
        self._energy += deviations.sum() / self._weight

    def fit_targets(self, samples: Samples, local: LocalValues) -> dict[str, Array]:
        logs = features_at(self._wavefunction, samples.positions).log_derivatives(self._layout)
        weights, energies = samples.weights.ravel(), local.energy.ravel().astype(float)
        logs, shares = logs.astype(np.float32, copy=False), weights / weights.sum()
        logs -= shares.astype(logs.dtype) @ logs
        logs *= 2 * (energies - shares @ energies).astype(logs.dtype)[:, None]
        return {"jastrow": logs.T}

    def sums(self) -> Sums:
        logs = self._layout.fold(by_walker(self._logs)).astype(float)
        return {"deviation": self._deviation, "deviation_log": logs}


def weighted_gradients(sums: Sums, means: Array) -> Array:
    """Return each walker's gradient times its weight, (walker, parameter).

    `sums` are those of `JastrowGradientSums`, and `means` is <O>, which need only be rough.
    """
    return 2 * (sums["deviation_log"] - np.outer(sums["deviation"], means))
