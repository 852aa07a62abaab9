"""These tests check what is dropped from a nearly dependent basis, and that the forces then stay right."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.engines.pyscf.reference.methods import reference_forces
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import RetainedSpace
from aiida_vmclagrange.engines.pyscf.scf import solution
from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge
from aiida_vmclagrange.model.basis import Ecp, Shell
from aiida_vmclagrange.model.integrals import overlap
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.model.reference import ReferenceParameters
from tests import exact

POSITIONS = np.array([[0, 0, 0], [0.1, 0, 1.4], [0, 0.1, 3.1], [0, 0, 4.4]])
DIRECTION = np.array([[0.3, -0.2, 0.1], [0.7, 0.1, -0.3], [-0.2, 0.5, 0.4], [0.1, 0.1, -0.5]])
STEP, TOLERANCE = 1e-3, 2e-6
# With these exponents, the overlap matrix's lowest four eigenvalues are: from 8e-8 to 3e-7; 6e-10, 5e-9, 2e-8
# and 7e-8; and all zero.
KEPT, DROPPED, SINGULAR = (2, 0.4, 0.399, 0.1), (2, 0.4, 0.1, 0.09993), (2, 0.4, 0.4, 0.1)
HF, LDA = ScfParameters("hf"), ScfParameters("lda", grid_level=2)
UHF, ULDA = (replace(settings, charge=2, spin=2) for settings in (HF, LDA))


def chain(exponents):
    basis = {"H": tuple(Shell(0, (exponent,), (1.0,)) for exponent in exponents)}
    return System.build(["H"] * 4, POSITIONS, None, basis, {"H": Ecp(0, (), ())})


def slope(function, system):
    ahead, behind = (function(replace(system, positions=POSITIONS + s * STEP * DIRECTION)) for s in (1, -1))
    return (ahead - behind) / (2 * STEP)


def gap_to_the_slope(orbitals, settings):
    """Return the exact force correction along `DIRECTION`, from finite differences."""
    held = slope(lambda moved: exact.hartree_fock(replace(orbitals, system=moved))[0], orbitals.system)
    return held - slope(lambda moved: exact.hartree_fock(exact.solve(moved, settings))[0], orbitals.system)


def correction(orbitals, settings):
    forces = exact.force_corrections(orbitals, exact.exact_b(orbitals)[None], settings, ResponseParameters())
    return np.sum(forces[0] * DIRECTION)


def hold_the_space_still(monkeypatch):
    rotation_rates = RetainedSpace.rotation_rates
    monkeypatch.setattr(
        RetainedSpace, "rotation_rates", lambda space, changes: rotation_rates(space, 0 * changes)
    )


@pytest.mark.parametrize(("exponents", "dropped"), [(KEPT, 0), (DROPPED, 2), (SINGULAR, 4)])
def test_only_what_rounding_spoils_is_dropped_and_that_with_a_warning(exponents, dropped):
    system = chain(exponents)
    mean_field = converge(system, HF)
    assert np.linalg.eigvalsh(overlap(system))[3] < 1e-6
    assert mean_field.mo_coeff.shape[1] == system.ao_count - dropped
    assert mean_field.checks.dropped_functions == dropped
    assert any("linearly dependent" in text for text in mean_field.checks.warnings) == bool(dropped)


@pytest.mark.parametrize(
    ("exponents", "settings"), [(KEPT, LDA), (DROPPED, HF), (DROPPED, ULDA), (SINGULAR, UHF)]
)
def test_correction_closes_the_gap_to_the_slope(exponents, settings):
    orbitals = exact.solve(chain(exponents), settings)
    assert correction(orbitals, settings) == pytest.approx(
        gap_to_the_slope(orbitals, settings), abs=TOLERANCE
    )


@pytest.fixture
def coarse(monkeypatch):
    """Return a chain whose SCF drops functions at the higher limit, so that dropping them matters more."""
    monkeypatch.setattr(solution, "SMALLEST_EIGENVALUE", 1e-6)
    return chain((1, 0.2, 0.1993))


@pytest.mark.parametrize("settings", [HF, UHF, LDA, ULDA], ids=["hf", "uhf", "lda", "ulda"])
def test_correction_without_the_turning_of_the_space_would_show(coarse, settings, monkeypatch):
    orbitals = exact.solve(coarse, settings)
    gap = gap_to_the_slope(orbitals, settings)
    assert correction(orbitals, settings) == pytest.approx(gap, abs=TOLERANCE)
    hold_the_space_still(monkeypatch)
    assert abs(correction(orbitals, settings) - gap) > 3 * TOLERANCE


def test_more_is_dropped_if_rounding_spoils_the_orbitals():
    system = chain((0.3, 0.2999))
    assert converge(system, HF).checks.dropped_functions > RetainedSpace(overlap(system)).dropped


def test_scf_ends_where_rounding_hides_the_gradient():
    system = chain((2, 0.4, 0.02, 0.016, 0.013))
    orbitals = exact.solve(system, HF)
    assert np.abs(orbitals.occupied[0]).max() > 50
    assert abs(correction(orbitals, HF)) < TOLERANCE


def reference(system, method, spin=0):
    return next(reference_forces(system, ReferenceParameters([method], spin, spin, False, 1)))


@pytest.mark.parametrize(("method", "spin"), [("hf", 0), ("hf", 2)])
def test_reference_force_without_the_turning_of_the_space_would_show(coarse, method, spin, monkeypatch):
    system = coarse
    expected = -slope(lambda moved: reference(moved, method, spin).energy, system)
    assert np.sum(reference(system, method, spin).forces * DIRECTION) == pytest.approx(
        expected, abs=TOLERANCE
    )
    hold_the_space_still(monkeypatch)
    assert abs(np.sum(reference(system, method, spin).forces * DIRECTION) - expected) > 3 * TOLERANCE


def test_correlated_force_is_the_slope_or_has_a_warning():
    system = chain(KEPT)
    kept = reference(system, "mp2")
    expected = -slope(lambda moved: reference(moved, "mp2").energy, system)
    assert np.sum(kept.forces * DIRECTION) == pytest.approx(expected, abs=TOLERANCE)
    assert not kept.warnings
    assert "not the exact slope" in reference(chain(DROPPED), "mp2").warnings[-1]
