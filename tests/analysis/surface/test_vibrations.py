"""These tests compare wavenumbers from noisy force fields with PySCF's analysis of the exact Hessians."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from pyscf import gto
from pyscf.hessian.thermo import harmonic_analysis

from aiida_vmclagrange.analysis.surface import results, vibrations
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.model.geometry import Geometry
from tests.analysis.surface.fields import field_of, spectrum


def exact(field):
    atoms = field.ideal.to_atoms()
    mole = gto.M(atom=list(zip(atoms.symbols, field.ideal.positions, strict=True)), unit="bohr")
    hessian = field.cartesian_hessian(field.ideal).reshape(len(atoms), 3, -1, 3).swapaxes(1, 2)
    return harmonic_analysis(mole, hessian, mass=atoms.get_masses(), exclude_rot=field.ideal.cell is None)


def spectra(field, error, seeds, geometry=None, dft=None, masses=None, **changes):
    internals, random = InternalCoordinates(geometry or field.ideal), np.random.default_rng(0)
    masses = internals.origin.to_atoms().get_masses() if masses is None else masses
    plan = replace(vibrations.plan_displacements(internals, dft or field.as_dft(), masses, error), **changes)
    return internals, plan, [spectrum(field, internals, plan, masses, error, random) for _ in range(seeds)]


def rms_score(estimates, wanted):
    return np.sqrt(np.mean([((value - wanted) / error) ** 2 for value, error in estimates]))


@pytest.mark.parametrize(
    ("name", "seeds"), [("H2O", 50), ("CO2", 40), ("CH4", 20), ("CH3OH", 12), ("BN", 36)]
)
def test_the_error_bars_are_honest(name, seeds):
    field = field_of(name)
    wanted, found = exact(field)["freq_wavenumber"], spectra(field, 3e-4, seeds)[2]
    assert 0.75 < rms_score([own.wavenumbers for own in found], wanted) < 1.25
    energy = wanted.sum() / 2 / vibrations.HARTREE_IN_WAVENUMBERS
    assert 0.5 < rms_score([own.zero_point_energy for own in found], energy) < 1.6
    constants = [own.force_constants for own in found]
    moved = constants[0].error > 1e-8
    hessian = field.cartesian_hessian(field.ideal)[:, : len(moved)]
    assert (
        0.75 < rms_score([(value[moved], error[moved]) for value, error in constants], hessian[moved]) < 1.25
    )
    assert found[0].wavenumbers.error.max() < 15


def test_the_anharmonicity_of_the_steps_would_show():
    field = field_of("H2O")
    found = spectra(field, 3e-4, 50, anharmonicity=np.zeros((3, 9)))[2]
    assert rms_score([own.wavenumbers for own in found], exact(field)["freq_wavenumber"]) > 1.25


def test_the_modes_are_those_of_the_exact_hessian():
    field = field_of("H2O")
    (found,), wanted = spectra(field, 1e-6, 1)[2], exact(field)["norm_mode"].reshape(3, -1)
    overlaps = (found.modes.reshape(3, -1) * wanted).sum(axis=1) / np.linalg.norm(wanted, axis=1)
    assert np.abs(overlaps) == pytest.approx(1, abs=1e-3)


def test_degenerate_modes_stay_so():
    values, errors = spectra(field_of("CH4"), 3e-4, 1)[2][0].wavenumbers
    assert sorted(np.diff(np.flatnonzero(np.diff(values, prepend=0, append=1e4) > errors.min() / 2))) == [
        1,
        2,
        3,
        3,
    ]


def test_modes_that_only_dft_has_degenerate_are_split():
    field = field_of("NH3")
    lopsided = replace(field, stretch=field.stretch * np.array([1.1, 1, 1]))
    found = spectra(lopsided, 1e-4, 1, dft=field)[2][0].wavenumbers
    wanted = exact(lopsided)["freq_wavenumber"]
    assert (np.abs(found.value - wanted) < 4 * found.error).all() and np.diff(wanted)[-1] > 20 * found.error[
        -1
    ]


def warnings_at(field, geometry, error):
    internals, plan, (found,) = spectra(field, error, 1, geometry)
    centre = field.run(geometry, error, np.random.default_rng(1))
    return " ".join(results.of_vibrations(internals, plan, np.ones(1), centre, found)["warnings"])


def test_warnings():
    water, methanol = field_of("H2O"), field_of("CH3OH")
    assert warnings_at(water, water.ideal, 1e-3) == ""
    stretched = water.ideal._replace(positions=1.02 * water.ideal.positions)
    assert "not at a minimum: it has forces" in warnings_at(water, stretched, 1e-3)
    length = water.ideal.to_atoms().get_distance(0, 1)
    linear = Geometry.of(Atoms("OH2", [[0, 0, 0], [0, 0, length], [0, 0, -length]]))
    assert "at a saddle point, not at a minimum: 2 mode(s) are imaginary" in warnings_at(water, linear, 1e-3)
    assert "to tell 1 soft mode(s) from zero" in warnings_at(methanol, methanol.ideal, 5e-3)
