"""This module accumulates the forces, the stress and B, and what their control variates are fitted to."""

import math
from collections.abc import Sequence

import numpy as np

from aiida_vmclagrange.engines.qmc.accumulators.protocol import Accumulator, Observable, measure
from aiida_vmclagrange.engines.qmc.estimators import derivatives
from aiida_vmclagrange.engines.qmc.estimators.derivatives import Estimator
from aiida_vmclagrange.engines.qmc.estimators.regression import Products
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples, Walk
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.groups import in_groups, zeros_for
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import ENERGY, LOG
from aiida_vmclagrange.model.blocks import TERMS, Sums
from aiida_vmclagrange.model.record import Array

# A job holds one target's fit about six times. A target with more coefficients keeps all its noise.
_MOST_COEFFICIENTS = 60_000_000


@kernel
def _accumulate(all_weights: Array, all_energies: Array, all_derivatives: Array, all_sums: Array) -> None:
    for group in range(len(all_weights)):
        weight, energy = as_lanes(all_weights)[group], as_lanes(all_energies)[group]
        values, sums = as_lanes(all_derivatives)[group], as_lanes(all_sums)[group % len(all_sums)]
        for x in range(sums.shape[1]):
            sums[0, x] += weight * values[ENERGY, x]
            sums[1, x] += weight * values[LOG, x]
            sums[2, x] += weight * energy * values[LOG, x]


class DerivativeSums(Accumulator):
    """`DerivativeSums` adds up the three `TERMS` of `Blocks` for each variable, and the `controls`.

    Attributes:
        controls: The grouped control variates of the samples that were added last.
    """

    def __init__(self, walk: Walk, estimator: Estimator) -> None:
        self._estimator, self._energy, self.needs = estimator, walk.energy, estimator.needs
        self._shapes, walkers = derivatives.variables_of(estimator.wavefunction), walk.walkers.count
        self._totals = {
            variable: zeros_for(walkers, estimator.wavefunction.precision, len(TERMS), math.prod(shape))
            for variable, shape in self._shapes.items()
        }
        self._control_totals = zeros_for(walkers, np.float64, estimator.control_count)

    def add(self, samples: Samples, local: LocalValues) -> None:
        self._derivatives, self.controls = self._estimator(samples, local, self._energy)
        # About the mean energy, single precision has digits enough for these sums.
        weights, deviations = in_groups(samples.weights), local.energy.astype(float) - self._energy
        for variable, values in self._derivatives.items():
            _accumulate(*np.array([weights, deviations], values.dtype), values, self._totals[variable])
        weighted = self.controls * weights[:, None]
        self._control_totals += weighted.reshape(-1, *self._control_totals.shape).sum(axis=0)

    def fit_targets(self, samples: Samples, local: LocalValues) -> dict[str, Array]:
        energies = local.energy.ravel().astype(float)
        return derivatives.centred_estimators(samples.weights.ravel(), energies, self._derivatives)

    def sums(self) -> Sums:
        sums = {"controls": by_walker(self._control_totals)}
        for variable, shape in self._shapes.items():
            for term, totals in zip(TERMS, self._totals[variable].swapaxes(0, 1), strict=True):
                sums[f"{variable}_{term}"] = by_walker(totals).reshape(-1, *shape).astype(float)
            sums[f"{variable}_log_energy"] += self._energy * sums[f"{variable}_log"]
        return sums


class RegressionSums(Accumulator):
    """`RegressionSums` adds up what `CrossRegression` is fitted to.

    That is the weighted control variates of `source` times themselves, and times each weighted fit target of
    the `fitted` accumulators. All of those must come before it in the list. The sums are for the whole batch,
    so they are in `products` and not among each walker's.
    """

    def __init__(self, source: DerivativeSums, fitted: Sequence[Accumulator]) -> None:
        self._source, self._fitted, self.products = source, fitted, Products()

    def add(self, samples: Samples, local: LocalValues) -> None:
        weights, controls = samples.weights.ravel(), derivatives.sample_columns(self._source.controls)
        weighted = controls * weights**2
        self.products.add("controls", weighted, controls)
        weighted -= np.outer(weighted.sum(axis=1), weights / weights.sum())
        for accumulator in self._fitted:
            for name, values in accumulator.fit_targets(samples, local).items():
                if len(weighted) * len(values) <= _MOST_COEFFICIENTS:
                    self.products.add(name, weighted, values)

    def sums(self) -> Sums:
        return {}


def measure_derivatives(
    estimator: Estimator, observables: Sequence[Observable], walk: Walk, sweeps: int, fit: bool = False
) -> tuple[Sums, Sums]:
    """Measure the energy, its derivatives and any further `observables`, over so many `sweeps` of the `walk`.

    Returns:
        Each walker's sums, and the batch's products for `CrossRegression.fit`, which are empty without `fit`.
    """
    source, wavefunction = DerivativeSums(walk, estimator), estimator.wavefunction
    accumulators = [source, *(observable(walk, wavefunction) for observable in observables)]
    regression = RegressionSums(source, accumulators)
    sums = measure(walk, wavefunction, sweeps, [*accumulators, regression] if fit else accumulators)
    return sums, regression.products.sums
