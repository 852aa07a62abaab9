"""This module decides how far an optimisation goes, on how many samples, and whether it has diverged."""

import math
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.parameters import OptimizeParameters

# The excess may be this many bohr times the target error of the forces. Near that, further optimisation costs
# as much as a smaller correction saves the sampling.
_EXCESS_PER_FORCE_ERROR = 0.2
# A force feels only the parameters near it, so a larger factor may keep a larger excess. That has a
# limit, since the energy feels all of it.
_LARGE_FACTOR, _MOST_EXCESS_PER_FORCE_ERROR = 1000, 0.5
_ELECTRONS_IN_A_COPY = 16
_FEWEST_SAMPLES, _FEWEST_IN_ALL = 1000, 16_000
_SAMPLES_PER_PARAMETER = 2
_FULL_ITERATIONS = 16
# An iteration's noise is at least this share of the excess: more samples would be wasted on a wrong model.
_LEAST_NOISE = 0.4
# One outlier can raise an iteration's noise a millionfold, and the next would never end.
_MOST_GROWTH = 20
# A rise by so many error bars of both energies is divergence. The curvature lacks the core potentials, so
# steps may overshoot ever more.
_MOST_RISE = 5


class Iteration(NamedTuple):
    """An `Iteration` is one row of `Jastrow.trace`.

    Attributes:
        energy: The energy before the iteration's step, in hartree.
        energy_error: Its error bar.
        devmax: The largest component of the gradient, in units of its own error bar.
        excess: The energy above the minimum that is expected after the step, in hartree.
        noise: The excess that the gradient's noise would have left after a whole step.
        samples: The number of samples, or 0 in a trace that has only the first three columns.
    """

    energy: float
    energy_error: float
    devmax: float
    excess: float = math.inf
    noise: float = 0.0
    samples: float = 0.0


def copies_in(wavefunction: Wavefunction) -> float:
    """Return as how many small systems a large one counts, if its factor has no atomic terms.

    Such a factor is as good in one place as in another. So its excess may grow with the system, and a sample
    of the system tells as much as one of each copy.
    """
    assert wavefunction.jastrow is not None
    return max(wavefunction.jastrow.is_transferable * wavefunction.electrons / _ELECTRONS_IN_A_COPY, 1)


class SampleSchedule:
    """A `SampleSchedule` gives each iteration more samples as the excess falls, for so many `parameters`.

    With a `force_error` in the settings, the iterations end when the excess is small beside it. Without one
    they grow to `samples`, and end when the excess is what the noise of 16 such iterations leaves. `copies`
    is the result of `copies_in`.
    """

    def __init__(self, settings: OptimizeParameters, parameters: int, copies: float = 1.0) -> None:
        share = _EXCESS_PER_FORCE_ERROR * math.sqrt(max(parameters / _LARGE_FACTOR, 1))
        self._allowed = copies * min(share, _MOST_EXCESS_PER_FORCE_ERROR) * (settings.force_error or 0.0)
        self._fewest_in_all = _FEWEST_IN_ALL / copies
        self._fewest = max(_FEWEST_SAMPLES, _SAMPLES_PER_PARAMETER * parameters)
        self._most = math.inf if settings.force_error else max(settings.samples, self._fewest)

    def _goal(self, last: Iteration) -> float:
        """Return the excess at which the optimisation has converged."""
        if self._allowed:
            return min(self._allowed, last.noise * last.samples / self._fewest_in_all)
        return last.noise * last.samples / (_FULL_ITERATIONS * self._most)

    def fraction_done(self, last: Iteration) -> float:
        """Return the share of the work that is done after the `last` iteration, which is 1 on convergence.

        The excess falls as the inverse of the samples.
        """
        return min(self._goal(last) / last.excess, 1.0)

    def samples_after(self, last: Iteration | None) -> int:
        """Return the number of samples for the iteration after `last`, which is None at the start."""
        if last is None or not last.samples:
            return self._fewest
        # Ask for a little more than the goal needs, so that chance does not ask for yet another iteration.
        inverse_noise = min(1 / (_LEAST_NOISE * last.excess), 1.2 / self._goal(last) - 1 / last.excess)
        growth = min(last.noise * inverse_noise, _MOST_GROWTH)
        return int(np.clip(growth * last.samples, self._fewest, self._most))


def check_not_diverged(trace: list[Iteration]) -> None:
    """Raise `OptimizationDiverged` on a NaN, or if the energy has risen or its variance has exploded."""
    first, last = trace[0], trace[-1]
    if not np.isfinite(last).all():
        raise OptimizationDiverged(f"iteration {len(trace)} gave a NaN")
    best = min(trace, key=lambda own: own.energy + _MOST_RISE * own.energy_error)
    # This is the error bar that the last iteration would have on no more samples than the first had.
    spread = last.energy_error * math.sqrt(max(last.samples / first.samples, 1) if first.samples else 1)
    if (
        last.energy > best.energy + _MOST_RISE * (best.energy_error + last.energy_error)
        or last.energy > first.energy + 0.1 + 10 * first.energy_error
        or spread > 30 * first.energy_error
    ):
        raise OptimizationDiverged(
            f"the energy went from {best.energy:.3f} to {last.energy:.3f} +- {last.energy_error:.3f} hartree"
        )
