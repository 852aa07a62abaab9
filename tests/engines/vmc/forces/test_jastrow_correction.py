"""From a Jastrow factor beside its minimum, the corrected forces and B are those at the minimum."""

import functools

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import assemble, estimate
from aiida_vmclagrange.engines.vmc.forces.jastrow_correction import JastrowCorrection
from aiida_vmclagrange.engines.vmc.optimize import optimize
from aiida_vmclagrange.engines.vmc.sample import sample
from aiida_vmclagrange.engines.vmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.vmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.vmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.settings import OptimizeSettings, SampleSettings
from tests import exact

SAMPLES = 2_000_000
CEILINGS = {"positions": 2e-4, "orbitals": 2e-3}


@functools.cache
def minimum():
    orbitals = exact.case_orbitals("h2-lda-cc-pvdz")
    start = Jastrow.initial(orbitals.system.symbols, "small", "pade", True)
    return orbitals, optimize(orbitals, start, OptimizeSettings(force_error=2e-6, seed=1), 1).jastrow


def beside_the_minimum():
    """Both electrons are drawn to the second widest function of either atom."""
    orbitals, jastrow = minimum()
    vector = jastrow.free_vector()
    vector[[2, 5]] += 0.01
    return orbitals, jastrow.with_free_vector(vector)


@functools.cache
def at_the_minimum():
    return sample(*minimum(), SampleSettings(SAMPLES, seed=2), 1)


@functools.cache
def beside(corrected):
    return sample(*beside_the_minimum(), SampleSettings(SAMPLES, seed=3, optimized=corrected), 1)


def scores(blocks, variable):
    ours, theirs = (
        estimate(run.gradients(variable), run.sums["weight"]) for run in (blocks, at_the_minimum())
    )
    errors = np.hypot(ours.error, theirs.error)
    assert errors.max() < CEILINGS[variable]
    return np.abs(ours.value - theirs.value) / errors


@pytest.mark.parametrize("variable", CEILINGS)
def test_corrected_derivatives_are_those_at_the_minimum(variable):
    assert scores(beside(True), variable).max() < 4


@pytest.mark.parametrize("variable", CEILINGS)
def test_a_missing_correction_would_show(variable):
    assert scores(beside(False), variable).max() > 4


def test_what_the_correction_may_miss_is_in_the_error_bars():
    near = sample(*minimum(), SampleSettings(SAMPLES // 4, seed=4, optimized=True), 1)
    ratios = [
        assemble(("H", "H"), blocks, Corrections(np.zeros((len(blocks), 2, 3)))).optimization_ratio
        for blocks in (near, beside(True), beside(False))
    ]
    assert ratios[0] < 0.1 < 1 < ratios[1] and ratios[2] is None


def test_a_walkers_noise_moves_the_forces_as_by_an_exact_solve():
    wavefunction = Wavefunction(*minimum(), np.float32)
    with WalkerPool(wavefunction, Metropolis, 1, 1, lambda _: None) as pool:
        correction = JastrowCorrection(pool, wavefunction)
    curvature = correction._curvatures[0]
    steps = np.random.default_rng(0).normal(size=(40, len(wavefunction.jastrow.free_vector())))
    gradients = np.array([curvature.times(step) for step in steps])
    gradients, steps, mixed = gradients[3:], steps[3:], gradients[:3].T
    rough, by_model = correction._solve_roughly(gradients, mixed), curvature.model.solve(gradients)
    misses = [np.linalg.norm((found - steps) @ mixed) for found in (rough, by_model)]
    assert misses[0] < 0.1 * np.linalg.norm(steps @ mixed) < misses[1]
