"""This module divides a number of samples into TurboRVB's walkers and generations.

In each generation every walker moves and is measured once, and TurboRVB writes the weighted mean
over the walkers. So many walkers keep its file short, at the price of warming up each of them.
"""

import math
from typing import NamedTuple

from aiida_vmclagrange.formats.turborvb.primitives import Primitives
from aiida_vmclagrange.formats.turborvb.pseudo import most_overlapping_cores
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import OptimizeParameters

# The fewest generations in a block. The autocorrelation time is one or two generations.
SHORTEST_BLOCK = 16
_FEWEST_BLOCKS = 16
# An iteration takes this many samples for each electron, over the square of `force_error`. The noise that
# the optimisation then leaves in the forces is about 0.4 of `force_error`.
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

# `fort.12` may keep this many bytes of records that have already been summed.
RECORD_BYTES = 2**26

_SERIAL_STREAMS = 2**30 - 35


class SamplingPlan(NamedTuple):
    """A `SamplingPlan` gives the size of a sampling job.

    Attributes:
        walkers: The number of walkers on all MPI ranks together.
        warm_up: The number of generations that are discarded at the start.
        generations: The number of all generations, including those.
    """

    walkers: int
    warm_up: int
    generations: int


class IterationPlan(NamedTuple):
    """An `IterationPlan` gives the size of one iteration of an optimisation.

    Attributes:
        walkers: The number of walkers on all MPI ranks together.
        settling: The number of generations that are discarded after a change of the parameters.
        generations: The number of all generations, including those.
        bins_per_walker: The number of bins that each walker adds to the estimate of the errors.
    """

    walkers: int
    settling: int
    generations: int
    bins_per_walker: int


def program_seed(seed: int) -> int:
    """Return the seed for TurboRVB. A serial run ignores bit 30, so ours is taken modulo a smaller prime."""
    return seed % _SERIAL_STREAMS


def _walkers(orbitals: Orbitals, wanted: float, ranks: int) -> int:
    """Return about `wanted` walkers: the same number on each rank, and no more than fit its memory."""
    system = orbitals.system
    points = 5 + _MOST_QUADRATURE_POINTS * most_overlapping_cores(system)
    walker_bytes = 8 * points * sum(orbitals.electrons) * len(Primitives.of(system).contraction)
    per_rank = min(math.ceil(wanted / ranks), int(_WALKER_BYTES_PER_RANK / walker_bytes))
    return ranks * max(per_rank, 1)


def _warm_up(walkers: int) -> int:
    """Return the generations to discard. Finding `epscut` takes a dozen steps of ten samples or more."""
    return 48 + 16 * math.ceil(10 / walkers)


def fewest_samples(walkers: int) -> tuple[int, int]:
    """Return the fewest samples that a job of that many walkers measures, and those of its warm-up."""
    return walkers * SHORTEST_BLOCK * _FEWEST_BLOCKS, walkers * _warm_up(walkers)


def plan_sampling(
    orbitals: Orbitals, samples: int, blocks: int, ranks: int, walkers: int | None = None
) -> SamplingPlan:
    """Return a plan that measures at least `samples` samples.

    Args:
        blocks: The number of blocks that the samples should fill.
        ranks: The number of MPI ranks.
        walkers: The user's number of walkers, or None to choose one.
    """
    wanted = max(samples // (blocks * SHORTEST_BLOCK), _FEWEST_WALKERS)
    walkers = walkers or _walkers(orbitals, wanted, ranks)
    warm_up = _warm_up(walkers)
    measured = max(math.ceil(samples / walkers), SHORTEST_BLOCK * min(blocks, _FEWEST_BLOCKS))
    return SamplingPlan(walkers, warm_up, warm_up + measured)


def iteration_samples(settings: OptimizeParameters, electrons: int) -> int:
    """Return the samples of an iteration: `settings.samples`, or more if `force_error` needs more."""
    needed = electrons * _SAMPLES_TIMES_SQUARED_ERROR / settings.force_error**2 if settings.force_error else 0
    return max(settings.samples, round(needed))


def plan_iteration(
    orbitals: Orbitals, samples: int, parameters: int, ranks: int, walkers: int | None = None
) -> IterationPlan:
    """Return a plan that measures at least `samples` samples in each iteration.

    Args:
        parameters: The number of free parameters, each of which needs a few samples.
        ranks: The number of MPI ranks.
        walkers: The user's number of walkers, or None to choose one.
    """
    walkers = walkers or _walkers(orbitals, _OPTIMISING_WALKERS, ranks)
    bins = math.ceil(_BINS / walkers)
    samples = max(samples, _SAMPLES_PER_PARAMETER * parameters)
    bin_length = max(math.ceil(samples / (walkers * bins)), _SHORTEST_BIN)
    return IterationPlan(walkers, _SETTLING, _SETTLING + bins * bin_length, bins)
