"""These tests relax on force fields with noise, whose minimum is known."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from scipy.optimize import brentq

from aiida_vmclagrange.analysis.surface import relaxation
from aiida_vmclagrange.analysis.surface.bonds import BondsAndAngles
from aiida_vmclagrange.analysis.surface.hessian import hessian_of
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.significance import p_value_of
from aiida_vmclagrange.model.geometry import Freedom, Geometry
from tests.analysis.surface.fields import field_of, relax


def disturbed(geometry, random):
    return geometry._replace(
        positions=1.04 * geometry.positions + 0.05 * random.normal(size=geometry.positions.shape)
    )


def scores(field, internals, step):
    """Return the bonds and angles less the exact ones, in error bars. Linear angles must be exact."""
    exact, found = (
        BondsAndAngles(field.ideal).measured(field.ideal),
        relaxation.estimated_geometry(internals, step)[1],
    )
    if step.straightens:
        assert found.pop("angles").value == pytest.approx(exact["angles"])
    names = [name for name in ("bonds", "angles") if name in found]
    return np.concatenate([(found[name].value - exact[name]) / found[name].error for name in names])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("name", "seeds"), [("H2O", 60), ("NH3", 30), ("CO2", 40), ("CH3OH", 20)])
def test_the_error_bars_are_honest_and_the_cost_is_little_more_than_one_run(name, seeds):
    field, random = field_of(name), np.random.default_rng(0)
    ends = [relax(field, disturbed(field.ideal, random), 1e-3, random) for _ in range(seeds)]
    assert 0.75 < rms([scores(field, internals, step) for internals, step, _ in ends]) < 1.3
    assert np.mean([np.sum((1e-3 / np.array(errors)) ** 2) for *_, errors in ends]) < 1.6


def one_step(field, start, error, random, dft=None):
    internals = InternalCoordinates(start)
    point = relaxation.MeasuredGradient(*internals.measured(field.run(start, error, random), start))
    return internals, relaxation.next_step(
        internals, hessian_of(internals, dft or field.as_dft()), start, point
    )


def scores_of_long_last_steps(**changes):
    field, random, found = field_of("H2O"), np.random.default_rng(0), []
    for _ in range(30):
        internals, step = one_step(
            field, InternalCoordinates(field.ideal).at(0.01 * random.normal(size=3)), 1e-5, random
        )
        found.append(scores(field, internals, step._replace(**changes)))
    return rms(found)


def test_the_error_bars_hold_what_the_last_step_leaves():
    assert 0.3 < scores_of_long_last_steps() < 1.3


def test_noise_alone_in_the_error_bars_would_show():
    assert scores_of_long_last_steps(systematic=0.0) > 5


def score_after_closing_an_angle():
    """Relax with a DFT bend that is a fifth too soft, as water's is beside its bare determinant."""
    field = field_of("H2O")
    atoms, dft = field.ideal.to_atoms(), replace(field, bend=0.8 * field.bend)
    atoms.set_angle(1, 0, 2, 1.0, add=True)
    return abs(scores(field, *one_step(field, Geometry.of(atoms), 1e-6, np.random.default_rng(0), dft))[-1])


def test_the_error_bar_of_an_angle_holds_dfts_softer_bend():
    assert 0.5 < score_after_closing_an_angle() < 1.5


def test_a_bend_that_is_trusted_like_a_bond_would_show(monkeypatch):
    monkeypatch.setattr(relaxation, "_BEND_ERROR", 0.0)
    assert score_after_closing_an_angle() > 2


def throw_of_a_coarse_step():
    """Return how far the atoms of a crystal, which start on their sites, are moved off them."""
    field, random = field_of("BN"), np.random.default_rng(0)
    internals = InternalCoordinates(field.ideal)
    hessian, reaches = hessian_of(internals, field.as_dft()), []
    for _ in range(10):
        point = relaxation.MeasuredGradient(
            *internals.measured(field.run(field.ideal, 0.02, random), field.ideal)
        )
        step = relaxation.next_step(internals, hessian, field.ideal, point, may_end=False)
        reaches.append(internals.largest_move(step.coordinates))
    return np.mean(reaches)


def test_coarse_forces_do_not_throw_a_crystals_atoms_about():
    assert throw_of_a_coarse_step() < 0.08


def test_following_their_noise_would_show(monkeypatch):
    monkeypatch.setattr(relaxation, "_MAX_SCATTER", np.inf)
    assert throw_of_a_coarse_step() > 0.12


