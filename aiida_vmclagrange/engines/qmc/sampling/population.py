"""This module keeps the weights of a DMC population of fixed size, and branches it.

The local energy in a weight is cut as in
Zen, Sorella, Gillan, Michaelides and Alfe, Phys. Rev. B 93, 241118 (2016), doi:10.1103/PhysRevB.93.241118.
Walkers branch by stochastic reconfiguration, and the factors that keep their total weight fixed are undone:
Calandra Buonaura and Sorella, Phys. Rev. B 57, 11446 (1998), doi:10.1103/PhysRevB.57.11446.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.errors import PopulationUnstable
from aiida_vmclagrange.model.record import Array

_CUT = 0.2
# Branching adds noise of its own, so it waits until the weights have this variance.
_LARGEST_VARIANCE = 0.1
# A population with this share of its weight beyond the cut is lost. A sound one has less than a hundredth.
_MOST_BEYOND_CUT = 0.3


def energy_cut(electrons: int, time_step: float) -> float:
    """Return how far a local energy may lie from the reference before it is cut in a weight, in hartree."""
    return _CUT * math.sqrt(electrons / time_step)


class Generation(NamedTuple):
    """A `Generation` is what the few steps between two chances to branch have left. Each array is (walker,).

    Attributes:
        weights: The weights after the last step, whose mean is 1.
        growth: The factor on all weights that undoes the population control.
        energy: The population's mean energy over all the steps, in hartree.
        losses: The weight that each walker has lost to the others in these steps.
        last_loss: The part of the next step's loss that is due to the last position.
        is_uncut: Whether the local energy at the last position lies within the cut.
    """

    weights: Array
    growth: float
    energy: float
    losses: Array
    last_loss: Array
    is_uncut: Array


class Population:
    """A `Population` holds the weights of one batch of DMC walkers.

    Args:
        weights: The first weights, (walker,).
        reference: The energy around which the local energies are cut, in hartree.
        cut: How far from the reference they are cut, in hartree.
        memory: The number of generations over which the population control is undone.
    """

    def __init__(self, weights: Array, reference: float, cut: float, memory: int) -> None:
        self.weights, self.reference, self._cut = weights / weights.mean(), reference, cut
        self._clipped = np.zeros(len(weights))
        self._log_growths: deque[float] = deque(maxlen=memory)

    def reweight(self, energies: Array, time_step: float) -> Generation:
        """Update the weights by the trapezoid rule, given the local `energies` (step, walker).

        Raises:
            PopulationUnstable: If an energy is not finite, or too much weight lies beyond the cut.
        """
        clipped = np.clip(energies - self.reference, -self._cut, self._cut)
        before = np.vstack([self._clipped, clipped[:-1]])
        weights = self.weights * np.exp(-0.5 * time_step * np.cumsum(before + clipped, axis=0))
        totals = weights.mean(axis=1)
        weights /= totals[:, None]
        self._require_stable(weights[-1], energies[-1] - self.reference)
        self._log_growths.append(math.log(totals[-1]))
        self.weights, self._clipped = weights[-1], clipped[-1]
        losses = time_step * weights * (clipped - (weights * clipped).mean(axis=1, keepdims=True))
        # Each step counts with its own growth, and the sweep will be weighted with the last one's.
        gains = totals * (weights * (energies - self.reference)).mean(axis=1) / totals[-1]
        return Generation(
            self.weights,
            math.exp(sum(self._log_growths)),
            self.reference + float(gains.mean()),
            losses.sum(axis=0),
            losses[-1] / 2,
            np.abs(self._clipped) < self._cut,
        )

    def _require_stable(self, weights: Array, deviations: Array) -> None:
        if not np.isfinite(weights @ deviations):
            raise PopulationUnstable("it died, since a walker's energy is not a finite number")
        for sign, fate, side in (-1, "exploded", "below"), (1, "died", "above"):
            if (share := np.mean(weights * (sign * deviations > self._cut))) > _MOST_BEYOND_CUT:
                raise PopulationUnstable(
                    f"it {fate}, with {share:.0%} of its weight more than {self._cut:.2g} hartree {side} "
                    "the mean energy"
                )

    def branch(self, rng: np.random.Generator) -> Array | None:
        """Branch with a comb laid over the weights, and return each new walker's parent.

        Return None, and leave the walkers as they are, while the weights have not yet spread.
        """
        if self.weights.var() < _LARGEST_VARIANCE:
            return None
        count = len(self.weights)
        parents = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random() + np.arange(count), side="right")
        self.weights, self._clipped = np.ones(count), self._clipped[parents]
        return parents
