"""From a Jastrow factor beside its minimum, the corrected forces and B are those at the minimum."""

import functools
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import assemble, estimate
from aiida_vmclagrange.engines.qmc.optimization.jastrow_correction import JastrowCorrection
from aiida_vmclagrange.engines.qmc.optimization.mixed_derivatives import mixed_sums
from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample, sample_in_rounds
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters
from tests import exact
from tests.engines.qmc.walking import metropolis_walk

SAMPLES = 2_000_000
CEILINGS = {"positions": 2e-4, "orbitals": 2e-3}


@functools.cache
def minimum():
    orbitals = exact.case_orbitals("h2-lda-cc-pvdz")
    start = Jastrow.initial_dtn(orbitals.system.symbols, "small", four_body=True)
    return orbitals, optimize(orbitals, start, OptimizeParameters(force_error=2e-6, seed=1), 1).jastrow


def beside_the_minimum(shift=0.01):
    """Return the orbitals, and a factor that draws the electrons to either atom's second widest function."""
    orbitals, jastrow = minimum()
    return orbitals, replace(jastrow, one_body=jastrow.one_body + np.tile([0, shift, 0], 2))


@functools.cache
def at_the_minimum():
    """Return blocks that are corrected too, since even this optimisation leaves two error bars of noise."""
    return sample(*minimum(), SampleParameters(SAMPLES, seed=2, optimized=True), 1)


@functools.cache
def beside(corrected):
    return sample(*beside_the_minimum(), SampleParameters(SAMPLES, seed=3, optimized=corrected), 1)


def scores(blocks, variable, ceiling=None):
    ours, theirs = (
        estimate(run.gradients(variable), run.sums["weight"]) for run in (blocks, at_the_minimum())
    )
    errors = np.hypot(ours.error, theirs.error)
    assert errors.max() < (ceiling or CEILINGS[variable])
    return np.abs(ours.value - theirs.value) / errors


@pytest.mark.parametrize("variable", CEILINGS)
def test_corrected_derivatives_are_those_at_the_minimum(variable):
    assert scores(beside(True), variable).max() < 4


@pytest.mark.parametrize("variable", CEILINGS)
def test_a_missing_correction_would_show(variable):
    assert scores(beside(False), variable).max() > 4


@functools.cache
def far_from_the_minimum():
    """Return the blocks with the whole correction, and those with its first order alone."""
    settings = SampleParameters(SAMPLES, seed=4, optimized=True)
    *_, (_, blocks) = sample_in_rounds(*beside_the_minimum(0.08), settings, 1)
    with mock.patch.object(JastrowCorrection, "_remainder_of", lambda own, name, _: 0 * own._remainder[name]):
        first_order = blocks()
    return blocks(), first_order


def test_far_from_the_minimum_the_correction_needs_its_remainder():
    whole, first_order = (scores(run, "positions", ceiling=3e-4).max() for run in far_from_the_minimum())
    assert whole < 4 and first_order > 8


def test_what_the_correction_may_miss_is_in_the_error_bars():
    ratios = [
        assemble(("H", "H"), blocks, Corrections(np.zeros((len(blocks), 2, 3)))).optimization_ratio
        for blocks in (at_the_minimum(), far_from_the_minimum()[0], beside(False))
    ]
    assert ratios[0] < 0.1 < 1 < ratios[1] and ratios[2] is None


def test_a_walkers_noise_moves_the_forces_as_by_an_exact_solve():
    wavefunction = Wavefunction(*minimum(), np.float32)
    with WalkerPool(wavefunction, Metropolis, 1, 1, lambda _: None) as pool:
        correction = JastrowCorrection(pool, wavefunction)
    curvature = correction._curvature
    steps = np.random.default_rng(0).normal(size=(40, len(wavefunction.jastrow.free_vector())))
    gradients = np.array([curvature.times(step) for step in steps])
    gradients, steps, mixed = gradients[3:], steps[3:], gradients[:3].T
    # For H2 the model is nearly exact, so it is spoiled.
    solve = curvature.model.solve
    curvature.model.solve = lambda gradients: 0.7 * solve(gradients)
    rough, by_model = correction._solve_roughly(gradients, mixed), curvature.model.solve(gradients)
    misses = [np.linalg.norm((found - steps) @ mixed) for found in (rough, by_model)]
    assert misses[0] < 0.1 * np.linalg.norm(steps @ mixed) < misses[1]


def test_the_walkers_shares_of_the_mixed_derivatives_add_up():
    wavefunction = Wavefunction(*beside_the_minimum())
    step = np.random.default_rng(0).normal(size=len(wavefunction.jastrow.free_vector()))
    sums = mixed_sums(metropolis_walk(wavefunction, 32), wavefunction, 8, step)
    for variable in CEILINGS:
        whole = step @ sums.whole[variable]
        np.testing.assert_allclose(
            sums.by_walker[variable].sum(axis=0), whole, atol=1e-4 * np.abs(whole).max()
        )


@functools.cache
def scatter_over_error_bars():
    """Return that ratio for the biased forces far from the minimum, with and without the noise of M."""
    found = []
    for seed in range(24):
        settings = SampleParameters(100_000, seed=seed, optimized=True)
        *_, (_, blocks) = sample_in_rounds(*beside_the_minimum(0.04), settings, 1)
        with mock.patch.object(JastrowCorrection, "_noise_of_mixed", return_value=0.0):
            blind = blocks()
        found.append([estimate(run.gradients("positions"), run.sums["weight"]) for run in (blocks(), blind)])
    values, errors = np.moveaxis(found, 2, 0)
    return np.sqrt((values.var(axis=0, ddof=1) / (errors**2).mean(axis=0)).mean(axis=(1, 2)))


@pytest.mark.slow
def test_error_bars_hold_the_noise_of_the_mixed_derivatives():
    assert 0.75 < scatter_over_error_bars()[0] < 1.3


@pytest.mark.slow
def test_error_bars_without_the_noise_of_the_mixed_derivatives_would_show():
    assert scatter_over_error_bars()[1] > 1.3