def test_a_soft_torsion_comes_down_from_its_barrier():
    field, random = field_of("CH3OH"), np.random.default_rng(0)
    eclipsed = field.ideal.to_atoms()
    eclipsed.rotate_dihedral(2, 0, 1, 3, 60, indices=[3])
    assert one_step(field, Geometry.of(eclipsed), 1e-3, random)[1].leaves_saddle
    internals, step, _ = relax(field, Geometry.of(eclipsed), 1e-4, random)
    assert internals.at(step.coordinates).to_atoms().get_dihedral(2, 0, 1, 3) % 120 == pytest.approx(
        60, abs=4
    )
    assert not step.unresolved and not step.leaves_saddle


def test_a_mode_that_the_noise_cannot_place_is_counted_and_stays_near_dfts_minimum():
    field, random = field_of("CH3OH"), np.random.default_rng(0)
    for _ in range(5):
        internals, step = one_step(field, field.ideal, 1e-2, random)
        assert step.unresolved
        assert internals.at(step.coordinates).to_atoms().get_dihedral(2, 0, 1, 3) == pytest.approx(
            180, abs=20
        )


LINEAR_WATER = Geometry.of(Atoms("OH2", [[0, 0, 0], [0, 0, 0.97], [0, 0, -0.97]]))


def test_linear_water_is_led_off_its_saddle():
    field, random = field_of("H2O"), np.random.default_rng(0)
    assert one_step(field, LINEAR_WATER, 1e-3, random)[1].leaves_saddle
    assert np.abs(scores(field, *relax(field, LINEAR_WATER, 1e-3, random)[:2])).max() < 4


def test_the_noise_at_a_linear_structure_does_not_hide_the_forces_after_it():
    field, random = field_of("H2O"), np.random.default_rng(0)
    internals, step = one_step(field, LINEAR_WATER, 3e-3, random)
    internals = InternalCoordinates(bent := internals.at(step.coordinates))
    point = relaxation.MeasuredGradient(*internals.measured(field.run(bent, 3e-3, random), bent))
    hessian, earlier = hessian_of(internals, field.as_dft()), field.run(LINEAR_WATER, 3e-3, random)
    placing = relaxation.PreviousStep.of(internals, earlier, LINEAR_WATER)
    assert relaxation.next_step(internals, hessian, bent, point, placing).p_value < 1e-10
    carried_over = placing._replace(covariance=internals.measured(earlier, LINEAR_WATER)[1])
    assert relaxation.next_step(internals, hessian, bent, point, carried_over).p_value > 0.01


def test_a_hessian_that_is_far_too_soft_does_not_make_it_swing():
    field, random = field_of("H2"), np.random.default_rng(0)
    start = field.ideal._replace(positions=1.02 * field.ideal.positions)
    internals, step, errors = relax(
        field, start, 1e-5, random, dft=replace(field, stretch=0.4 * field.stretch)
    )
    assert abs(scores(field, internals, step)[0]) < 4 and len(errors) < 12


@pytest.mark.parametrize("cell", ["all", "volume"])
def test_a_cell_under_pressure_has_the_volume_of_least_enthalpy(cell):
    field, random, pressure = field_of("BN"), np.random.default_rng(0), 2e-3

    def excess(scale):
        there = field.ideal._replace(positions=scale * field.ideal.positions, cell=scale * field.ideal.cell)
        return field(there)[-6] / there.volume + pressure

    scale = brentq(excess, 0.9, 1.0)
    internals, step, _ = relax(field, field.ideal, 1e-3, random, Freedom(cell=cell, pressure=pressure))
    value, error = relaxation.estimated_geometry(internals, step)[1]["volume"]
    assert abs(value - scale**3 * field.ideal.volume) < 4 * error < 0.1 * (1 - scale**3) * field.ideal.volume


def test_fixed_atoms_stay_and_the_rest_relaxes():
    field, random = field_of("H2O"), np.random.default_rng(0)
    start = disturbed(field.ideal, random)
    internals, step, _ = relax(field, start, 1e-5, random, Freedom((1, 2)))
    positions = relaxation.estimated_geometry(internals, step)[1]["positions"]
    assert (positions.value[1:] == start.positions[1:]).all() and not positions.error[1:].any()
    forces = field(start._replace(positions=positions.value)).reshape(3, 3)
    assert np.abs(forces[0]).max() < 5e-5 < 1e-3 < np.abs(forces[1]).max()


def test_the_test_is_calibrated_for_correlated_components():
    random = np.random.default_rng(0)
    mixing = random.normal(size=(12, 4)) + 0.3 * np.eye(12, 4)
    chances = np.array([p_value_of(mixing @ random.normal(size=4), mixing @ mixing.T) for _ in range(4000)])
    assert np.mean(chances < 0.05) == pytest.approx(0.05, abs=0.015)
