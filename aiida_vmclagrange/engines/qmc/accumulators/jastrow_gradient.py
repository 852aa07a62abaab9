"""This module accumulates the gradient of the energy by the Jastrow factor's parameters p.

With O = d ln Psi / dp, that gradient is `2 <(E_L - E)(O - <O>)>`.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.accumulators.protocol import Accumulator
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples, Walk
from aiida_vmclagrange.engines.qmc.simd.algebra import add_products, add_scaled
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.groups import in_groups, zeros_for
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.features import PAIR_SHARE, FeatureEvaluator
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import add_up
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums
from aiida_vmclagrange.model.record import Array

# The walk's rough energy counts as so many samples in the running mean.
_TRUST_IN_ROUGH_ENERGY = 64


@kernel
def _accumulate(
    all_factors: Array, all_shared: Array, all_chi: Array, memory: Array, singles: Array, pairs: Array
) -> None:
    """Add O times each sample's factor to its walker's sums, which are unfolded as `singles` and `pairs`."""
    values, partners, total = as_lanes(memory)[0], as_lanes(memory)[1], as_lanes(memory)[2, 0]
    for group in range(len(all_factors)):
        factor, chi = as_lanes(all_factors)[group], as_lanes(all_chi)[group]
        shared, sums = as_lanes(all_shared)[group], as_lanes(singles)[group % len(singles)]
        add_up(chi, total)
        add_scaled(sums[: len(shared)], factor, shared)
        add_scaled(sums[len(shared) :], factor, total)
        for i in range(len(chi)):
            for m in range(len(total)):
                values[i, m], partners[i, m] = factor * chi[i, m], PAIR_SHARE * (total[m] - chi[i, m])
        add_products(values, partners, len(total), as_lanes(pairs)[group % len(pairs)], 0)


class JastrowGradientSums(Accumulator):
    """`JastrowGradientSums` adds up `deviation`, which is `w (E_L - E)`, and `deviation_log`, that times O.

    E is the running mean of the earlier samples. It starts from `known`, the mean energy and the total weight
    of earlier rounds, or from the walk's rough energy if that is None.
    """

    needs = Derivatives.JASTROW

    def __init__(
        self, walk: Walk, wavefunction: Wavefunction, known: tuple[float, float] | None = None
    ) -> None:
        self._features, walkers = FeatureEvaluator(wavefunction), walk.walkers.count
        layout, self._deviation = self._features.layout, np.zeros(walkers)
        shapes = (layout.features,), (layout.functions, layout.functions)
        self._logs = [zeros_for(walkers, wavefunction.precision, *shape) for shape in shapes]
        self._memory = wavefunction.empty(3, wavefunction.electrons, layout.functions)
        start: tuple[float, float] = known or (walk.energy, _TRUST_IN_ROUGH_ENERGY)
        self._energy, self._weight = start

    def add(self, samples: Samples, local: LocalValues) -> None:
        deviations = samples.weights * (local.energy.reshape(samples.weights.shape) - self._energy)
        factors = in_groups(deviations.astype(local.energy.dtype))
        (self._shared,) = self._features.shared(samples.positions, local.chi)
        _accumulate(factors, self._shared, local.chi, self._memory, *self._logs)
        self._deviation += deviations.sum(axis=0)
        self._weight += samples.weights.sum()
        self._energy += deviations.sum() / self._weight

    def fit_targets(self, samples: Samples, local: LocalValues) -> dict[str, Array]:
        logs = self._features.layout.log_derivatives(self._shared, local.chi)
        weights, energies = samples.weights.ravel(), local.energy.ravel().astype(float)
        logs, shares = logs.astype(np.float32, copy=False), weights / weights.sum()
        logs -= shares.astype(logs.dtype) @ logs
        logs *= 2 * (energies - shares @ energies).astype(logs.dtype)[:, None]
        return {"jastrow": logs.T}

    def sums(self) -> Sums:
        logs = self._features.layout.fold(*map(by_walker, self._logs)).astype(float)
        return {"deviation": self._deviation, "deviation_log": logs}


def weighted_gradients(sums: Sums, means: Array) -> Array:
    """Return each walker's gradient times its weight, (walker, parameter).

    `sums` are those of `JastrowGradientSums`, and `means` is <O>, which need only be rough.
    """
    return 2 * (sums["deviation_log"] - np.outer(sums["deviation"], means))
