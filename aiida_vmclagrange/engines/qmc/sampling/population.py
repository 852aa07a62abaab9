"""The weights of a DMC population of fixed size, and its branching.

The local energy in a weight is cut as in
Zen, Sorella, Gillan, Michaelides and Alfe, Phys. Rev. B 93, 241118 (2016), doi:10.1103/PhysRevB.93.241118.
Walkers branch by stochastic reconfiguration, and the factors that keep their total weight are undone:
Calandra Buonaura and Sorella, Phys. Rev. B 57, 11446 (1998), doi:10.1103/PhysRevB.57.11446.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.errors import PopulationUnstable
from aiida_vmclagrange.model.record import Array

_CUT = 0.2
# Of the weights. Branching adds noise of its own, so it waits until they have spread.
_LARGEST_VARIANCE = 0.1
# Of the weight. A sound walk has less than a hundredth beyond the cut.
_MOST_BEYOND_CUT = 0.3


def energy_cut(electrons: int, time_step: float) -> float:
    return _CUT * math.sqrt(electrons / time_step)


class Generation(NamedTuple):
    """What a few steps between two chances to branch have left. Each array is (walker,)."""

    weights: Array  # after the last step; their mean is 1
    growth: float  # the factor that undoes the population control
    energy: float  # the population's mean over all the steps
    losses: Array  # the weight that each walker has lost to the others in these steps
    last_loss: Array  # the part of the next step's that is due to the last position
    is_uncut: Array  # at the last position


class Population:
    """`reference` is the centre of the cut. The control is undone over the last `memory` generations."""

    def __init__(self, weights: Array, reference: float, cut: float, memory: int) -> None:
        self.weights, self.reference, self._cut = weights / weights.mean(), reference, cut
        self._excess = np.zeros(len(weights))
        self._log_growths: deque[float] = deque(maxlen=memory)

    def reweight(self, energies: Array, time_step: float) -> Generation:
        """For the local `energies` (step, walker) after each step, by the trapezoid rule."""
        excess = np.clip(energies - self.reference, -self._cut, self._cut)
        before = np.vstack([self._excess, excess[:-1]])
        weights = self.weights * np.exp(-0.5 * time_step * np.cumsum(before + excess, axis=0))
        totals = weights.mean(axis=1)
        weights /= totals[:, None]
        self._require_stable(weights[-1], energies[-1] - self.reference)
        self._log_growths.append(math.log(totals[-1]))
        self.weights, self._excess = weights[-1], excess[-1]
        losses = time_step * weights * (excess - (weights * excess).mean(axis=1, keepdims=True))
        # Each step counts with its own growth, and the sweep will be weighted with the last one's.
        gains = totals * (weights * (energies - self.reference)).mean(axis=1) / totals[-1]
        return Generation(
            self.weights,
            math.exp(sum(self._log_growths)),
            self.reference + float(gains.mean()),
            losses.sum(axis=0),
            losses[-1] / 2,
            np.abs(self._excess) < self._cut,
        )

    def _require_stable(self, weights: Array, excess: Array) -> None:
        if not np.isfinite(weights @ excess):
            raise PopulationUnstable("it died, since a walker's energy is not a finite number")
        for sign, fate, side in (-1, "exploded", "below"), (1, "died", "above"):
            if (share := np.mean(weights * (sign * excess > self._cut))) > _MOST_BEYOND_CUT:
                raise PopulationUnstable(
                    f"it {fate}, with {share:.0%} of its weight more than {self._cut:.2g} hartree {side} "
                    "the mean energy"
                )

    def branch(self, rng: np.random.Generator) -> Array | None:
        """Each new walker's parent, from a comb laid over the weights; None if it is too early."""
        if self.weights.var() < _LARGEST_VARIANCE:
            return None
        count = len(self.weights)
        parents = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random() + np.arange(count), side="right")
        self.weights, self._excess = np.ones(count), self._excess[parents]
        return parents
