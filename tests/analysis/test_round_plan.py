"""These tests plan rounds for an engine whose smallest job is large."""

import math

import pytest

from aiida_vmclagrange.analysis.round_plan import Limits, SmallestJob, plan_first_round, plan_round

# The limits are those of TurboRVB on 1,000 ranks. A sample costs one core-second.
SMALLEST = SmallestJob(256_000, 64_000)
LIMITS = Limits(
    1000, parallel_jobs=16, job_seconds=60, walltime=None, core_seconds=math.inf, smallest=SMALLEST
)


def cost(plan):
    return plan.jobs * (max(plan.samples, SMALLEST.samples) + SMALLEST.warm_up)


@pytest.mark.parametrize("budget", [320_000, 500_000, 700_000, 2_000_000, 10_000_000])
@pytest.mark.parametrize("error_ratio", [1.01, 2, 30])
def test_a_round_keeps_within_its_budget(budget, error_ratio):
    plan = plan_round(256_000, 256_000, error_ratio, LIMITS._replace(core_seconds=budget))
    assert plan.samples >= SMALLEST.samples and cost(plan) <= budget + plan.jobs


def test_a_plan_that_knows_no_smallest_job_would_overspend():
    unaware = LIMITS._replace(core_seconds=700_000, smallest=SmallestJob())
    assert cost(plan_round(256_000, 256_000, 30, unaware)) > 5 * 700_000


def test_a_budget_below_the_smallest_job_is_spent():
    assert plan_round(256_000, 256_000, 2, LIMITS._replace(core_seconds=300_000)) is None


def test_a_few_more_samples_take_one_job():
    assert plan_round(256_000, 256_000, 1.2, LIMITS)[:2] == (1, 256_000)


def test_a_short_pilot_is_not_trusted_with_all_that_it_foretells():
    near, far = (plan_round(256_000, 256_000, error_ratio, LIMITS) for error_ratio in (2, 10))
    assert near.jobs * near.samples > 3 * 256_000 and 30 * 256_000 < far.jobs * far.samples < 80 * 256_000


def test_a_like_run_plans_the_first_round_unless_the_pilot_is_as_long():
    plan = plan_first_round(1_000_000, 1_000_000, 0.9, LIMITS, 256_000)
    assert 0.81e6 < plan.jobs * plan.samples < 1e6
    assert plan_first_round(1_000_000, 1_000_000, 0.3, LIMITS, 256_000) is None
    assert cost(plan_first_round(1_000_000, 1_000_000, 2, LIMITS._replace(core_seconds=5e5), 256_000)) <= 5e5
