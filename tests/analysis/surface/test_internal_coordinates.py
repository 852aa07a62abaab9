"""These tests check the internal coordinates, along which bonds and angles change linearly."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from aiida_vmclagrange.analysis.surface import bonds, internal_coordinates
from aiida_vmclagrange.analysis.surface.hessian import hessian_of
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.geometry import Freedom, Geometry
from tests.analysis.surface.fields import field_of


@pytest.mark.parametrize(
    ("name", "freedom", "size"),
    [
        ("H2O", Freedom(), 3),
        ("CO2", Freedom(), 4),
        ("H2O", Freedom((0,)), 3),
        ("H2O", Freedom((1, 2)), 2),
        ("CH3OH", Freedom((0, 1, 2)), 9),
        ("BN", Freedom(), 21),
        ("BN", Freedom((0, 1), "volume"), 19),
        ("BN", Freedom(cell="all", pressure=1e-3), 27),
    ],
)
def test_the_gradient_is_the_slope_of_the_enthalpy_far_from_the_origin(name, freedom, size):
    field = field_of(name)
    own = InternalCoordinates(field.ideal, freedom)
    assert own.size == size
    place = 0.3 * np.random.default_rng(0).normal(size=size) / size**0.5

    def enthalpy(coordinates):
        at = own.at(coordinates)
        return field.energy(at) + (0.0 if at.cell is None else freedom.pressure * at.volume)

    slopes = [(enthalpy(place + step) - enthalpy(place - step)) / 2e-4 for step in 1e-4 * np.eye(size)]
    there = own.at(place)
    assert own.gradient(field(there), there) == pytest.approx(slopes, abs=1e-6)
    assert own.coordinates_of(there) == pytest.approx(place, abs=1e-9)
    held = list(freedom.fixed)
    before, after = (at.to_atoms().get_scaled_positions(wrap=False)[held] for at in (field.ideal, there))
    assert after == pytest.approx(before, abs=1e-12)


def softest_of_dft_at_the_other_minimum():
    field = field_of("CH3OH")
    own = InternalCoordinates(field.ideal)
    found = np.linalg.eigvalsh(own.directions.T @ hessian_of(own, field.as_dft()).matrix @ own.directions)[0]
    return found / np.linalg.eigvalsh(field.cartesian_hessian(field.ideal))[6]


def test_a_torsion_keeps_its_curvature_where_the_bonds_are_compressed():
    assert softest_of_dft_at_the_other_minimum() == pytest.approx(1.2, abs=0.15)


def test_straight_coordinates_would_show(monkeypatch):
    monkeypatch.setattr(internal_coordinates, "_CARTESIAN_WEIGHT", 1e9)
    assert softest_of_dft_at_the_other_minimum() < 0


def test_the_pressure_moves_the_volume_as_the_stress_does():
    field = field_of("BN")
    own = InternalCoordinates(field.ideal, Freedom(cell="volume"))
    whole = field.run(field.ideal, 1e-3, np.random.default_rng(0))
    stress = whole.stress["unbiased"]
    pressure = Estimate(-stress.value[:3].mean(), np.linalg.norm(stress.error[:3]) / 3)
    alone = replace(whole, stress={}, stress_covariance=None, pressure={"unbiased": pressure})
    for found, wanted in zip(own.measured(alone, field.ideal), own.measured(whole, field.ideal), strict=True):
        assert found == pytest.approx(wanted, abs=1e-12)


def test_equal_bonds_at_the_limit_of_their_length_count_alike():
    cell = bulk("LiH", "rocksalt", 4.08)
    counts = [len(bonds.Bonds.of(Geometry.of(cell.repeat(size))).first) / size**3 for size in (1, 2, 3)]
    assert counts == [12, 12, 12]


@pytest.mark.parametrize(
    ("symbols", "start", "now", "apart"),
    [("H2", 0.74, 1.1, False), ("H2", 0.9, 2.0, True), ("He2", 1.5, 2.9, False), ("He2", 1.5, 3.3, True)],
)
def test_what_counts_as_falling_apart(symbols, start, now, apart):
    first, second = (Geometry.of(Atoms(symbols, [[0, 0, 0], [0, 0, length]])) for length in (start, now))
    assert bonds.fallen_apart(first, second) == [[0], [1]] * apart
