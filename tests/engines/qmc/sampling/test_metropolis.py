"""The Metropolis moves agree with their plain twin."""

import numpy as np
import pytest
import scipy.stats

from aiida_vmclagrange.engines.qmc.sampling.metropolis import JUMPS, LOCAL_MOVES, Metropolis
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from tests import exact
from tests.engines.qmc import plain
from tests.engines.qmc.factors import random_jastrow


@pytest.mark.parametrize("form", [None, "pade", "exponential", "dtn"])
def test_sweeps_equal_the_plain_twin(form):
    rng, count, sweeps, attempts = np.random.default_rng(0), 2 * WIDTH, 2, JUMPS + LOCAL_MOVES
    orbitals = exact.case_orbitals("nh2-lda-cc-pvdz")
    jastrow = form and random_jastrow(orbitals.system, "medium", form)
    wavefunction, twin = Wavefunction(orbitals, jastrow), plain.PlainWavefunction(orbitals, jastrow)
    start = by_walker(Walkers(wavefunction, np.random.SeedSequence(0), count).positions)
    normals = rng.normal(size=(count, sweeps, wavefunction.electrons, attempts, 3))
    uniforms = rng.random((count, sweeps, wavefunction.electrons, attempts + JUMPS))
    metropolis = Metropolis(wavefunction)
    positions, weights, _ = metropolis.sweep(
        grouped(start), wavefunction, grouped(normals), grouped(uniforms)
    )
    assert 0.2 < metropolis.acceptance < 0.8
    proposal, scale = metropolis.proposal, metropolis.guiding_scale
    for w in range(0, count, 5):
        expected = start[w]
        for sweep in range(sweeps):
            expected = plain.sweep(twin, proposal, scale, expected, normals[w, sweep], uniforms[w, sweep])
            np.testing.assert_allclose(by_walker(positions[sweep])[w], expected, atol=1e-12)
            assert weights[sweep].flat[w] == pytest.approx(1 / plain.guiding_factor(twin, scale, expected))


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_proposals_get_independent_normal_numbers(precision):
    wavefunction = Wavefunction(exact.case_orbitals("nh2-lda-cc-pvdz"), None, precision)
    normals = wavefunction.empty(2, 20_000)
    Walkers(wavefunction, np.random.SeedSequence(0), WIDTH).draw_normals(normals)
    first, second = normals.reshape(2, -1)
    # The two halves share their random radii and angles.
    for values in first, second, (first + second) / np.sqrt(2):
        assert scipy.stats.kstest(values, "norm").pvalue > 1e-3
