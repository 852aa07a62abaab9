"""Noise must not bend a linear molecule, nor cost it a mode. A bent one has to stay bent."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

from aiida_vmclagrange.analysis.surface import linearity, relaxation, results
from aiida_vmclagrange.analysis.surface.hessian import hessian_of
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.linearity import Line
from aiida_vmclagrange.analysis.surface.nearby_hessian import is_reusable
from aiida_vmclagrange.model.geometry import Freedom, Geometry
from tests.analysis.surface.fields import Field, field_of, relax
from tests.analysis.surface.test_relaxation import rms
from tests.analysis.surface.test_vibrations import exact, rms_score, spectra


def li2o(angle=180.0, bond=1.62):
    """Return a triatomic molecule whose axis is none of the Cartesian ones."""
    across, along = bond * np.cos(np.radians(angle / 2)), bond * np.sin(np.radians(angle / 2))
    atoms = Atoms("LiOLi", [[across, 0, -along], [0, 0, 0], [across, 0, along]])
    atoms.rotate(40, (1, 2, 3))
    return Geometry.of(atoms)


def soft(angle=180.0, bend=0.01):
    """Return a soft force field. The linear one bends at about 120 per cm, as Li2O does."""
    return Field(li2o(angle), stretch=0.13, bend=bend)


def dft_of(field):
    return replace(field, longer=0.03, stretch=0.9 * field.stretch, bend=0.85 * field.bend)


def relaxed(field, start, seeds, target=3e-3, freedom=None, dft=None):
    """Return the last coordinates and the last step of each seed's relaxation."""
    random = np.random.default_rng(0)
    return [relax(field, start, target, random, freedom, dft or dft_of(field))[:2] for _ in range(seeds)]


def modes_at(ends):
    return {InternalCoordinates(step.end(internals)).size for internals, step in ends}


def shapes(ends, name):
    return np.array([relaxation.estimated_geometry(*end)[1][name] for end in ends]).swapaxes(0, 1)


@pytest.mark.parametrize("start", [180, 177, 165, 130])
def test_a_soft_linear_molecule_ends_on_its_line_with_honest_bonds(start):
    field = soft()
    ends = relaxed(field, li2o(start, bond=1.66), 25)
    angles, errors = shapes(ends, "angles")
    assert modes_at(ends) == {4} and angles == pytest.approx(180, abs=1e-9) and not errors.any()
    bonds, errors = shapes(ends, "bonds")
    assert 0.7 < rms((bonds - field.best["bonds"]) / errors) < 1.3
    assert not any(step.unresolved for _, step in ends)


def test_following_the_noise_of_its_bends_would_show(monkeypatch):
    monkeypatch.setattr(relaxation, "_bend_to_undo", lambda *_: None)
    assert 3 in modes_at(relaxed(soft(), li2o(), 10))


def test_a_chain_of_four_ends_on_its_line():
    field, random = replace(field_of("C2H2"), bend=0.01, barrier=0.0), np.random.default_rng(1)
    for _ in range(10):
        start = field.ideal._replace(positions=field.ideal.positions + 0.15 * random.normal(size=(4, 3)))
        internals, step, _ = relax(field, start, 3e-3, random, dft=dft_of(field))
        assert Line.near(step.end(internals)).angle < 1e-5


@pytest.mark.parametrize("fixed", [(0,), (1,), (0, 1), (0, 2)], ids=str)
def test_fixed_atoms_stay_while_the_others_come_into_line(fixed):
    start = li2o(168, bond=1.66)
    ends = relaxed(soft(), start, 5, freedom=Freedom(fixed))
    assert shapes(ends, "angles")[0] == pytest.approx(180, abs=1e-6)
    assert all(
        (step.end(internals).positions == start.positions)[list(fixed)].all() for internals, step in ends
    )


def test_fixed_atoms_that_are_not_in_line_leave_no_line():
    chain = Geometry.of(Atoms("HCCH", [[0, 0, -1.7], [0.05, 0, -0.6], [0, 0, 0.6], [0, 0, 1.7]]))
    assert Line.near(chain, (0, 1)) is not None and Line.near(chain, (0, 1, 2)) is None


