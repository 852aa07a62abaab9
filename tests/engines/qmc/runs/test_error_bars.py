"""The stated error bars match the scatter about exact values."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.forces import PARTS
from aiida_vmclagrange.model.parameters import ResponseParameters, SampleParameters
from tests import exact

# Each seed gives five or six independent components, so the scatter is known to about 5 %.
CASE, SEEDS, SAMPLES = "nh2-lda-cc-pvdz", 40, 10_000


def is_honest(values, errors, expected):
    scatter = np.sqrt(np.mean(((np.array(values) - expected) / errors) ** 2))
    print(f"scatter {scatter:.3f} of the stated error")
    return 0.8 < scatter < 1.25


@functools.cache
def results():
    orbitals, parameters = exact.case_orbitals(CASE), SampleParameters(samples=SAMPLES)
    runs = [sample(orbitals, None, replace(parameters, seed=seed), 1) for seed in range(SEEDS)]
    # The response is linear, so one solve serves all runs.
    gradients = np.concatenate([blocks.gradients("orbitals") for blocks in runs])
    corrections = exact.force_corrections(
        orbitals, gradients, exact.scf_parameters(exact.CASES[CASE]), ResponseParameters()
    )
    return [
        assemble(orbitals.system.symbols, blocks, Corrections(forces))
        for blocks, forces in zip(runs, np.split(corrections, SEEDS), strict=True)
    ]


def over_seeds(part):
    return np.array([result.forces[part] for result in results()]).swapaxes(0, 1)


@pytest.mark.parametrize("part", PARTS)
def test_force_errors_are_honest(part):
    assert is_honest(*over_seeds(part), exact.CASES[CASE][part])


@pytest.mark.parametrize("part", PARTS)
def test_short_runs_have_no_common_bias(part):
    values, errors = over_seeds(part)
    error_of_mean = np.linalg.norm(errors, axis=0) / SEEDS
    assert (np.abs(values.mean(axis=0) - exact.CASES[CASE][part]) < 4 * error_of_mean).all()


def test_short_runs_start_in_equilibrium():
    values, errors = np.array([result.energy for result in results()]).T
    assert abs(values.mean() - exact.CASES[CASE]["energy"]) < 4 * np.linalg.norm(errors) / SEEDS


def synthetic(biased, correction, weights):
    """Return the result of blocks with these forces, each (block, atom, 3)."""
    zeros = np.zeros_like(biased)
    sums = {"samples": weights, "weight": weights, "energy": 0 * weights, "energy_squared": 0 * weights}
    sums |= {"positions_log": zeros, "positions_log_energy": zeros}
    blocks = Blocks(sums | {"positions_local": -biased * weights[:, None, None]})
    return assemble(("H",) * biased.shape[1], blocks, Corrections(correction))


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_jackknife_allows_for_autocorrelation(memory):
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(60):
        biased, correction = lfilter([1], [1, -memory], rng.normal(size=(2, 2048, 3, 3)), axis=1)
        outcomes.append(synthetic(biased, correction, rng.uniform(0.5, 1.5, 2048)).forces["unbiased"])
    assert is_honest(*np.swapaxes(outcomes, 0, 1), 0.0)


@pytest.mark.parametrize("sign", [1, -1])
def test_jackknife_is_joint(sign):
    biased = np.random.default_rng(0).normal(size=(64, 2, 3))
    result = synthetic(biased, sign * 0.5 * biased, np.ones(64))
    error = result.forces["unbiased"].error
    np.testing.assert_allclose(error, (1 + sign * 0.5) * result.forces["biased"].error)
    np.testing.assert_allclose(np.diag(result.covariance), error.ravel() ** 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_adding_variances_would_show(sign):
    shared, own = np.random.default_rng(0).normal(size=(2, 40, 64, 3, 3))
    runs = [synthetic(a, sign * a + b / 2, np.ones(64)).forces for a, b in zip(shared, own, strict=True)]
    values, errors = np.swapaxes([run["unbiased"] for run in runs], 0, 1)
    added = [np.hypot(run["biased"].error, run["correction"].error) for run in runs]
    assert is_honest(values, errors, 0.0)
    assert not is_honest(values, added, 0.0)
