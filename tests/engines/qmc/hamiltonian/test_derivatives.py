"""Every analytic derivative agrees with finite differences, at fixed positions of the electrons."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from aiida_vmclagrange.engines.qmc.accumulators.jastrow_gradient import JastrowGradientSums
from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.estimators import space_warp
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalEnergy
from aiida_vmclagrange.engines.qmc.optimization.mixed_derivatives import warped_along, warped_log_derivatives
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.atomic_orbitals import atomic_orbitals
from aiida_vmclagrange.engines.qmc.wavefunction.features import FeatureEvaluator
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction, safe_precision
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from aiida_vmclagrange.model.orbitals import OrbitalGradient, Orbitals
from aiida_vmclagrange.model.parameters import ScfParameters
from tests import exact
from tests.engines.qmc.factors import random_jastrow
from tests.engines.qmc.plain import PlainWavefunction
from tests.engines.qmc.walking import metropolis_walk

GEOMETRY = [[0.1, 0.0, -0.2], [0.9, 0.7, 0.3], [-0.6, 0.8, -0.5]]
# Walkers from two groups, so that anything left over from the first would show.
CHECKED = [3, 2 * WIDTH - 1]
SETUPS = {
    "g functions": (["O", "H", "H"], "cc-pvqz", (4,), "medium", "pade", True),
    "open shell, s and p channels": (["Cl", "N", "H"], "cc-pvdz", (7, 5), "small", "exponential", False),
    "shared terms": (["O", "H", "H"], "cc-pvdz", (4,), "medium", "dtn", False),
    "open shell, shared and atomic terms": (["Cl", "N", "H"], "cc-pvdz", (7, 5), "small", "dtn", True),
    "i functions": (["O", "H", "H"], "cc-pv6z", (2,), None, None, None),
    "one electron": (["Li", "H", "H"], "cc-pvdz", (1, 0), "small", "dtn", True),
    "no down electron": (["H", "H", "H"], "cc-pvdz", (3, 0), "small", "pade", True),
    "no Jastrow factor": (["C", "H", "H"], "cc-pvtz", (3,), None, None, None),
}


@pytest.fixture(scope="module", params=SETUPS)
def state(request):
    """Return samples of random orbitals and parameters, so that no term vanishes by being optimal."""
    symbols, basis, electrons, size, form, four_body = SETUPS[request.param]
    rng = np.random.default_rng(0)
    system = exact.make_system(symbols, GEOMETRY, basis)
    orbitals = Orbitals(system, tuple(rng.normal(size=(system.ao_count, count)) for count in electrons))
    jastrow = size and random_jastrow(system, size, form, four_body)
    wavefunction = Wavefunction(orbitals, jastrow)
    walk = metropolis_walk(wavefunction, 2 * WIDTH)
    walk.advance(wavefunction, 10)
    positions, rotations, *_ = next(walk.samples(wavefunction, 1))
    positions = by_walker(positions)
    positions[CHECKED, 0] = system.positions[0] + rng.normal(scale=0.25, size=(2, 3))  # inside the core
    local = LocalEnergy(wavefunction, ~Derivatives.NONE)(grouped(positions), rotations)
    return SimpleNamespace(
        orbitals=orbitals, jastrow=jastrow, positions=positions, rotations=rotations, local=local
    )


def energy(state, orbitals=None, positions=None):
    local_energy = LocalEnergy(Wavefunction(orbitals or state.orbitals, state.jastrow))
    return local_energy(
        grouped(state.positions if positions is None else positions), state.rotations
    ).energy.ravel()[CHECKED]


def log_psi(state, orbitals=None, positions=None, jastrow=None):
    plain = PlainWavefunction(orbitals or state.orbitals, jastrow or state.jastrow)
    positions = state.positions if positions is None else positions
    return np.array([plain.sign_and_log(walker)[1] for walker in positions[CHECKED]])


def with_nuclei_moved(state, shift):
    system = state.orbitals.system
    return replace(state.orbitals, system=replace(system, positions=system.positions + shift))


def check(analytic, function, count=None, step=1e-6):
    """Compare `analytic` (walker, ...) with differences of a `function` of a shift of the trailing shape."""
    indices = list(np.ndindex(analytic.shape[1:]))
    for index in indices[:: max(1, len(indices) // (count or len(indices)))]:
        shift = np.zeros(analytic.shape[1:])
        shift[index] = step
        numeric = (function(shift) - function(-shift)) / (2 * step)
        np.testing.assert_allclose(
            analytic[CHECKED, *index], numeric, rtol=1e-5, atol=1e-6, err_msg=str(index)
        )


def log_and_energy(derivatives):
    return by_walker(derivatives[:, LOG]), by_walker(derivatives[:, ENERGY])


def test_gaussians_equal_pyscf_up_to_i_functions():
    system = exact.make_system(["O", "H"], GEOMETRY[:2], "cc-pv6z")
    wavefunction = Wavefunction(Orbitals(system, (np.ones((system.ao_count, 1)),)))
    points = np.random.default_rng(0).normal(size=(WIDTH, 3))
    expected = to_mole(system).eval_gto("GTOval_sph", points)[:, ao_order(system)]
    assert max(shell.momentum for shell in system.shells) == 6
    np.testing.assert_allclose(atomic_orbitals(wavefunction, points), expected, atol=1e-12)


def test_local_energy_equals_the_plain_twin(state):
    plain, grid = (
        PlainWavefunction(state.orbitals, state.jastrow),
        ecp.tabulate(Wavefunction(state.orbitals)).grid,
    )
    expected = [plain.local_energy(state.positions[w], grid @ state.rotations[w].T) for w in CHECKED]
    np.testing.assert_allclose(state.local.energy.ravel()[CHECKED], expected, atol=2e-4)
    np.testing.assert_allclose(energy(state), expected, atol=2e-4)


def test_a_walker_does_not_feel_its_neighbours(state):
    local_energy = LocalEnergy(Wavefunction(state.orbitals, state.jastrow), ~Derivatives.NONE)
    order = np.random.default_rng(0).permutation(len(state.positions))
    shuffled = local_energy(grouped(state.positions[order]), state.rotations[order])
    for ours, theirs in zip(state.local[:5], shuffled[:5], strict=True):
        np.testing.assert_allclose(by_walker(ours)[order], by_walker(theirs), rtol=1e-9, atol=1e-9)


def test_derivatives_by_electrons(state):
    log_derivative, energy_derivative = log_and_energy(state.local.electron_gradients)
    check(log_derivative, lambda d: log_psi(state, None, state.positions + d))
    check(energy_derivative, lambda d: energy(state, None, state.positions + d))


def test_derivatives_by_nuclei(state):
    log_derivative, energy_derivative = log_and_energy(state.local.nuclear_gradients)
    check(log_derivative, lambda d: log_psi(state, with_nuclei_moved(state, d)))
    check(energy_derivative, lambda d: energy(state, with_nuclei_moved(state, d)))


def test_derivatives_by_orbitals(state):
    def shifted(shift):
        parts = zip(
            state.orbitals.occupied, OrbitalGradient.from_columns(state.orbitals, shift).spins, strict=True
        )
        return replace(state.orbitals, occupied=tuple(c + d for c, d in parts))

    log_derivative, energy_derivative = log_and_energy(state.local.coefficient_gradients)
    check(log_derivative, lambda d: log_psi(state, shifted(d)), count=60)
    check(energy_derivative, lambda d: energy(state, shifted(d)), count=60)


def log_derivatives(wavefunction, positions):
    return FeatureEvaluator(wavefunction).logs(grouped(positions))


def test_derivatives_by_parameters(state):
    if not state.jastrow:
        pytest.skip("no parameters")
    vector, wavefunction = state.jastrow.free_vector(), Wavefunction(state.orbitals, state.jastrow)
    evaluate = FeatureEvaluator(wavefunction)
    features = evaluate(grouped(state.positions))
    analytic = features.logs

    def shifted(shift):
        moved = vector + np.pad(shift, (0, len(vector) - len(shift)))
        return log_psi(state, jastrow=state.jastrow.with_free_vector(moved))

    check(analytic[:, : evaluate.layout.shared], shifted)
    check(analytic, shifted, count=100)

    # The gradient has a kernel of its own.
    count = len(state.positions)
    sums = JastrowGradientSums(
        SimpleNamespace(walkers=SimpleNamespace(count=count), energy=0.0), wavefunction
    )
    sums.add(SimpleNamespace(weights=np.ones((1, count)), positions=grouped(state.positions)), state.local)
    np.testing.assert_allclose(
        sums.sums()["deviation_log"], state.local.energy.reshape(-1, 1) * analytic, atol=1e-8
    )

    change = np.random.default_rng(0).normal(size=len(vector))
    slopes = np.einsum("kmgiw,mgiw->gikw", features.slopes, features.factors(*evaluate.layout.unfold(change)))
    check(
        by_walker(slopes),
        lambda d: log_derivatives(wavefunction, state.positions + d)[CHECKED] @ change,
    )


def test_local_energy_by_one_body_terms(state):
    if not state.jastrow or state.jastrow.is_transferable:
        pytest.skip("no atomic terms")

    def shifted(shift):
        moved = replace(state.jastrow, one_body=state.jastrow.one_body + shift)
        return energy(SimpleNamespace(**vars(state) | {"jastrow": moved}))

    check(by_walker(state.local.one_body_gradients)[:, : len(state.jastrow.one_body)], shifted, count=10)


def test_determinant_locality_takes_the_nonlocal_part_and_its_derivatives_from_the_bare_determinant(state):
    def nonlocal_part(jastrow, **locality):
        system = state.orbitals.system
        local_only = replace(system, ecps=tuple(replace(own, channels=()) for own in system.ecps))
        whole, rest = (
            LocalEnergy(
                Wavefunction(orbitals, jastrow, **locality), Derivatives.GEOMETRY | Derivatives.ORBITALS
            )(grouped(state.positions), state.rotations)
            for orbitals in (state.orbitals, replace(state.orbitals, system=local_only))
        )
        return [ours - theirs for ours, theirs in zip(whole[:4], rest[:4], strict=True)]

    for found, bare in zip(
        nonlocal_part(state.jastrow, determinant_locality=True), nonlocal_part(None), strict=True
    ):
        np.testing.assert_allclose(found, bare, atol=1e-7)


def test_single_precision_gives_the_same(state):
    single = Wavefunction(state.orbitals, state.jastrow, np.float32)
    found = LocalEnergy(single, Derivatives.GEOMETRY | Derivatives.ORBITALS)(
        grouped(state.positions.astype(np.float32)), state.rotations.astype(np.float32)
    )
    for ours, theirs in zip(found[:4], state.local[:4], strict=True):
        assert ours.dtype == np.float32
        ours, theirs = (by_walker(values).reshape(len(state.positions), -1) for values in (ours, theirs))
        errors = np.abs(ours - theirs).max(axis=1) / np.abs(theirs).max(axis=1)
        assert np.median(errors) < 1e-4 and errors.max() < 1e-2


def test_orbitals_that_cancel_and_far_atoms_get_double_precision():
    water = exact.case_orbitals("water-lda-cc-pvtz")
    far = replace(water, system=replace(water.system, positions=water.system.positions + 1000))
    cancelling = exact.solve(
        exact.make_system(["H"] * 2, [[0, 0, 0], [0.02, 0, 0]]), ScfParameters("hf", spin=2)
    )
    assert [safe_precision(orbitals) for orbitals in (water, far, cancelling)] == [
        np.float32,
        *[np.float64] * 2,
    ]


def test_space_warp(state):
    nuclei = state.orbitals.system.positions

    def warped(shift, positions=state.positions):
        shares = np.linalg.norm(positions[:, :, None] - nuclei, axis=3) ** -4.0
        return shares / shares.sum(axis=2, keepdims=True) @ shift

    def log_with_jacobian(shift):
        divergence = sum(
            (warped(shift, state.positions + nudge) - warped(shift, state.positions - nudge))[..., axis]
            / 2e-5
            for axis, nudge in enumerate(1e-5 * np.eye(3))
        )
        moved = state.positions + warped(shift)
        return log_psi(state, with_nuclei_moved(state, shift), moved) + 0.5 * divergence[CHECKED].sum(axis=1)

    log_derivative, energy_derivative = log_and_energy(
        state.local.nuclear_gradients
        + space_warp.derivatives(
            Wavefunction(state.orbitals), grouped(state.positions), state.local.electron_gradients
        )
    )
    check(
        energy_derivative, lambda d: energy(state, with_nuclei_moved(state, d), state.positions + warped(d))
    )
    check(log_derivative, log_with_jacobian)
    np.testing.assert_allclose([energy_derivative.sum(axis=1), log_derivative.sum(axis=1)], 0, atol=1e-8)


def test_parameters_under_the_space_warp(state):
    if not state.jastrow:
        pytest.skip("no parameters")
    system = state.orbitals.system
    shares = np.linalg.norm(state.positions[:, :, None] - system.positions, axis=3) ** -4.0
    shares /= shares.sum(axis=2, keepdims=True)

    def moved(shift):
        warped = Wavefunction(with_nuclei_moved(state, shift), state.jastrow)
        return log_derivatives(warped, state.positions + shares @ shift)[CHECKED] @ change

    change = np.random.default_rng(0).normal(size=len(state.jastrow.free_vector()))
    wavefunction, positions = Wavefunction(state.orbitals, state.jastrow), grouped(state.positions)
    evaluate = FeatureEvaluator(wavefunction)
    features, layout = evaluate(positions), evaluate.layout
    analytic = [
        layout.fold(*warped_log_derivatives(wavefunction, positions, features, grouped(only))) @ change
        for only in np.eye(len(state.positions))
    ]
    check(np.array(analytic), moved)
    along = warped_along(wavefunction, positions, features, layout.unfold(change))
    np.testing.assert_allclose(along.T.reshape(np.shape(analytic)), analytic, atol=1e-9)
