"""How a number of samples is divided into walkers and generations.

In each generation every walker moves and is measured once, and TurboRVB writes the weighted mean
over the walkers. So many walkers keep its file short, at the price of warming up each of them.
"""

import math
from typing import NamedTuple

from aiida_vmclagrange.formats.turborvb.primitives import Primitives
from aiida_vmclagrange.formats.turborvb.pseudo import most_overlapping_cores
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import OptimizeParameters

# Generations. The autocorrelation time is one or two of them.
SHORTEST_BLOCK = 16
_FEWEST_BLOCKS = 16
# In an iteration and for each electron, so that the optimisation leaves about 0.4 of `force_error`.
_SAMPLES_TIMES_SQUARED_ERROR = 0.004
_FEWEST_WALKERS = 4
_WALKER_BYTES_PER_RANK = 256e6
_MOST_QUADRATURE_POINTS = 18

_SAMPLES_PER_PARAMETER = 5
_OPTIMISING_WALKERS = 32
# The errors behind devmax come from this many bins; with few they scatter, and devmax with them.
_BINS = 128
_SHORTEST_BIN = 4
_SETTLING = 3

# What `fort.12` may hold of the records that have been summed.
RECORD_BYTES = 2**26

_SERIAL_STREAMS = 2**30 - 35


class SamplingPlan(NamedTuple):
    walkers: int
    warm_up: int
    generations: int


class IterationPlan(NamedTuple):
    """`generations` includes the `settling` ones, which follow a step and are not measured."""

    walkers: int
    settling: int
    generations: int
    bins_per_walker: int


def program_seed(seed: int) -> int:
    """A serial run ignores bit 30 of its seed, so larger seeds are folded by a prime instead."""
    return seed % _SERIAL_STREAMS


def _walkers(orbitals: Orbitals, wanted: float, ranks: int) -> int:
    """The same number on each rank, and no more than fit its memory."""
    system = orbitals.system
    points = 5 + _MOST_QUADRATURE_POINTS * most_overlapping_cores(system)
    walker_bytes = 8 * points * sum(orbitals.electrons) * len(Primitives.of(system).contraction)
    per_rank = min(math.ceil(wanted / ranks), int(_WALKER_BYTES_PER_RANK / walker_bytes))
    return ranks * max(per_rank, 1)


def _warm_up(walkers: int) -> int:
    """TurboRVB finds the cutoff of the reweighting in about a dozen steps of ten samples or more."""
    return 48 + 16 * math.ceil(10 / walkers)


def fewest_samples(walkers: int) -> tuple[int, int]:
    """Those that a job measures however few it is asked for, and those that it spends on warming up."""
    return walkers * SHORTEST_BLOCK * _FEWEST_BLOCKS, walkers * _warm_up(walkers)


def plan_sampling(
    orbitals: Orbitals, samples: int, blocks: int, ranks: int, walkers: int | None = None
) -> SamplingPlan:
    wanted = max(samples // (blocks * SHORTEST_BLOCK), _FEWEST_WALKERS)
    walkers = walkers or _walkers(orbitals, wanted, ranks)
    warm_up = _warm_up(walkers)
    measured = max(math.ceil(samples / walkers), SHORTEST_BLOCK * min(blocks, _FEWEST_BLOCKS))
    return SamplingPlan(walkers, warm_up, warm_up + measured)


def iteration_samples(settings: OptimizeParameters, electrons: int) -> int:
    needed = electrons * _SAMPLES_TIMES_SQUARED_ERROR / settings.force_error**2 if settings.force_error else 0
    return max(settings.samples, round(needed))


def plan_iteration(
    orbitals: Orbitals, samples: int, parameters: int, ranks: int, walkers: int | None = None
) -> IterationPlan:
    walkers = walkers or _walkers(orbitals, _OPTIMISING_WALKERS, ranks)
    bins = math.ceil(_BINS / walkers)
    samples = max(samples, _SAMPLES_PER_PARAMETER * parameters)
    bin_length = max(math.ceil(samples / (walkers * bins)), _SHORTEST_BIN)
    return IterationPlan(walkers, _SETTLING, _SETTLING + bins * bin_length, bins)
