"""These tests use a Hessian away from the geometry at which it was computed."""

import numpy as np
import pytest
import scipy.linalg
from ase import units

from aiida_vmclagrange.analysis.surface import nearby_hessian, relaxation
from aiida_vmclagrange.analysis.surface.hessian import hessian_of
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.nearby_hessian import is_reusable, transferred
from aiida_vmclagrange.model.geometry import Freedom, Geometry
from tests.analysis.surface.fields import field_of

METHANOL = field_of("CH3OH")


def methanol(twist=0.0, bend=0.0, stretch=0.0):
    """Return methanol with the hydrogen of its hydroxyl moved by so many degrees and bohr."""
    atoms = METHANOL.ideal.to_atoms()
    atoms.rotate_dihedral(2, 0, 1, 3, twist, indices=[3])
    atoms.set_angle(0, 1, 3, bend, add=True)
    atoms.set_distance(1, 3, stretch * units.Bohr, fix=0, add=True)
    return Geometry.of(atoms)


@pytest.mark.parametrize(
    ("change", "expected"),
    [({"twist": 7}, True), ({"twist": 20}, False), ({"bend": 5}, False), ({"stretch": 0.06}, False)],
    ids=str,
)
def test_it_serves_through_a_short_twist_only(change, expected):
    hessian = hessian_of(InternalCoordinates(METHANOL.ideal), METHANOL)
    assert is_reusable(hessian, METHANOL.ideal, InternalCoordinates(methanol(**change))) == expected


def test_a_crystals_is_renewed_though_its_bonds_have_hardly_changed():
    field = field_of("BN")
    hessian = hessian_of(InternalCoordinates(field.ideal), field)
    for shift, expected in (0.005, True), (0.03, False):
        positions = field.ideal.positions + shift * np.eye(8, 3)
        assert (
            is_reusable(hessian, field.ideal, InternalCoordinates(field.ideal._replace(positions=positions)))
            == expected
        )


def miss_after_a_twist(freedom=None):
    """Return the error in the bonds, in bohr, of a step of 0.1 bohr along the torsion."""
    internals = InternalCoordinates(methanol(twist=7), freedom)
    before = hessian_of(InternalCoordinates(METHANOL.ideal, freedom), METHANOL, central=True)
    exact = (
        internals.directions.T @ hessian_of(internals, METHANOL, central=True).matrix @ internals.directions
    )
    step = 0.1 * np.linalg.eigh(exact)[1][:, 0]
    found = np.linalg.solve(transferred(internals, before, METHANOL.ideal)[1], exact @ step)
    return np.abs(internals.stretches @ (found - step)).max()


@pytest.mark.parametrize("fixed", [(), (0,), (0, 1)], ids=str)
def test_the_torsion_stays_apart_from_the_bonds(fixed):
    assert miss_after_a_twist(Freedom(fixed)) < 3e-4


def test_modes_that_do_not_turn_would_show(monkeypatch):
    monkeypatch.setattr(
        InternalCoordinates,
        "from_gradients_of",
        lambda internals, other: internals.directions.T @ other.directions,
    )
    assert miss_after_a_twist() > 3e-3


def miss_after_a_stretch():
    """Return the largest relative error of a curvature."""
    internals = InternalCoordinates(stretched := methanol(stretch=0.04))
    exact, found = (
        transferred(internals, hessian_of(InternalCoordinates(at), METHANOL, central=True), at)[1]
        for at in (stretched, METHANOL.ideal)
    )
    return np.abs(scipy.linalg.eigvalsh(found, exact) - 1).max()


def test_a_bond_softens_as_it_grows():
    assert miss_after_a_stretch() < 0.03


def test_a_harmonic_bond_would_show(monkeypatch):
    monkeypatch.setattr(nearby_hessian, "MORSE_EXPONENT", 0.0)
    assert miss_after_a_stretch() > 0.12


def test_a_step_leaves_more_in_the_bonds_if_its_hessian_came_from_afar():
    internals = InternalCoordinates(here := methanol(twist=3))
    point = relaxation.MeasuredGradient(
        *internals.measured(METHANOL.run(here, 1e-6, np.random.default_rng(0)), here)
    )
    fresh, carried = (
        relaxation.next_step(internals, hessian_of(InternalCoordinates(at), METHANOL), at, point).systematic
        for at in (here, methanol(twist=10))
    )
    assert np.trace(internals.stretches @ (carried - 1.5 * fresh) @ internals.stretches.T) > 0


@pytest.mark.parametrize(("name", "cell"), [("CH3OH", "fixed"), ("BN", "all"), ("BN", "volume")])
def test_the_gradient_is_carried_along(name, cell):
    field, freedom = field_of(name), Freedom(cell=cell)
    first = InternalCoordinates(field.ideal, freedom)
    internals = InternalCoordinates(
        first.at(0.003 * np.random.default_rng(0).normal(size=first.size)), freedom
    )
    exact = internals.gradient(field(internals.origin), internals.origin)
    found, _ = transferred(internals, hessian_of(first, field, central=True), field.ideal)
    assert np.linalg.norm(found - exact) < 0.03 * np.linalg.norm(exact)


def test_it_is_renewed_when_a_nearly_linear_molecule_bends_in_another_plane(monkeypatch):
    field = field_of("CO2")
    first, second = (field.ideal.positions.copy() for _ in range(2))
    first[0, 0], second[0, 1] = 0.2, 0.2
    before, internals = (
        field.ideal._replace(positions=first),
        InternalCoordinates(field.ideal._replace(positions=second)),
    )
    hessian = hessian_of(InternalCoordinates(before), field)
    assert not is_reusable(hessian, before, internals)
    monkeypatch.setattr(nearby_hessian, "_LEAST_OVERLAP", -1)
    assert is_reusable(hessian, before, internals)
