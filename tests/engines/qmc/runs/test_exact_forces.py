"""The sampler gives the results that are known exactly for a bare determinant."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import assemble, estimate
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.model.forces import PARTS
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import ResponseParameters, SampleParameters
from tests import exact

# The correction stands out from the noise here, so this case can show what a missing term does.
SENSITIVE = "h2-lda-cc-pvdz"
SAMPLES = {SENSITIVE: 1_500_000}
# Hartree-Fock orbitals need no correction.
CORRECTED = [name for name, case in exact.CASES.items() if np.any(case["correction"])]


def run(orbitals, samples, seed=1, cores=1, jastrow=None):
    return sample(orbitals, jastrow, SampleParameters(samples=samples, seed=seed), cores)


def measure(orbitals, scf_parameters, samples):
    blocks = run(orbitals, samples)
    forces = exact.force_corrections(
        orbitals, blocks.gradients("orbitals"), scf_parameters, ResponseParameters()
    )
    return blocks, Corrections(forces)


@functools.cache
def measure_case(name):
    parameters = exact.scf_parameters(exact.CASES[name])
    return measure(exact.case_orbitals(name), parameters, SAMPLES.get(name, 300_000))


def result_of(name):
    return assemble(tuple(exact.CASES[name]["symbols"]), *measure_case(name))


def error_bars_off(measured, expected):
    """Return the largest miss in error bars. The exact figures are good to 1e-5, which is added to those."""
    return np.abs((measured.value - np.array(expected)) / np.hypot(measured.error, 1e-5)).max()


def assert_exact(result, expected):
    assert error_bars_off(result.energy, expected["energy"]) < 4
    for part in PARTS:
        assert error_bars_off(result.forces[part], expected[part]) < 4, part
    # Agreement means nothing within huge error bars.
    assert result.energy.error < 0.01
    assert result.largest_error < 0.005


@pytest.mark.parametrize("name", exact.CASES)
def test_energy_and_forces_are_exact(name):
    assert_exact(result_of(name), exact.CASES[name])


def test_another_molecule_basis_and_orientation():
    system = exact.make_system(["Li", "H"], [[0.3, -0.2, 0.1], [-0.5, 0.7, 0.8]], "aug-cc-pvdz")
    parameters = exact.scf_parameters({"xc": "pbe"})
    orbitals = exact.solve(system, parameters)
    biased, unbiased = exact.exact_biased_forces(orbitals), exact.exact_unbiased_forces(system, parameters)
    expected = {"biased": biased, "correction": unbiased - biased, "unbiased": unbiased}
    result = assemble(system.symbols, *measure(orbitals, parameters, 300_000))
    assert error_bars_off(result.forces["unbiased"], biased) > 4
    assert_exact(result, expected | {"energy": exact.hartree_fock(orbitals)[0]})


@pytest.mark.parametrize("name", [name for name in CORRECTED if name != SENSITIVE])
def test_b_is_exact(name):
    """B has too many elements for each to be within four error bars, so their scatter is tested.

    For water and Cl2 the correction is within four error bars of zero, but B is not. The response's tests
    show that the exact B gives the exact correction.
    """
    blocks, expected = measure_case(name)[0], exact.exact_b(exact.case_orbitals(name))
    value, error = estimate(blocks.gradients("orbitals"), blocks.sums["weight"])
    assert 0.7 < np.sqrt(np.mean(((value - expected) / error) ** 2)) < 1.3
    assert np.sqrt(np.mean((expected / error) ** 2)) > 2


@pytest.mark.parametrize("name", exact.CASES)
def test_unbiased_forces_sum_to_zero(name):
    np.testing.assert_allclose(result_of(name).forces["unbiased"].value.sum(axis=0), 0, atol=1e-8)


def test_a_missing_pulay_term_would_show():
    blocks, corrections = measure_case(SENSITIVE)
    dropped = {name: 0 * blocks.sums[name] for name in ("positions_log", "positions_log_energy")}
    result = assemble(("H", "H"), replace(blocks, sums=blocks.sums | dropped), corrections)
    with pytest.raises(AssertionError, match=r"^biased"):
        assert_exact(result, exact.CASES[SENSITIVE])


def test_a_missing_correction_would_show():
    blocks, corrections = measure_case(SENSITIVE)
    result = assemble(("H", "H"), blocks, Corrections(0 * corrections.forces))
    with pytest.raises(AssertionError, match=r"^unbiased"):
        assert_exact(result, exact.CASES[SENSITIVE] | {"correction": 0.0})


@pytest.mark.parametrize("name", CORRECTED)
def test_no_case_passes_without_its_correction(name):
    blocks, corrections = measure_case(name)
    result = assemble(tuple(exact.CASES[name]["symbols"]), blocks, Corrections(0 * corrections.forces))
    with pytest.raises(AssertionError, match=r"^correction"):
        assert_exact(result, exact.CASES[name])


def test_missing_weights_would_show(monkeypatch):
    samples = Walk.samples

    def unweighted(*arguments, **keywords):
        return (s._replace(weights=np.ones_like(s.weights)) for s in samples(*arguments, **keywords))

    monkeypatch.setattr(Walk, "samples", unweighted)
    name = "water-lda-cc-pvdz"
    blocks, corrections = measure(exact.case_orbitals(name), exact.scf_parameters(exact.CASES[name]), 300_000)
    with pytest.raises(AssertionError):
        assert_exact(assemble(("O", "H", "H"), blocks, corrections), exact.CASES[name])


@pytest.mark.parametrize("cores", [1, 2])
def test_same_seed_and_cores_give_the_same_result(cores):
    orbitals = exact.case_orbitals("nh2-lda-cc-pvdz")
    jastrow = Jastrow.initial(orbitals.system.symbols, "small", "pade", True)
    first, again, other = (run(orbitals, 1, seed, cores, jastrow) for seed in (5, 5, 6))
    for name, sums in first.sums.items():
        np.testing.assert_array_equal(sums, again.sums[name])
    assert not np.isin(first.sums["energy"], other.sums["energy"]).any()
    assert len(np.unique(first.sums["energy"])) == len(first), "two walkers share a random stream"
