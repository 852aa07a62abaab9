"""These tests check a crystal's SCF and response against exact results and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from aiida_vmclagrange.analysis.finite_difference import corrections_along
from aiida_vmclagrange.engines.pyscf.crystal.potentials import Potentials
from aiida_vmclagrange.engines.pyscf.response.z_vector import respond
from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge
from aiida_vmclagrange.errors import NoGap
from aiida_vmclagrange.model.integrals import overlap
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from tests import exact, exact_crystal
from tests.exact_crystal import CASES, HYDROGEN, case_atoms, case_orbitals, make_system


@pytest.mark.parametrize("name", CASES)
def test_the_scf_energy_is_that_of_pyscfs_own_integrals(name):
    mean_field = converge(make_system(case_atoms(name)), ScfParameters())
    assert mean_field.e_tot == pytest.approx(CASES[name]["scf_energy"], abs=5e-5)


@pytest.mark.parametrize("name", ["diamond-skew", pytest.param("water-box", marks=pytest.mark.slow)])
def test_the_exact_b_gives_the_exact_correction(name):
    orbitals, case = case_orbitals(name), CASES[name]
    found = respond(
        orbitals, exact_crystal.energy_and_b(orbitals)[1][None], ScfParameters(), ResponseParameters()
    )
    for quantity, tolerance in {"forces": 1e-4, "stress": 2e-6, "pressure": 2e-6}.items():
        np.testing.assert_allclose(
            getattr(found, quantity)[0], case[quantity]["correction"], atol=tolerance, rtol=0
        )


@pytest.mark.parametrize(
    ("atoms", "basis", "settings"),
    [
        (case_atoms("diamond-skew"), exact_crystal.BASIS, ScfParameters("pbe")),
        (HYDROGEN, exact_crystal.BASIS, ScfParameters(spin=2)),
        (bulk("MgS", "rocksalt", 5.2), "crystal-dz", ScfParameters(grid_level=4)),
    ],
    ids=["PBE", "open shell", "s and p channels"],
)
def test_the_response_is_that_of_displaced_and_strained_runs(atoms, basis, settings):
    system, rng, step = make_system(atoms, basis), np.random.default_rng(0), 1e-3
    orbitals, metric = exact.solve(system, settings), overlap(system)
    b = np.hstack(
        [(metric - metric @ c @ c.T @ metric) @ rng.normal(size=c.shape) for c in orbitals.occupied]
    )
    b = b[None] / np.linalg.norm(b)
    found = respond(orbitals, b, settings, ResponseParameters(1e-6))

    def correction(changed):
        ahead, behind = (exact.solve(changed(sign * step), settings) for sign in (1, -1))
        return corrections_along(orbitals, metric, b, ahead, behind, 2 * step)[0]

    shift, voigt = rng.normal(size=system.positions.shape), rng.normal(size=6)
    by_shift = correction(lambda h: replace(system, positions=system.positions + h * shift))
    assert np.vdot(found.forces, shift) == pytest.approx(by_shift, rel=2e-3)
    assert found.stress[0] @ voigt == pytest.approx(
        -correction(lambda h: system.strained(h * voigt)) / system.volume, rel=2e-3
    )


def test_other_lattice_vectors_and_other_images_change_nothing():
    atoms = HYDROGEN.copy()
    atoms.positions[0] += np.array([5, -2, 1]) @ atoms.cell
    atoms.cell = np.array([[0, 1, 0], [1, 3, 0], [2, -1, 1]]) @ atoms.cell
    found, expected = (converge(make_system(own), ScfParameters()).e_tot for own in (atoms, HYDROGEN))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("xc", ["lda_x,lda_c_pz", "pbe,pbe"])
def test_the_kernel_of_opposite_spins_is_that_of_an_unrestricted_density(xc):
    potentials = Potentials.at_level(make_system(HYDROGEN), xc, 0)
    density = potentials.initial_density()[None]
    change = density * np.roll(density, 7)
    found = potentials.hartree_xc.linearized(density, opposite_spins=True)(change)
    expected = potentials.hartree_xc.linearized(np.vstack([density, density]) / 2)(
        np.vstack([change, -change]) / 2
    )
    np.testing.assert_allclose(found[0], expected[0], atol=1e-10)


def test_a_metal_is_refused():
    with pytest.raises(NoGap, match=r"0\.0000 hartree apart"):
        converge(make_system(bulk("Al", cubic=True)), ScfParameters())
