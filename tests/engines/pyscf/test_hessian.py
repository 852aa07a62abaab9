"""These tests check DFT's gradients and Hessian against finite differences of the energy."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.engines.pyscf.hessian import ScfSurface, dft_hessian
from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge
from aiida_vmclagrange.model.geometry import Freedom, Geometry
from aiida_vmclagrange.model.hessian import HessianParameters
from tests import exact, exact_crystal


def energies_along(system, parameters, internals, step):
    ends = (internals.at(sign * step) for sign in (-1, 0, 1))
    return [converge(replace(system, positions=at.positions, cell=at.cell), parameters).e_tot for at in ends]


@pytest.mark.parametrize(
    ("atoms", "spin"),
    [(exact_crystal.case_atoms("diamond-skew"), 0), (exact_crystal.HYDROGEN, 2)],
    ids=["diamond", "open shell"],
)
def test_a_crystals_gradient_is_the_slope_of_its_energy(atoms, spin):
    system, parameters = exact_crystal.make_system(atoms), HessianParameters("pbe", spin=spin, grid_level=3)
    internals = InternalCoordinates(Geometry.of(atoms), Freedom(cell="all"))
    step = 0.003 * np.random.default_rng(0).normal(size=internals.size)
    gradient = internals.gradient(
        ScfSurface(system, parameters, strained=True)(internals.origin), internals.origin
    )
    behind, _, ahead = energies_along(system, parameters, internals, step)
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=5e-3)


def test_the_hessian_of_an_open_shell_is_the_curvature_of_its_energy():
    case = exact.CASES["nh2-lda-cc-pvdz"]
    system, parameters = (
        exact.make_system(case["symbols"], case["angstrom"]),
        HessianParameters(spin=1, grid_level=3),
    )
    internals, shares = InternalCoordinates(Geometry(system.symbols, system.positions)), []
    hessian = dft_hessian(system, parameters, shares.append)
    assert shares == [0.25, 0.5, 0.75, 1]
    step = 0.02 * np.random.default_rng(0).normal(size=3)
    behind, here, ahead = energies_along(system, parameters, internals, step)
    offset = internals.directions @ step
    assert offset @ hessian.matrix @ offset == pytest.approx(ahead + behind - 2 * here, rel=0.03)
