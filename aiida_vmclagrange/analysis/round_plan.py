"""This module plans a round of sampling: how many samples it takes, in how many jobs, and for how long."""

import math
from typing import NamedTuple

# A round aims at this many times the samples that seem needed, because an error bar is itself noisy and one
# more round costs a response job.
_MARGIN = 1.15
# A short run overestimates the samples that a far smaller error bar needs. So where they would grow by more
# than this factor, a round takes as little as this fraction of them.
_LARGE_GROWTH, _CAUTION = 10, 0.6
# These are the least and the greatest factor by which one round multiplies the samples.
_GROWTH = 1.2, 1000
# Another response job is worthwhile only if the budget pays for this fraction of the samples so far.
_WORTHWHILE = 0.05
# A job is planned to fill this fraction of its walltime, and gets these seconds more to start and compile.
_FILL = 0.6
_START_SECONDS = 300
# The floor may be this fraction of the target. Beyond it the sampling would take three times as long, and a
# better optimisation is cheaper.
_HIGHEST_FLOOR = 0.8


class SmallestJob(NamedTuple):
    """A `SmallestJob` has the `samples` that an engine takes at least, and those of its `warm_up` besides."""

    samples: int = 0
    warm_up: int = 0


class Limits(NamedTuple):
    """A `Limits` holds the resources that a round may use.

    Attributes:
        cores: The cores that work in one job.
        parallel_jobs: The most jobs in a round.
        job_seconds: The time beyond which the work is split into more jobs, while `parallel_jobs` allows.
        walltime: The most seconds that a job may ask its scheduler for, or None if there is no limit.
        core_seconds: What is left of the budget.
        smallest: The smallest job that the engine can run.
    """

    cores: int
    parallel_jobs: int
    job_seconds: float
    walltime: int | None
    core_seconds: float
    smallest: SmallestJob = SmallestJob()


class Round(NamedTuple):
    """A `Round` has so many equal `jobs`, each with its `samples` and its `walltime` in seconds or None."""

    jobs: int
    samples: int  # in each job
    walltime: int | None


def is_within_reach(target: float | None, floor: float) -> bool:
    """Return whether more sampling is the way to meet the `target` for a force's error bar.

    `floor` is the part of the error bar that no sampling removes. Both are in hartree/bohr, and a `target` of
    None is always within reach.
    """
    return target is None or floor <= _HIGHEST_FLOOR * target


def error_to_plan_with(error: float, target: float | None, floor: float) -> float:
    """Return the sampling's part of an `error` bar, scaled so that it meets `target` when the whole does.

    `floor` is the part that no sampling removes. If that puts the target out of reach, the sampling's part is
    not scaled, so that it alone is held to the target. All are in hartree/bohr.
    """
    sampling = math.sqrt(max(error**2 - floor**2, 0.0))
    if target and is_within_reach(target, floor):
        return sampling / math.sqrt(1 - (floor / target) ** 2)
    return sampling


def plan_round(samples: int, core_seconds: float, error_ratio: float, limits: Limits) -> Round | None:
    """Plan the next round of a run, or return None if the budget does not pay for a worthwhile one.

    Args:
        samples: The number of samples so far.
        core_seconds: What those samples have cost.
        error_ratio: Their error bar divided by its target.
        limits: The resources that the round may use.
    """
    growth = max(_CAUTION * error_ratio**2, _MARGIN * min(error_ratio**2, _LARGE_GROWTH))
    wanted = (min(max(growth, _GROWTH[0]), _GROWTH[1]) - 1) * samples
    return _in_jobs(wanted, _WORTHWHILE * samples, max(core_seconds, 1e-3) / samples, limits)


def plan_first_round(
    samples: int, core_seconds: float, error_ratio: float, limits: Limits, pilot: int
) -> Round | None:
    """Plan the first round of a run from the result of a similar run, so that it needs no pilot.

    Args:
        samples: The number of samples of the similar run.
        core_seconds: What those samples have cost.
        error_ratio: Their error bar divided by this run's target.
        limits: The resources that the round may use.
        pilot: The number of samples that a pilot would take.

    Returns:
        The round, or None if it would take no more samples than the pilot or the budget cannot pay for it.
    """
    wanted = min(_MARGIN * error_ratio**2, _GROWTH[1]) * samples
    return _in_jobs(wanted, pilot + 1, max(core_seconds, 1e-3) / samples, limits)


def _in_jobs(wanted: float, fewest: float, cost: float, limits: Limits) -> Round | None:
    """Split `wanted` samples of `cost` core-seconds each into jobs. Return None for fewer than `fewest`."""
    smallest, affordable = limits.smallest, limits.core_seconds / cost
    wanted = min(max(wanted, smallest.samples), affordable - smallest.warm_up)
    if wanted < max(fewest, smallest.samples):
        return None
    longest = min(limits.job_seconds, _FILL * (limits.walltime or math.inf))
    jobs = min(math.ceil(wanted * cost / limits.cores / longest), limits.parallel_jobs)
    if smallest.samples:
        jobs = max(min(jobs, int(min(wanted / smallest.samples, affordable / sum(smallest)))), 1)
        wanted = min(wanted, affordable - jobs * smallest.warm_up)
    seconds = (wanted + jobs * smallest.warm_up) * cost / limits.cores
    # A short walltime starts sooner in a queue. A job that outlasts it goes on from its checkpoint.
    walltime = limits.walltime and min(limits.walltime, math.ceil(seconds / jobs / _FILL + _START_SECONDS))
    return Round(jobs, math.ceil(wanted / jobs), walltime)
