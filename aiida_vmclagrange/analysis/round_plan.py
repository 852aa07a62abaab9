"""How many samples the next round takes, in how many jobs, and for how long."""

import math
from typing import NamedTuple

# An error bar is itself noisy, and one more round costs a response job.
_MARGIN = 1.15
# Far beyond its own samples a run foretells too many. So from this growth on, a round takes only a share.
_LARGE_GROWTH, _CAUTION = 10, 0.6
_GROWTH = 1.2, 1000
# What a budget has to pay for, of the samples that there are, to be worth another response job.
_WORTHWHILE = 0.05
# A job's expected time against its walltime, and what it needs besides: start-up, compilation, warm-up.
_FILL = 0.6
_START_SECONDS = 300
# Of the target. Beyond it the sampling would take three times as long, and a better optimisation is cheaper.
_HIGHEST_FLOOR = 0.8


class SmallestJob(NamedTuple):
    """The samples that an engine takes however few it is asked for, and those of its warm-up."""

    samples: int = 0
    warm_up: int = 0


class Limits(NamedTuple):
    """`core_seconds` is what the budget has left. `walltime` is the most that a job may ask for."""

    cores: int
    parallel_jobs: int
    job_seconds: float
    walltime: int | None
    core_seconds: float
    smallest: SmallestJob = SmallestJob()


class Round(NamedTuple):
    jobs: int
    samples: int  # in each job
    walltime: int | None


def is_within_reach(target: float | None, floor: float) -> bool:
    """Whether sampling alone is the way to a force's target, given the part of the error that it leaves."""
    return target is None or floor <= _HIGHEST_FLOOR * target


def error_to_plan_with(error: float, target: float | None, floor: float) -> float:
    """The sampling's part of an `error`, scaled so that it meets the `target` when the whole does.

    Where that is out of reach, the sampling's part alone is held to the target.
    """
    sampling = math.sqrt(max(error**2 - floor**2, 0.0))
    if target and is_within_reach(target, floor):
        return sampling / math.sqrt(1 - (floor / target) ** 2)
    return sampling


def plan_round(samples: int, core_seconds: float, error_ratio: float, limits: Limits) -> Round | None:
    """From the samples so far, their cost, and the error bar over its target. None if the budget is spent."""
    growth = max(_CAUTION * error_ratio**2, _MARGIN * min(error_ratio**2, _LARGE_GROWTH))
    wanted = (min(max(growth, _GROWTH[0]), _GROWTH[1]) - 1) * samples
    return _in_jobs(wanted, _WORTHWHILE * samples, max(core_seconds, 1e-3) / samples, limits)


def plan_first_round(
    samples: int, core_seconds: float, error_ratio: float, limits: Limits, pilot: int
) -> Round | None:
    """The same from the result of a like run. None if the `pilot` takes as many samples."""
    wanted = min(_MARGIN * error_ratio**2, _GROWTH[1]) * samples
    return _in_jobs(wanted, pilot + 1, max(core_seconds, 1e-3) / samples, limits)


def _in_jobs(wanted: float, fewest: float, cost: float, limits: Limits) -> Round | None:
    """`cost` is that of a sample."""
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
