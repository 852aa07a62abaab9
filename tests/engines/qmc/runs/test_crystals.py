"""In a cell the sampler agrees with exact results, and with a Jastrow factor it agrees with itself."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import assemble, estimate
from aiida_vmclagrange.engines.pyscf.response.z_vector import respond
from aiida_vmclagrange.engines.qmc.accumulators import derivatives
from aiida_vmclagrange.engines.qmc.estimators.vmc import VmcEstimator
from aiida_vmclagrange.engines.qmc.optimization import jastrow_correction
from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.forces import PARTS
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import (
    OptimizeParameters,
    ResponseParameters,
    SampleParameters,
    ScfParameters,
)
from tests import exact
from tests.engines.qmc.hamiltonian.test_crystal_derivatives import SETUPS, random_state
from tests.engines.qmc.walking import metropolis_walk
from tests.exact_crystal import CASES, HYDROGEN, case_orbitals, make_system

SAMPLES = {"diamond-skew": 1_200_000, "water-box": 1_500_000}


@functools.cache
def measure_case(name):
    orbitals = case_orbitals(name)
    blocks = sample(orbitals, None, SampleParameters(SAMPLES[name], seed=1), 1)
    return blocks, respond(orbitals, blocks.gradients("orbitals"), ScfParameters(), ResponseParameters())


def error_bars_off(measured, expected):
    return np.abs((measured.value - np.array(expected)) / measured.error).max()


@pytest.mark.parametrize("name", ["diamond-skew", pytest.param("water-box", marks=pytest.mark.slow)])
def test_energy_forces_and_stress_are_exact(name):
    case, result = CASES[name], assemble((), *measure_case(name))
    assert error_bars_off(result.energy, case["energy"]) < 4 and result.energy.error < 3e-3
    for quantity in "forces", "stress", "pressure":
        for part in PARTS:
            assert error_bars_off(result.derivatives[quantity][part], case[quantity][part]) < 4, (
                quantity,
                part,
            )
    for quantity in "forces", "stress":
        assert (
            np.abs(case[quantity]["correction"] / result.derivatives[quantity]["correction"].error).max() > 5
        )


def test_the_covariances_hold_the_errors_of_stress_and_pressure():
    result = assemble((), *measure_case("diamond-skew"))
    np.testing.assert_allclose(np.diag(result.stress_covariance), result.stress["unbiased"].error ** 2)
    assert result.stress_covariance[:3, :3].mean() == pytest.approx(
        result.pressure["unbiased"].error ** 2, rel=1e-9, abs=0
    )
    assert result.pressure["unbiased"].value == pytest.approx(-result.stress["unbiased"].value[:3].mean())
    crossed = result.forces_stress_covariance
    assert np.abs(crossed).max() > 1e-10 and np.abs(crossed[:3] + crossed[3:]).max() < 1e-15


def test_a_missing_pulay_stress_would_show():
    blocks, corrections = measure_case("diamond-skew")
    dropped = {name: 0 * blocks.sums[name] for name in ("strain_log", "strain_log_energy")}
    result = assemble((), replace(blocks, sums=blocks.sums | dropped), corrections)
    assert error_bars_off(result.stress["biased"], CASES["diamond-skew"]["stress"]["biased"]) > 4


def test_a_missing_correction_to_the_stress_would_show():
    blocks, corrections = measure_case("diamond-skew")
    result = assemble((), blocks, corrections.with_stress(corrections.forces, 0 * corrections.stress))
    for quantity in "stress", "pressure":
        assert (
            error_bars_off(
                result.derivatives[quantity]["unbiased"], CASES["diamond-skew"][quantity]["unbiased"]
            )
            > 4
        )


def test_the_control_variates_have_no_mean_where_images_overlap():
    state = random_state(*SETUPS["thin, open shell, f functions"], precision=np.float32)
    wavefunction = Wavefunction(state.orbitals, state.jastrow, np.float32)
    walk = metropolis_walk(wavefunction, 128)
    walk.advance(wavefunction, 30)
    walk.follow(wavefunction)
    sums = derivatives.measure_derivatives(VmcEstimator(wavefunction), (), walk, 150)[0]
    value, error = estimate(sums["controls"] / sums["weight"][:, None], sums["weight"])
    assert np.sqrt(np.mean((value / error) ** 2)) < 1.4 and np.abs(value / error).max() < 4.5


@functools.cache
def minimum():
    orbitals = exact.solve(make_system(HYDROGEN), ScfParameters())
    start = Jastrow.initial_dtn(orbitals.system.symbols, "small", four_body=False)
    return orbitals, optimize(orbitals, start, OptimizeParameters(force_error=2e-5, seed=1), 1).jastrow


def stress_of(jastrow, seed, corrected=True):
    blocks = sample(minimum()[0], jastrow, SampleParameters(400_000, seed=seed, optimized=corrected), 1)
    return estimate(blocks.gradients("strain"), blocks.sums["weight"])


@pytest.mark.slow
@pytest.mark.parametrize("corrected", [True, False], ids=["corrected", "uncorrected_would_show"])
def test_beside_the_minimum_the_stress_is_that_at_the_minimum(corrected):
    jastrow = minimum()[1]
    shared = replace(
        jastrow.shared, electron_nucleus=jastrow.shared.electron_nucleus + np.array([0, 0.03, 0])
    )
    expected, found = stress_of(jastrow, 2), stress_of(replace(jastrow, shared=shared), 3, corrected)
    scores = np.abs(found.value - expected.value) / np.hypot(found.error, expected.error)
    assert (scores.max() < 4) == corrected, scores


def test_correlated_sampling_follows_a_strain_whatever_the_lattice_vectors():
    orbitals, jastrow = minimum()
    voigt = 0.01 * np.array([1, 0.5, 0.8, 0.3, -0.2, 0.4])
    systems = [orbitals.system.strained(sign * voigt) for sign in (1, -1)]
    systems[0] = replace(systems[0], cell=np.array([[0, 1, 0], [1, 1, 0], [0, 0, 1]]) @ systems[0].cell)
    neighbours = [replace(orbitals, system=system) for system in systems]
    blocks = sample(orbitals, jastrow, SampleParameters(50_000, seed=1), 1, neighbours)
    rise = estimate(blocks.energy_differences() @ [0.5, -0.5], blocks.sums["weight"])
    slope = estimate(blocks.gradients("strain") @ voigt * orbitals.system.volume, blocks.sums["weight"])
    assert rise.value == pytest.approx(slope.value, abs=slope.error) and abs(slope.value) > 20 * slope.error


def test_a_factor_too_large_to_correct_for_has_its_noise_estimated(monkeypatch):
    monkeypatch.setattr(jastrow_correction, "_MOST_NUMBERS", 0)
    monkeypatch.setattr(derivatives, "_MOST_COEFFICIENTS", 0)
    blocks = sample(*minimum(), SampleParameters(1, seed=1, optimized=True), 1)
    assert "jastrow_correction" not in blocks.sums and 0 < blocks.jastrow_noise < 1e-6


def test_a_gaussian_that_is_too_wide_for_its_cell_gets_no_huge_coefficient():
    orbitals = case_orbitals("diamond-skew")
    start = Jastrow.initial(orbitals.system.symbols, "medium", "pade", True)
    jastrow = optimize(orbitals, start, OptimizeParameters(max_iterations=2, seed=1), 1).jastrow
    assert 0.1 < np.abs(jastrow.pair).max() < 30
