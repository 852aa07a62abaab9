"""These tests compare the fitted integrals and the ECP's quadrature with PySCF's exact integrals."""

import numpy as np
import pytest
from pyscf import dft

from aiida_vmclagrange.engines.pyscf.integrals.ecp import ecp_matrix, suits_quadrature
from aiida_vmclagrange.engines.pyscf.response.z_vector import _cheapest_equations
from aiida_vmclagrange.engines.pyscf.scf import mean_field as scf
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from tests import exact

SKEW = [[0, 0, 0], [0.6, 0.9, -0.7]]


@pytest.mark.parametrize("element", ["O", "Cl"])
def test_core_matrix_equals_pyscfs(element):
    system = exact.make_system([element, "H"], SKEW, "cc-pvtz")
    mole = to_mole(system)
    assert suits_quadrature(system)
    np.testing.assert_allclose(ecp_matrix(system, mole), mole.intor("ECPscalar"), atol=1e-7)


@pytest.mark.parametrize(
    ("element", "xc", "charge", "spin", "quadrature"),
    [
        ("Cl", "lda", 0, 0, True),
        ("N", "pbe", 0, 2, True),
        ("F", "b3lyp", 0, 0, True),
        ("Na", "pbe", 1, 1, False),
    ],
)
def test_fock_derivatives_equal_pyscfs(element, xc, charge, spin, quadrature):
    system, parameters = (
        exact.make_system([element, "H"], SKEW),
        ScfParameters(xc, charge, spin, grid_level=3),
    )
    assert suits_quadrature(system) == quadrature
    equations = _cheapest_equations(exact.solve(system, parameters), parameters, False)
    ours = equations.mean_field
    plain = (dft.UKS if spin else dft.RKS)(ours.mol, xc=ours.xc).set(grids=ours.grids)
    plain.mo_coeff, plain.mo_occ = ours.mo_coeff, ours.mo_occ
    expected = equations.by_spin(plain.Hessian().make_h1(ours.mo_coeff, ours.mo_occ))
    for own, found, matrices in zip(equations.spins, equations._fock_derivatives(), expected, strict=True):
        np.testing.assert_allclose(
            found, own.virtual_occupied(matrices.reshape(6, *matrices.shape[2:])), atol=2e-4
        )


def test_fitted_scf_gives_the_exact_correction(monkeypatch):
    """Run a small molecule with the fitted integrals that the SCF of a large one uses."""
    name = "water-lda-cc-pvtz"
    case, system = exact.CASES[name], exact.case_orbitals(name).system
    monkeypatch.setattr(scf, "_FITTED_FROM_AOS", 0)
    orbitals = exact.solve(system, exact.DEFAULTS.scf)
    assert (
        1e-8 < np.abs(exact.projectors(orbitals) - exact.projectors(exact.case_orbitals(name))).max() < 1e-4
    )
    forces = exact.force_corrections(
        orbitals, exact.exact_b(orbitals)[None], exact.DEFAULTS.scf, ResponseParameters()
    )
    np.testing.assert_allclose(forces[0], case["correction"], atol=5e-5, rtol=0)
