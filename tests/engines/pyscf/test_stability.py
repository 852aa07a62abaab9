"""These tests compare the orbital Hessian with PySCF's, and its lowest mode with a full diagonalisation."""

import numpy as np
import pytest
from pyscf import dft

from aiida_vmclagrange.engines.pyscf.rotations.expansion import Expansion
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import RetainedSpace
from aiida_vmclagrange.engines.pyscf.rotations.xc_kernel import XcKernel
from aiida_vmclagrange.engines.pyscf.scf.mean_field import molecule_mean_field
from aiida_vmclagrange.engines.pyscf.scf.stability import softest_mode
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.parameters import ScfParameters
from tests import exact

KINDS = "internal", "unrestricted", "complex"


def expanded(mean_field):
    mean_field.kernel()
    return Expansion(
        mean_field, [mean_field.mo_coeff[:, mean_field.mo_occ > 0]], RetainedSpace(mean_field.get_ovlp())
    )


@pytest.mark.parametrize("xc", ["lda", "camb3lyp", "tpssh"])
def test_products_equal_pyscfs(xc):
    system = exact.make_system(["H"] * 4, [[0, 0, 0], [0.8, 0.1, 0], [0.3, 1.2, 0.6], [1.0, 1.4, 0.9]])
    mean_field = dft.rks.RKS(to_mole(system), xc=xc).set(max_cycle=2)
    mean_field.grids.level = 0
    point = expanded(mean_field)
    (spin,) = point.spins
    vectors = np.random.default_rng(0).normal(size=(2, point.gaps.size))
    half = 2 * spin.virtual @ vectors.reshape(2, *spin.gaps.shape) @ spin.occupied.T
    options = {"hermi": 1}, {"hermi": 1, "singlet": False}, {"hermi": 2}
    for kind, option, sign in zip(KINDS, options, (1, 1, -1), strict=True):
        induced = point.mean_field.gen_response(**option)(half + sign * half.swapaxes(1, 2))
        kernel = XcKernel(point.mean_field, [spin.occupied], opposite_spins=kind == "unrestricted")
        expected = point.gaps * vectors + point.flatten([spin.virtual_occupied(induced)])
        np.testing.assert_allclose(
            point.apply_hessian(vectors, kind, kernel), expected, atol=1e-7, err_msg=kind
        )


@pytest.mark.parametrize(("symbols", "angstrom"), [("C C", 1.243), ("N N", 1.1), ("N N", 1.6)])
def test_search_finds_the_lowest_mode_of_any_symmetry(symbols, angstrom):
    system = exact.make_system(symbols.split(), [[0, 0, 0], [0, 0, angstrom]])
    point = expanded(molecule_mean_field(system, ScfParameters("hf")))
    for kind in KINDS:
        lowest = np.linalg.eigvalsh(point.apply_hessian(np.eye(point.gaps.size), kind))[0]
        mode = softest_mode(point, kind)
        assert mode.curvature == pytest.approx(lowest, rel=0.02), kind
        np.testing.assert_array_equal(softest_mode(point, kind).direction, mode.direction)
