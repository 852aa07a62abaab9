"""These tests check a molecule's Z-vector response against exact corrections, and its failures."""

import numpy as np
import pytest

from aiida_vmclagrange.errors import ResponseNotConverged, ScfNotConverged
from aiida_vmclagrange.model.parameters import ResponseParameters
from tests import exact

RESPONSE = ResponseParameters()


@pytest.mark.parametrize("name", exact.CASES)
def test_exact_b_gives_the_exact_correction(name):
    case, orbitals = exact.CASES[name], exact.case_orbitals(name)
    forces = exact.force_corrections(
        orbitals, exact.exact_b(orbitals)[None], exact.scf_parameters(case), RESPONSE
    )
    print(name, np.abs(forces[0] - case["correction"]).max())
    assert exact.hartree_fock(orbitals)[0] == pytest.approx(case["energy"], abs=5e-6)
    np.testing.assert_allclose(forces[0], case["correction"], atol=5e-5, rtol=0)


@pytest.mark.parametrize(
    "method",
    [
        {"xc": "pbe", "spin": 0, "charge": 0},
        {"xc": "b3lyp", "spin": 2, "charge": 0},
        {"xc": "pbe", "spin": 1, "charge": 1},
    ],
    ids=str,
)
def test_correction_closes_the_gap_to_the_slope(method):
    system = exact.make_system(["Li", "H"] if method["spin"] else ["F", "H"], [[0, 0.1, 0], [0.6, 0.9, -0.5]])
    parameters = exact.scf_parameters(method)
    orbitals = exact.solve(system, parameters)
    gap = exact.exact_unbiased_forces(system, parameters) - exact.exact_biased_forces(orbitals)
    forces = exact.force_corrections(orbitals, exact.exact_b(orbitals)[None], parameters, RESPONSE)
    assert np.abs(gap).max() > 2e-4
    np.testing.assert_allclose(forces[0], gap, atol=5e-5, rtol=0)


@pytest.mark.parametrize("name", ["h2-lda-cc-pvdz", "nh2-lda-cc-pvdz"])
def test_solving_on_the_nuclear_side_gives_the_same(name):
    orbitals, parameters = exact.case_orbitals(name), exact.scf_parameters(exact.CASES[name])
    many = np.random.default_rng(0).normal(scale=0.01, size=(12, *np.hstack(orbitals.occupied).shape))
    tight = ResponseParameters(tolerance=1e-6)
    together = exact.force_corrections(orbitals, many, parameters, tight)
    np.testing.assert_allclose(
        exact.force_corrections(orbitals, many[:2], parameters, tight), together[:2], atol=1e-6
    )


def test_unconverged_response_is_a_failure():
    name = "h2-lda-cc-pvdz"
    orbitals, parameters = exact.case_orbitals(name), exact.scf_parameters(exact.CASES[name])
    with pytest.raises(ResponseNotConverged):
        exact.force_corrections(
            orbitals, exact.exact_b(orbitals)[None], parameters, ResponseParameters(max_iterations=1)
        )


def test_orbitals_of_another_functional_are_a_failure():
    orbitals = exact.case_orbitals("h2-lda-cc-pvdz")
    with pytest.raises(ScfNotConverged):
        exact.force_corrections(
            orbitals, exact.exact_b(orbitals)[None], exact.scf_parameters({"xc": "hf"}), RESPONSE
        )
