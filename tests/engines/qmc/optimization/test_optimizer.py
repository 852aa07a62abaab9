"""The optimisation of the Jastrow factor converges, and notices when it does not."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.qmc import optimize as optimizer
from aiida_vmclagrange.engines.qmc.optimization import iterations
from aiida_vmclagrange.engines.qmc.optimization.curvature import Curvature
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters
from tests import exact
from tests.engines.qmc.factors import start_of

ETHANOL = ("C", "C", "O", *"HHHHHH")
PARAMETERS = OptimizeParameters(seed=1)


def optimize(name, start=None, **changes):
    orbitals = exact.case_orbitals(name)
    start = start or Jastrow.initial(orbitals.system.symbols, "small", "pade", True)
    return optimizer.optimize(orbitals, start, replace(PARAMETERS, **changes), 1)


@pytest.mark.parametrize(
    ("size", "four_body", "count"),
    [
        ("small", False, 148),
        ("small", True, 715),
        ("medium", False, 587),
        ("medium", True, 3422),
        ("large", True, 13394),
    ],
)
def test_parameter_counts_are_the_papers(size, four_body, count):
    """The paper also counts one constant, which changes nothing."""
    assert Jastrow.initial(ETHANOL, size, "pade", four_body).parameter_count + 1 == count


def test_water_converges_from_zero():
    name = "water-lda-cc-pvdz"
    outcome = optimize(name)
    assert outcome.converged
    parameters = SampleParameters(samples=100_000, seed=2)
    blocks = sample(exact.case_orbitals(name), outcome.jastrow, parameters, 1)
    energy, error = estimate(blocks.energies(), blocks.sums["weight"])
    assert energy + 2 * error < -17.19
    assert outcome.jastrow.trace["energy"][0] > -17.0


def test_the_shared_terms_lower_the_variance_by_a_fifth_and_the_energy_too():
    name, found = "water-lda-cc-pvdz", []
    orbitals = exact.case_orbitals(name)
    for form in "pade", "dtn":
        jastrow = optimize(name, start_of(orbitals.system, "small", form)).jastrow
        blocks = sample(orbitals, jastrow, SampleParameters(samples=400_000, seed=2), 1)
        energy, weights = estimate(blocks.energies(), blocks.sums["weight"]), blocks.sums["weight"]
        found.append((*energy, blocks.sums["energy_squared"].sum() / weights.sum() - energy.value**2))
    (paper, error, paper_variance), (shared, _, variance) = found
    assert shared < paper - 6 * error and variance < 0.8 * paper_variance


def test_only_the_exponents_stay():
    start = Jastrow.initial(("H", "H"), "small", "pade", True)
    found = optimize("h2-lda-cc-pvdz", start).jastrow
    assert (found.exponents == start.exponents).all()
    assert (found.free_vector() != start.free_vector()).all()


def test_force_error_sets_the_effort_and_the_sampling_confirms_what_is_left():
    name, samples = "water-lda-cc-pvdz", []
    # The sampling must be a few times as long as the optimisation, or its own noise would hide the excess.
    for force_error, count in (1e-3, 400_000), (1e-4, 2_400_000):
        jastrow = optimize(name, force_error=force_error, samples=1).jastrow
        samples.append(jastrow.trace["samples"].sum())
        sums = sample(exact.case_orbitals(name), jastrow, SampleParameters(count, optimized=True), 1).sums
        # The optimiser stops just below 0.2.
        assert 0.06 < sums["jastrow_excess"].sum() / sums["weight"].sum() / force_error < 0.36
    assert samples[1] > 5 * samples[0]


def test_without_a_target_no_iteration_has_more_than_the_samples_given():
    outcome = optimize("h2-lda-cc-pvdz", samples=2048)
    assert outcome.converged and outcome.jastrow.trace["samples"].max() == 2048


def test_too_few_iterations_are_not_converged():
    outcome = optimize("h2-lda-cc-pvdz", max_iterations=3)
    assert not outcome.converged
    assert len(outcome.jastrow.trace["devmax"]) == 3


def test_standing_still_away_from_the_minimum_is_not_converged():
    assert not optimize("h2-lda-cc-pvdz", max_iterations=60, caution=30, samples=4000).converged


def test_going_uphill_is_divergence(monkeypatch):
    newton_step = iterations.newton_step

    def uphill(*arguments):
        step = newton_step(*arguments)
        return step._replace(change=-3 * step.change)

    monkeypatch.setattr(iterations, "newton_step", uphill)
    with pytest.raises(OptimizationDiverged, match="the energy went from"):
        optimize("h2-lda-cc-pvdz")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_far_too_long_steps_are_divergence():
    with pytest.raises(OptimizationDiverged):
        optimize("h2-lda-cc-pvdz", caution=-10, samples=4000)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_nan_is_divergence():
    start = Jastrow.initial(("H", "H"), "small", "pade", True)
    with pytest.raises(OptimizationDiverged, match="NaN"):
        optimize("h2-lda-cc-pvdz", replace(start, one_body=np.full_like(start.one_body, np.nan)))


@pytest.mark.parametrize("four_body", [True, False])
@pytest.mark.parametrize("form", ["pade", "dtn"])
def test_solve_equals_a_dense_one(form, four_body):
    """The two are compared in the norm of the matrix. The model's inverse is exact."""
    orbitals = exact.case_orbitals("water-lda-cc-pvdz")
    jastrow = start_of(orbitals.system, "small", form, four_body)
    wavefunction = Wavefunction(orbitals, jastrow, np.float32)
    with WalkerPool(wavefunction, Metropolis, 1, 1, lambda _: None) as pool:
        curvature = Curvature(pool, wavefunction, 5000)
    matrix = np.array([curvature.times(row) for row in np.eye(len(jastrow.free_vector()))])
    expected = np.random.default_rng(0).normal(size=len(matrix))
    miss = curvature.solve(matrix @ expected, 1e-3) - expected
    assert miss @ matrix @ miss < 0.01**2 * (expected @ matrix @ expected)
    np.testing.assert_allclose(curvature.model.solve(curvature.model.times(expected)), expected, atol=1e-3)
