"""Pure weights: with them, samples of DMC's mixed distribution stand for the square of its ground state.

A walker's pure weight is what its descendants still weigh a while later:
Liu, Kalos and Chester, Phys. Rev. A 10, 303 (1974), doi:10.1103/PhysRevA.10.303.

That is its own weight, less `tau w (E_L - E)` summed over their steps. So weighting dE_L/dx with it gives the
term `<(E_L - E) h>` of the variational drift-diffusion estimator, with the two sums in the other order. No
walker has to carry a history h of every derivative, and none has to be taken at every step.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.sampling.population import Generation
from aiida_vmclagrange.model.record import Array

# Of the horizon: so many generations leave at once, after one pass through their descendants.
_SHARE_AT_ONCE = 0.25


class Ancestor(NamedTuple):
    positions: Array
    generation: Generation
    parents: Array | None  # of the next generation's walkers; None if each is its own


class ForwardWalk:
    """Holds generations back until at least `horizon` later ones have followed."""

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self._waiting: list[Ancestor] = []
        # Oldest first, each with its pure weights over its mixed ones.
        self.ready: deque[tuple[Ancestor, Array]] = deque()

    def add(self, ancestor: Ancestor) -> None:
        self._waiting.append(ancestor)
        leaving = len(self._waiting) - self._horizon
        if leaving <= _SHARE_AT_ONCE * self._horizon:
            return
        lost: Array = np.zeros(len(ancestor.generation.weights))
        purities = []
        for _, own, parents in reversed(self._waiting):
            lost = lost if parents is None else np.bincount(parents, lost, len(lost))
            # Where the cut acts, the weight does not depend on the local energy.
            purities.append(1 - own.is_uncut * (lost + own.last_loss) / own.weights)
            lost = lost + own.losses
        self.ready.extend(zip(self._waiting[:leaving], reversed(purities), strict=False))
        del self._waiting[:leaving]
