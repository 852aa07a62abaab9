"""The noise of the optimisation reaches the error bars, the covariance and the JSON."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.analysis.jastrow_noise import uncorrected_noise
from aiida_vmclagrange.analysis.round_plan import error_to_plan_with
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.forces import Forces

COUNT, LENGTH = 64, 100


def blocks_with(noise, seed=0):
    random, ones = np.random.default_rng(seed), np.full(COUNT, float(LENGTH))
    sums = {"samples": ones, "weight": ones, "energy": random.normal(size=COUNT), "energy_squared": ones}
    for variable, shape in ("positions", (COUNT, 2, 3)), ("volume", (COUNT,)):
        sums |= {f"{variable}_{term}": random.normal(size=shape) for term in ("local", "log", "log_energy")}
    return Blocks(sums, (seed,), jastrow_noise=noise)


def assembled(blocks):
    return assemble(("H", "H"), blocks, Corrections(np.zeros((len(blocks), 2, 3)), np.zeros(len(blocks))))


def test_it_widens_forces_pressure_and_covariance_and_not_the_energy():
    plain = assembled(blocks_with(0.0))
    noisy = assembled(blocks_with(3 * np.diag(plain.covariance).mean()))
    assert noisy.energy.error == plain.energy.error
    np.testing.assert_allclose(noisy.covariance, 4 * plain.covariance)
    for ours, theirs in (noisy.forces, plain.forces), (noisy.pressure, plain.pressure):
        parts = noisy.with_both_errors(ours["unbiased"])
        sampling = theirs["unbiased"].error
        for name, factor in {"error": 2, "sampling_error": 1, "optimization_error": 3**0.5}.items():
            np.testing.assert_allclose(parts[name], factor * sampling)


def test_more_samples_do_not_remove_it():
    runs = [blocks_with(1e-3, seed) for seed in range(16)]
    few, many = (assembled(Blocks.concatenate(some)) for some in (runs[:4], runs))
    assert many.optimization_error == pytest.approx(few.optimization_error, rel=0.2)
    assert many.optimization_ratio == pytest.approx(4 * few.optimization_ratio, rel=0.2)


def test_blocks_that_do_not_tell_give_error_bars_of_the_sampling_alone():
    mixed = Blocks.concatenate([blocks_with(0.0), blocks_with(None, 1)])
    result = Forces.from_record(assembled(Blocks.from_record(mixed.to_record())).to_record())
    assert result.error_bars == "sampling alone"
    assert result.with_both_errors(result.forces["unbiased"])["optimization_error"] is None
    assert assembled(replace(mixed, jastrow_noise=0.0)).error_bars == "sampling and optimization"


@pytest.mark.parametrize(("mean", "counts"), [(0.0, False), (1.0, True)])
def test_a_correction_that_is_only_noise_leaves_no_floor(mean, counts):
    blocks = blocks_with(0.0)
    correction = LENGTH * np.random.default_rng(0).normal(mean, size=(COUNT, 6))
    result = assembled(replace(blocks, sums=blocks.sums | {"jastrow_uncertainty": correction / 10}))
    assert (result.optimization_ratio > 0) == counts


def test_uncorrected_noise_falls_with_the_samples_of_the_optimisation():
    brief, long = (uncorrected_noise(np.full(count, 0.01)) for count in (4, 16))
    assert brief == pytest.approx(4 * long) and long > 0


@pytest.mark.parametrize(("floor", "sampling"), [(0.0, 1.0), (0.6, 0.8), (0.9, 1.0), (3.0, 1.0)])
def test_sampling_makes_room_for_a_low_floor_and_does_not_chase_a_high_one(floor, sampling):
    assert error_to_plan_with(np.hypot(floor, sampling), 1.0, floor) == pytest.approx(1.0)