@pytest.mark.parametrize("start", [180, 175, 140])
@pytest.mark.parametrize("angle", [170, 155])
def test_a_molecule_that_is_bent_a_little_stays_bent(angle, start):
    ends = relaxed(soft(angle, bend=0.3), li2o(start), 8, target=3e-4)
    angles, errors = shapes(ends, "angles")
    assert not any(step.straightens for _, step in ends) and errors.mean() < 4
    assert (np.abs(angles - angle) < 4 * errors).all() and angles.mean() == pytest.approx(angle, abs=3)


@pytest.mark.parametrize("target", [3e-4, 3e-5])
def test_the_error_bar_of_such_a_bend_is_honest(target):
    angles, errors = shapes(relaxed(soft(170, bend=0.3), li2o(140), 15, target), "angles")
    assert 0.5 < rms((angles - 170) / errors) < 1.5


def test_the_hessian_of_such_a_bend_is_not_carried_far():
    hessian = hessian_of(InternalCoordinates(li2o(160)), soft(170, bend=0.3))
    assert is_reusable(hessian, li2o(160), InternalCoordinates(li2o(160.7))) and not is_reusable(
        hessian, li2o(160), InternalCoordinates(li2o(165))
    )


def test_qmc_keeps_a_bend_that_dft_does_not_have():
    ends = relaxed(soft(150, bend=1.0), li2o(145), 5, target=3e-4, dft=soft(bend=0.4))
    angles, errors = shapes(ends, "angles")
    assert (np.abs(angles - 150) < 4 * errors).all() and errors.max() < 1


def test_a_step_from_a_bend_to_the_line_is_never_the_last():
    field, internals = soft(), InternalCoordinates(start := li2o(174))
    point = relaxation.MeasuredGradient(
        *internals.measured(field.run(start, 3e-3, np.random.default_rng(0)), start)
    )
    step = relaxation.next_step(internals, hessian_of(internals, dft_of(field)), start, point)
    assert step.straightens and step.p_value > 0.01 and not step.is_stationary


def verdict(field, geometry, error, random, dft=None):
    """Return what `VibrationsWorkChain` would do with a structure."""
    internals, dft = InternalCoordinates(geometry), dft or dft_of(field)
    bend = linearity.doubtful_bend(internals, hessian_of(internals, dft, central=True))
    if bend is None or not linearity.is_stable(
        hessian_of(InternalCoordinates(bend.line.straight), dft, central=True)
    ):
        return f"{internals.size} modes"
    if bend.is_within_noise(error):
        return "straightened"
    is_held = bend.is_held(*internals.measured(field.run(geometry, error, random), geometry))
    return f"{internals.size} modes" if is_held else "refused"


@pytest.mark.parametrize("angle", [179.9, 177, 174, 165, 155, 140])
@pytest.mark.parametrize("error", [3e-3, 3e-4, 1e-4, 3e-5, 1e-6])
def test_a_linear_molecule_never_loses_a_mode(angle, error):
    random = np.random.default_rng(0)
    found = {verdict(soft(), li2o(angle), error, random) for _ in range(5)}
    assert found <= {"4 modes", "straightened", "refused"}
    assert error < 3e-3 or "refused" not in found


def test_a_bend_that_the_forces_resolve_is_refused():
    assert verdict(soft(bend=0.16), li2o(160), 1e-3, np.random.default_rng(0)) == "refused"


@pytest.mark.parametrize(("angle", "given"), [(170, 170), (170, 160), (155, 155), (155, 172), (155, 140)])
@pytest.mark.parametrize("error", [3e-3, 1e-5])
def test_a_bent_molecule_keeps_its_three_modes(angle, given, error):
    assert verdict(soft(angle, bend=0.3), li2o(given), error, np.random.default_rng(0)) == "3 modes"


def test_so_does_one_that_only_qmc_has_bent():
    field, random = soft(160, bend=0.3), np.random.default_rng(0)
    assert {verdict(field, field.ideal, 3e-5, random, dft=soft()) for _ in range(10)} == {"3 modes"}


def test_a_straightened_molecule_has_the_wavenumbers_of_the_linear_one():
    field = soft()
    found = spectra(field, 3e-4, 30, linearity.straightened(li2o(168)), dft_of(field))[2]
    assert 0.75 < rms_score([own.wavenumbers for own in found], exact(field)["freq_wavenumber"]) < 1.25
    assert "bent by 12.0 degrees" in results.straightening_note(li2o(168))
