"""The local values in a cell agree with PySCF's lattice sums, finite differences and equivalent cells."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf.pbc import gto
from scipy.special import eval_legendre

from aiida_vmclagrange.engines.qmc.boundary import images
from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalEnergy
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.amplitude import log_amplitudes
from aiida_vmclagrange.engines.qmc.wavefunction.atomic_orbitals import atomic_orbitals
from aiida_vmclagrange.engines.qmc.wavefunction.features import FeatureEvaluator
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.basis import Ecp, Shell, ecp_curve
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from aiida_vmclagrange.model.lattice import deformation
from aiida_vmclagrange.model.orbitals import OrbitalGradient, Orbitals, System
from tests import exact
from tests.engines.qmc.factors import random_jastrow
from tests.engines.qmc.walking import metropolis_walk

GEOMETRY = [[0.1, 0.0, -0.2], [0.9, 0.7, 0.3], [-0.6, 0.8, -0.5]]
# In bohr. The second is so thin that a core, and a pair of electrons, meet several images.
TRICLINIC = np.array([[0.1, 4.3, 4.4], [4.5, -0.1, 4.2], [4.1, 4.6, 0.3]])
THIN = np.array([[3.1, 0.2, 0.0], [1.1, 6.9, 0.3], [-0.4, 2.0, 9.0]])
SETUPS = {
    "triclinic": (["O", "H", "H"], TRICLINIC, "dzvp-molopt-sr-gth", (4,), "medium", "pade"),
    "thin, open shell, f functions": (["Cl", "H", "H"], THIN, "cc-pvtz", (5, 4), "small", "exponential"),
    "triclinic, shared terms": (["O", "H", "H"], TRICLINIC, "dzvp-molopt-sr-gth", (4,), "medium", "dtn"),
    "thin, open shell, shared terms": (["Cl", "H", "H"], THIN, "cc-pvdz", (5, 4), "small", "dtn"),
    "no Jastrow factor": (["C", "H", "H"], np.diag([5.0, 5.5, 6.0]), "cc-pvdz", (3,), None, None),
}


def random_state(symbols, cell, basis, electrons, size, form, precision=np.float64):
    """Return samples of random orbitals and parameters, so that no term vanishes by being optimal."""
    rng = np.random.default_rng(0)
    system = replace(exact.make_system(symbols, GEOMETRY, basis), cell=cell)
    orbitals = Orbitals(system, tuple(rng.normal(size=(system.ao_count, count)) for count in electrons))
    jastrow = size and random_jastrow(system, size, form, form != "dtn")
    wavefunction = Wavefunction(orbitals, jastrow, precision)
    walk = metropolis_walk(wavefunction, 2 * WIDTH)
    walk.advance(wavefunction, 10)
    positions, rotations, *_ = next(walk.samples(wavefunction, 1))
    positions = by_walker(positions)
    positions[:, 0] = system.positions[0] + rng.normal(scale=0.6, size=(len(positions), 3))  # in the core
    return SimpleNamespace(orbitals=orbitals, jastrow=jastrow, positions=positions, rotations=rotations)


@pytest.fixture(scope="module", params=SETUPS)
def state(request):
    state = random_state(*SETUPS[request.param])
    state.local = local_values(state)
    return state


def local_values(state, system=None, positions=None, precision=np.float64):
    orbitals = replace(state.orbitals, system=system or state.orbitals.system)
    local_energy = LocalEnergy(
        Wavefunction(orbitals, state.jastrow, precision), Derivatives.GEOMETRY | Derivatives.ORBITALS
    )
    positions = state.positions if positions is None else positions
    return local_energy(grouped(positions.astype(precision)), state.rotations.astype(precision))


def log_and_energy(state, system=None, positions=None, occupied=None):
    orbitals = Orbitals(system or state.orbitals.system, occupied or state.orbitals.occupied)
    wavefunction = Wavefunction(orbitals, state.jastrow)
    positions = grouped(state.positions if positions is None else positions)
    energies = LocalEnergy(wavefunction)(positions, state.rotations).energy.ravel()
    return np.column_stack([log_amplitudes(wavefunction, positions), energies])


def along(derivatives, direction):
    """Return the `derivatives` along a `direction`, as (walker, [LOG, ENERGY])."""
    return np.tensordot(by_walker(derivatives), direction, direction.ndim)


def difference(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def direction_like(values):
    return np.random.default_rng(1).normal(size=values.shape)


def test_the_aos_are_pyscfs_lattice_sums(state, monkeypatch):
    monkeypatch.setattr(images, "TOLERANCE", 1e-8)
    system, points = state.orbitals.system, 3 * state.positions[:, 1]
    cell = to_mole(system)
    inside = points @ np.linalg.inv(cell.a) % 1 @ cell.a
    expected = cell.pbc_eval_gto("GTOval_sph", inside)[:, ao_order(system)]
    found = atomic_orbitals(Wavefunction(state.orbitals), points)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize(
    "cell", [TRICLINIC, THIN, np.diag([4.0, 4.0, 12.0])], ids=["triclinic", "thin", "rod"]
)
def test_the_coulomb_sum_is_pyscfs_for_point_charges(cell):
    """One electron is on a bare proton, in an orbital so wide that it has no kinetic energy."""
    shell = Shell(0, (0.004,), (1.0,))
    system = System(("H",), np.array([[0.3, -0.2, 0.1]]), cell, (Ecp(0, (), ()),), (shell,), (0,))
    wavefunction = Wavefunction(Orbitals(system, (np.ones((1, 1)), np.ones((1, 0)))))
    points = np.random.default_rng(0).normal(size=(WIDTH, 1, 3)) * 2
    local_energy = LocalEnergy(wavefunction)
    found = local_energy(grouped(points), np.tile(np.eye(3), (WIDTH, 1, 1))).energy.ravel()

    def protons(*places):
        atoms = [("H", place) for place in places]
        return gto.M(atom=atoms, a=cell, unit="bohr", spin=len(atoms) % 2, precision=1e-12, verbose=0).ewald()

    # Opposite charges have the self-energies of like ones, and the opposite interaction.
    expected = [4 * protons([0, 0, 0]) - protons(system.positions[0], x) for x in points[:, 0]]
    np.testing.assert_allclose(found, expected, atol=2e-6)


def test_an_electron_feels_every_image_of_a_core_that_reaches_it():
    chlorine = replace(exact.make_system(["Cl"], [[0, 0, 0]]), cell=np.diag([2.0, 6.0, 7.0]))
    (core,), rng = chlorine.ecps, np.random.default_rng(0)
    occupied = rng.normal(size=(chlorine.ao_count, 1)), np.zeros((chlorine.ao_count, 0))
    # With a valence of one, a single electron makes it neutral.
    cores = (replace(core, core_electrons=16, channels=channels) for channels in (core.channels, ()))
    full, local = (Wavefunction(Orbitals(replace(chlorine, ecps=(own,)), occupied)) for own in cores)
    points, rotations = rng.normal([1, 0, 0], 0.3, (WIDTH, 3)), np.tile(np.eye(3), (WIDTH, 1, 1))
    energies = [LocalEnergy(own)(grouped(points[:, None]), rotations).energy.ravel() for own in (full, local)]

    def orbital(at):
        return (atomic_orbitals(full, at) @ occupied[0]).ravel()

    grid, by_image = ecp.tabulate(full).grid, []
    for centre in np.outer(range(-3, 4), chlorine.cell[0]):
        r = np.linalg.norm(points - centre, axis=1)
        terms = [
            (2 * n + 1)
            * ecp_curve(channel, r)
            * eval_legendre(n, (points - centre) @ u / r)
            * orbital(centre + np.outer(r, u))
            for n, channel in enumerate(core.channels)
            for u in grid
        ]
        by_image.append(np.sum(terms, axis=0) / len(grid) / orbital(points))
    np.testing.assert_allclose(np.subtract(*energies), np.sum(by_image, axis=0), rtol=1e-4, atol=2e-3)
    assert np.sort(np.abs(by_image), axis=0)[-2].max() > 0.1


def test_the_kinetic_energy_is_that_of_the_amplitude(state, monkeypatch):
    """The other terms are the same with and without the Jastrow factor, once the projectors are gone."""
    if not state.jastrow:
        pytest.skip("no Jastrow factor")
    # A second difference would magnify the steps at which a lattice sum changes its images.
    monkeypatch.setattr(images, "TOLERANCE", 1e-11)
    system = state.orbitals.system
    local = replace(system, ecps=tuple(replace(ecp, channels=()) for ecp in system.ecps))
    potentials = []
    for jastrow in state.jastrow, None:
        wavefunction, step = Wavefunction(replace(state.orbitals, system=local), jastrow), 1e-4
        shifts = step * np.eye(state.positions[0].size).reshape(-1, 1, *state.positions.shape[1:])
        centre = log_amplitudes(wavefunction, grouped(state.positions))
        moved = (state.positions + shift for shift in (*shifts, *-shifts))
        laplacian = sum(np.expm1(log_amplitudes(wavefunction, grouped(own)) - centre) for own in moved)
        energies = LocalEnergy(wavefunction)(grouped(state.positions), state.rotations).energy.ravel()
        potentials.append(energies + laplacian / (2 * step**2))
    np.testing.assert_allclose(*potentials, atol=2e-3)


def test_derivatives_by_electrons(state):
    direction = direction_like(state.positions[0])
    numeric = difference(lambda h: log_and_energy(state, positions=state.positions + h * direction))
    np.testing.assert_allclose(
        along(state.local.electron_gradients, direction), numeric, rtol=1e-5, atol=1e-5
    )


def test_derivatives_by_nuclei(state):
    system = state.orbitals.system
    direction = direction_like(system.positions)
    numeric = difference(
        lambda h: log_and_energy(state, replace(system, positions=system.positions + h * direction))
    )
    np.testing.assert_allclose(along(state.local.nuclear_gradients, direction), numeric, rtol=1e-5, atol=1e-5)


def test_derivatives_by_orbitals(state):
    direction = direction_like(np.hstack(state.orbitals.occupied))

    def shifted(h):
        parts = zip(
            state.orbitals.occupied,
            OrbitalGradient.from_columns(state.orbitals, h * direction).spins,
            strict=True,
        )
        return log_and_energy(state, occupied=tuple(own + part for own, part in parts))

    found = along(state.local.coefficient_gradients, direction)
    np.testing.assert_allclose(found, difference(shifted), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("voigt", np.eye(6), ids=range(6))
def test_derivatives_by_strain(state, voigt):
    def strained(h):
        system, positions = state.orbitals.system, state.positions
        return log_and_energy(state, system.strained(h * voigt), positions @ deformation(h * voigt))

    found, numeric = along(state.local.strain_gradients, voigt), difference(strained)
    np.testing.assert_allclose(found[:, ENERGY], numeric[:, ENERGY], rtol=1e-5, atol=2e-4)
    # That of ln Psi leaves out a constant.
    np.testing.assert_allclose(np.diff(found[:, LOG]), np.diff(numeric[:, LOG]), rtol=1e-5, atol=1e-5)


def test_derivatives_by_parameters(state):
    if not state.jastrow:
        pytest.skip("no parameters")
    wavefunction, positions = Wavefunction(state.orbitals, state.jastrow), grouped(state.positions)
    vector, evaluate = state.jastrow.free_vector(), FeatureEvaluator(wavefunction)
    direction = direction_like(vector)

    def log(h):
        moved = state.jastrow.with_free_vector(vector + h * direction)
        return log_amplitudes(wavefunction.with_jastrow(moved), positions)

    def change(at):
        return evaluate.logs(grouped(at)) @ direction

    np.testing.assert_allclose(np.diff(change(state.positions)), np.diff(difference(log)), atol=1e-5)
    features, shift = evaluate(positions), direction_like(state.positions[0])
    slopes = np.einsum(
        "kmgiw,mgiw,ik->gw", features.slopes, features.factors(*evaluate.layout.unfold(direction)), shift
    )
    np.testing.assert_allclose(
        slopes.ravel(), difference(lambda h: change(state.positions + h * shift)), atol=1e-5
    )
    system, shift, shared = state.orbitals.system, direction_like(wavefunction.nuclei), evaluate.layout.shared

    def moved(h):
        orbitals = replace(state.orbitals, system=replace(system, positions=system.positions + h * shift))
        return FeatureEvaluator(Wavefunction(orbitals, state.jastrow)).logs(positions)[:, :shared]

    np.testing.assert_allclose(along(features.nuclear, shift), difference(moved), atol=1e-5)


def test_the_plane_waves_are_those_of_the_model():
    state = random_state(*SETUPS["thin, open shell, shared terms"])
    without = replace(state.jastrow, shared=state.jastrow.shared.for_boundary(False))
    logs = [
        log_amplitudes(Wavefunction(state.orbitals, own), grouped(state.positions))
        for own in (state.jastrow, without)
    ]
    length, steps = state.orbitals.system.volume ** (1 / 3), np.indices((13, 13, 13)).reshape(3, -1).T - 6
    waves = 2 * np.pi * steps[steps.any(axis=1)] @ np.linalg.inv(THIN).T
    q = np.linalg.norm(waves, axis=1) * length / (2 * np.pi)
    weights = state.jastrow.shared.plane_waves @ [q**-2, q**0, q**2] * np.maximum(1 - (q / 2.3) ** 2, 0) ** 3
    i, j = np.triu_indices(state.positions.shape[1], 1)
    expected = (
        np.cos((state.positions[:, i] - state.positions[:, j]) @ waves.T).sum(axis=1) @ weights / (2 * length)
    )
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(np.subtract(*logs), expected, atol=1e-9)


def assert_same(found, expected, tolerance):
    for name in (
        "energy",
        "electron_gradients",
        "nuclear_gradients",
        "coefficient_gradients",
        "strain_gradients",
    ):
        ours, theirs = (by_walker(getattr(own, name)).reshape(2 * WIDTH, -1) for own in (found, expected))
        errors = np.abs(ours - theirs).max(axis=1) / np.abs(theirs).max(axis=1)
        assert np.median(errors) < tolerance and errors.max() < 100 * tolerance, name


def test_other_lattice_vectors_and_other_images_change_nothing(state):
    system, rng = state.orbitals.system, np.random.default_rng(0)
    other = replace(
        system,
        cell=np.array([[0, 1, 0], [1, 3, 0], [2, -1, 1]]) @ system.cell,
        positions=system.positions + rng.integers(-3, 4, (3, 3)) @ system.cell,
    )
    positions = state.positions + rng.integers(-3, 4, state.positions.shape) @ system.cell
    assert_same(local_values(state, other, positions), state.local, 1e-9)


def test_single_precision_gives_the_same(state):
    assert_same(local_values(state, precision=np.float32), state.local, 1e-4)


def test_more_images_change_little(state, monkeypatch):
    monkeypatch.setattr(images, "TOLERANCE", 1e-9)
    assert_same(local_values(state), state.local, 1e-4)


def test_a_molecule_in_a_growing_box_tends_to_the_free_one():
    """What is left falls as 1/V: each sample's dipole among its images, and the Jastrow functions' means."""
    state = random_state(["O", "H", "H"], None, "cc-pvdz", (4,), "small", "pade")
    free = local_values(state)
    boxes = [local_values(state, replace(state.orbitals.system, cell=a * np.eye(3))) for a in (80.0, 160.0)]
    for name in "energy", "nuclear_gradients":
        near, far = (np.abs(getattr(box, name) - getattr(free, name)).mean() for box in boxes)
        assert far < near / 6 and near < 0.01 * np.abs(getattr(free, name)).mean()


def test_a_charged_cell_is_refused():
    with pytest.raises(InputError, match=r"charge of \+2"):
        random_state(["O", "H", "H"], TRICLINIC, "cc-pvdz", (3,), None, None)
