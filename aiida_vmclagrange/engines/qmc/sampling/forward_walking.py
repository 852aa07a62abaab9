"""This module finds forward weights, with which samples of DMC's mixed distribution stand for the pure one.

A walker's pure weight is what its descendants still weigh a while later:
Liu, Kalos and Chester, Phys. Rev. A 10, 303 (1974), doi:10.1103/PhysRevA.10.303.
Its *forward weight* is that pure weight over its own.

The pure weight is the walker's own, less `tau w (E_L - E)` summed over the steps of its descendants. So
weighting dE_L/dx with it gives the term `<(E_L - E) h>` of the variational drift-diffusion (VD) estimator,
with the two sums in the other order. No walker has to carry a history h of every derivative, and no
derivative has to be taken at every step.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.sampling.population import Generation
from aiida_vmclagrange.model.record import Array

# Generations leave this share of the horizon at a time, since each time costs a pass through all descendants.
_SHARE_AT_ONCE = 0.25


class Ancestor(NamedTuple):
    """An `Ancestor` is a population after one sweep, which waits for its descendants.

    Attributes:
        positions: The grouped positions (electron, 3), before the branching.
        generation: The weights and energies of the sweep.
        parents: The parent of each walker of the next generation, or None if there was no branching.
    """

    positions: Array
    generation: Generation
    parents: Array | None


class ForwardWalk:
    """A `ForwardWalk` holds generations back until at least `horizon` later ones have followed.

    Attributes:
        ready: The generations that have waited long enough, oldest first, each with its forward weights.
    """

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self._waiting: list[Ancestor] = []
        self.ready: deque[tuple[Ancestor, Array]] = deque()

    def add(self, ancestor: Ancestor) -> None:
        """Add the newest generation, and move the oldest to `ready` once enough of them have waited."""
        self._waiting.append(ancestor)
        leaving = len(self._waiting) - self._horizon
        if leaving <= _SHARE_AT_ONCE * self._horizon:
            return
        lost: Array = np.zeros(len(ancestor.generation.weights))
        forward_weights = []
        for _, own, parents in reversed(self._waiting):
            lost = lost if parents is None else np.bincount(parents, lost, len(lost))
            # Where the cut acts, the weight does not depend on the local energy.
            forward_weights.append(1 - own.is_uncut * (lost + own.last_loss) / own.weights)
            lost = lost + own.losses
        self.ready.extend(zip(self._waiting[:leaving], reversed(forward_weights), strict=False))
        del self._waiting[:leaving]
