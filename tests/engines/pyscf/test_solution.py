"""These tests check that the SCF ends in a minimum, or says that it has not."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import scf

from aiida_vmclagrange.engines.pyscf.reference.methods import reference_forces
from aiida_vmclagrange.engines.pyscf.scf import solution
from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge, molecule_mean_field, write_orbitals
from aiida_vmclagrange.errors import ScfNotConverged
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.model.reference import Reference, ReferenceParameters
from tests import exact


def diatomic(symbols, angstrom):
    return exact.make_system(symbols.split(), [[0, 0, 0], [0, 0, angstrom]])


def by_diis(system, settings):
    return molecule_mean_field(system, settings).run(conv_tol=1e-10, conv_tol_grad=settings.tolerance)


def gradient(mean_field):
    return np.linalg.norm(mean_field.get_grad(mean_field.mo_coeff, mean_field.mo_occ))


@pytest.mark.parametrize(
    ("symbols", "angstrom", "settings", "energy", "lowered_by", "left"),
    [
        ("B B", 1.59, ScfParameters("hf", spin=2), -5.170003, 0.0595, []),
        ("C C", 1.243, ScfParameters("hf"), -10.681811, 0.0324, ["unrestricted", "complex"]),
    ],
)
def test_internal_instability_is_followed(symbols, angstrom, settings, energy, lowered_by, left):
    system = diatomic(symbols, angstrom)
    mean_field = converge(system, settings)
    assert mean_field.e_tot == pytest.approx(energy, abs=2e-6)
    assert (
        mean_field.energy_tot() == pytest.approx(mean_field.e_tot, abs=1e-9)
        and gradient(mean_field) < settings.tolerance
    )
    assert by_diis(system, settings).e_tot - mean_field.e_tot == pytest.approx(lowered_by, abs=1e-4)
    assert mean_field.checks.lowered_by == pytest.approx(lowered_by, abs=1e-4)
    assert mean_field.checks.instabilities == left and len(mean_field.checks.warnings) == len(left)


def test_instability_that_cannot_be_followed_is_a_warning(monkeypatch):
    monkeypatch.setattr(solution, "descend", lambda point, *_: point)
    system, settings = diatomic("B B", 1.59), ScfParameters("hf", spin=2)
    mean_field = converge(system, settings)
    assert mean_field.e_tot == pytest.approx(by_diis(system, settings).e_tot, abs=1e-9)
    assert (
        "internal" in mean_field.checks.instabilities and "was not reached" in mean_field.checks.warnings[0]
    )


@pytest.mark.parametrize("angstrom", [1.15, 1.3])
def test_warning_starts_where_unrestricted_orbitals_lie_lower(angstrom):
    mean_field = converge(diatomic("H H", angstrom), ScfParameters("hf"))
    bonding, antibonding = mean_field.mo_coeff.T[:2]
    apart = [0.9 * bonding + sign * 0.4 * antibonding for sign in (1, -1)]
    unrestricted = scf.uhf.UHF(mean_field.mol).run(
        np.array([np.outer(orbital, orbital) for orbital in apart])
    )
    lower = unrestricted.e_tot < mean_field.e_tot - 1e-6
    assert lower == (angstrom > 1.2)
    assert mean_field.checks.instabilities == ["unrestricted"] * int(lower)


def test_stable_solution_stays_as_diis_left_it():
    system, settings = diatomic("Li H", 1.6), ScfParameters("hf")
    mean_field, plain = converge(system, settings), by_diis(system, settings)
    np.testing.assert_array_equal(mean_field.mo_coeff, plain.canonicalize(plain.mo_coeff, plain.mo_occ)[1])
    assert not mean_field.checks.warnings and mean_field.checks.lowered_by == 0


def test_reference_methods_build_on_the_stable_solution():
    parameters = ReferenceParameters(["hf"], 0, 0, False, 1)
    (result,) = reference_forces(diatomic("C C", 1.243), parameters)
    assert result.energy == pytest.approx(-10.681811, abs=2e-6)
    assert "unrestricted" in result.warnings[0]
    assert Reference.from_record(result.to_record()).scf_checks == result.scf_checks


@pytest.mark.parametrize(
    ("symbols", "angstrom", "settings"),
    [
        ("N O", 1.15, ScfParameters("hf", spin=1, tolerance=1e-11)),
        ("B B", 1.59, ScfParameters("lda", grid_level=0)),
    ],
    ids=["stalls", "wanders"],
)
def test_scf_converges_where_diis_does_not(symbols, angstrom, settings):
    system = diatomic(symbols, angstrom)
    with pytest.raises(ScfNotConverged, match="after 50 iterations"):
        converge(system, replace(settings, max_iterations=50))
    mean_field = converge(system, settings)
    assert gradient(mean_field) < settings.tolerance and "internal" not in mean_field.checks.instabilities


def test_response_of_a_state_that_turns_freely_about_its_axis():
    system, settings = diatomic("O H", 0.97), ScfParameters("hf", spin=1)
    orbitals = exact.solve(system, settings)
    noisy = np.random.default_rng(0).normal(scale=0.01, size=(7, *np.hstack(orbitals.occupied).shape))
    tight = ResponseParameters(tolerance=1e-7)
    # With seven B the equations are solved for the six displacements, and with one B for its Z-vector.
    together, alone = (exact.force_corrections(orbitals, b, settings, tight) for b in (noisy, noisy[:1]))
    np.testing.assert_allclose(alone[0], together[0], atol=1e-6)


def test_correction_of_a_followed_kohn_sham_solution_closes_the_gap_to_the_slope(tmp_path):
    full, settings, step = diatomic("B B", 1.59), ScfParameters("lda", spin=2, grid_level=2), 2e-3
    small = {"B": tuple(shell for shell in full.shells[: len(full.shells) // 2] if shell.momentum < 2)}
    system = System.build(["B", "B"], full.positions, None, small, {"B": full.ecps[0]})
    mean_field = converge(system, settings)
    assert mean_field.checks.lowered_by > 1e-4 and not mean_field.checks.warnings
    write_orbitals(system, mean_field, tmp_path / "orbitals.h5")
    orbitals = read_trexio(tmp_path / "orbitals.h5")
    gaps = []
    for sign in (1, -1):
        moved = replace(system, positions=system.positions + sign * step * np.outer([0, 1], [0, 0, 1]))
        held, relaxed = replace(orbitals, system=moved), exact.solve(moved, settings)
        gaps.append(exact.hartree_fock(held)[0] - exact.hartree_fock(relaxed)[0])
    gap = (gaps[0] - gaps[1]) / (2 * step)
    forces = exact.force_corrections(orbitals, exact.exact_b(orbitals)[None], settings, ResponseParameters())
    assert abs(gap) > 1e-3 and forces[0, 1, 2] == pytest.approx(gap, abs=5e-5)
