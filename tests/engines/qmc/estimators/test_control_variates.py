"""The control variates have a mean of zero, and the regression takes their share of the noise away."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.qmc.accumulators.derivatives import measure_derivatives
from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.estimators import control_variates, flows, space_warp
from aiida_vmclagrange.engines.qmc.estimators.regression import CrossRegression
from aiida_vmclagrange.engines.qmc.estimators.vmc import VmcEstimator
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalEnergy
from aiida_vmclagrange.engines.qmc.sampling.walkers import BATCH
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.basis import Ecp
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from tests import exact
from tests.engines.qmc import plain
from tests.engines.qmc.walking import metropolis_walk


@pytest.fixture(scope="module")
def wavefunction():
    """The Jastrow factor is far from optimal, so that no mean vanishes by stationarity."""
    orbitals = exact.case_orbitals("nh2-lda-cc-pvdz")
    jastrow = Jastrow.initial(orbitals.system.symbols, "small", "pade", True)
    noise = np.random.default_rng(0).normal(scale=0.02, size=len(jastrow.free_vector()))
    return Wavefunction(orbitals, jastrow.with_free_vector(jastrow.free_vector() + noise))


@pytest.fixture(scope="module")
def measured(wavefunction):
    """Return the sums and the products of four batches."""
    results = []
    for seed in np.random.SeedSequence(0).spawn(4):
        walk = metropolis_walk(wavefunction, BATCH, seed)
        walk.equilibrate(wavefunction)
        results.append(measure_derivatives(VmcEstimator(wavefunction), (), walk, 800, fit=True))
    batches, products = zip(*results, strict=True)
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}, products


def test_controls_equal_the_plain_twin(wavefunction):
    positions, rotations, *_ = next(metropolis_walk(wavefunction, WIDTH).samples(wavefunction, 1))
    local = LocalEnergy(wavefunction, Derivatives.GEOMETRY)(positions, rotations)
    warped = space_warp.derivatives(wavefunction, positions, local.electron_gradients)
    chooser = control_variates.ControlVariates(wavefunction)
    ours = by_walker(chooser(positions, local, warped, -10.0))
    for w, gradients in enumerate(by_walker(local.electron_gradients)):
        state = by_walker(positions)[w], gradients[LOG], gradients[ENERGY], local.energy.flat[w] + 10
        expected = [
            plain.divergences(nucleus, exponent, *state)
            for nucleus in wavefunction.nuclei
            for exponent in control_variates.EXPONENTS
        ]
        np.testing.assert_allclose(
            ours[w, : len(chooser.chosen)], np.ravel(expected)[chooser.chosen], atol=1e-6
        )


def test_the_flows_of_dmc_equal_the_plain_twin(wavefunction):
    positions, rotations, *_ = next(metropolis_walk(wavefunction, WIDTH).samples(wavefunction, 1))
    local = LocalEnergy(wavefunction, Derivatives.GEOMETRY)(positions, rotations)
    ours = by_walker(flows.derivatives(wavefunction, flows.FLOWS, positions, local.electron_gradients))
    for w, gradients in enumerate(by_walker(local.electron_gradients)):
        state = by_walker(positions)[w], gradients[LOG], gradients[ENERGY]
        expected = [
            [plain.flow_derivatives(nucleus, *flow, *state) for flow in flows.FLOWS]
            for nucleus in wavefunction.nuclei
        ]
        np.testing.assert_allclose(ours[w], expected, rtol=1e-4, atol=1e-4)


def test_what_is_added_has_a_mean_of_zero(measured):
    sums, _ = measured
    for name in "controls", "orbitals_local":
        value, error = estimate(
            sums[name].reshape(len(sums[name]), -1) / sums["weight"][:, None], sums["weight"]
        )
        assert np.abs(value / error).max() < 4.5, name
        assert np.sqrt(np.mean((value / error) ** 2)) < 1.5, name


def test_regression_lowers_the_noise_and_keeps_the_sum_rules(wavefunction, measured):
    sums, products = measured
    regression = CrossRegression(sums["controls"].shape[1])
    regression.fit(products)
    raw, cleaned = Blocks(sums), Blocks(regression.residuals(sums))
    before, after = (estimate(blocks.gradients("positions"), sums["weight"]) for blocks in (raw, cleaned))
    assert np.linalg.norm(after.error) < 0.8 * np.linalg.norm(before.error)
    np.testing.assert_allclose(cleaned.gradients("positions").sum(axis=1), 0, atol=1e-9)
    occupied, b = wavefunction.orbitals.occupied, cleaned.orbital_gradient(wavefunction.orbitals)
    np.testing.assert_allclose(occupied[0].T @ b.up, 0, atol=1e-5)
    np.testing.assert_allclose(occupied[1].T @ b.down, 0, atol=1e-5)


def test_useless_controls_cannot_shrink_the_error_bars():
    """Fitted to the same samples, half as many controls as samples would hide half of the variance."""
    rng = np.random.default_rng(0)
    zeros, values = rng.normal(size=(2, 200, 100)), rng.normal(size=(2, 200, 5))
    regression = CrossRegression(100)
    regression.fit([{"controls": z.T @ z, "positions": z.T @ y} for z, y in zip(zeros, values, strict=True)])
    sums = {"controls": np.vstack(zeros), "positions_local": np.vstack(values)}
    assert regression.residuals(sums)["positions_local"].var() > values.var()


def test_a_bare_nucleus_gets_no_controls_of_infinite_variance(wavefunction):
    orbitals = exact.case_orbitals("nh2-lda-cc-pvdz")
    system = replace(orbitals.system, ecps=(*orbitals.system.ecps[:2], Ecp(0, (), ())))
    bare = Wavefunction(replace(orbitals, system=system))
    assert ecp.is_bounded(ecp.tabulate(wavefunction)) and not ecp.is_bounded(ecp.tabulate(bare))
    positions, rotations, *_ = next(metropolis_walk(bare, WIDTH).samples(bare, 1))
    local = LocalEnergy(bare, Derivatives.GEOMETRY)(positions, rotations)
    blind = local._replace(energy=local.energy + 1, electron_gradients=local.electron_gradients.copy())
    blind.electron_gradients[:, ENERGY] += 1
    with_energy, without = (
        control_variates.ControlVariates(bare)(
            positions, x, space_warp.derivatives(bare, positions, x.electron_gradients), 0.0
        )
        for x in (local, blind)
    )
    np.testing.assert_array_equal(with_energy, without)
