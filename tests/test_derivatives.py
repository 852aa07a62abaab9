"""Every analytic derivative against finite differences, at fixed electron positions."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from aiida_vmclagrange.engines.vmc import ecp, gaussians
from aiida_vmclagrange.engines.vmc.local import LocalEnergy
from aiida_vmclagrange.engines.vmc.walkers import Walkers
from aiida_vmclagrange.engines.vmc.wavefunction import Wavefunction
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from tests import exact
from tests.plain import PlainWavefunction

GEOMETRY = [[0.1, 0.0, -0.2], [0.9, 0.7, 0.3], [-0.6, 0.8, -0.5]]
SETUPS = {
    "g functions": (["O", "H", "H"], "cc-pvqz", (4,), "medium", "pade", True),
    "open shell, s and p channels": (["Cl", "N", "H"], "cc-pvdz", (7, 5), "small", "exponential", False),
    "no down electron": (["H", "H", "H"], "cc-pvdz", (3, 0), "small", "pade", True),
    "no Jastrow factor": (["C", "H", "H"], "cc-pvtz", (3,), None, None, None),
}


@pytest.fixture(scope="module", params=SETUPS)
def state(request):
    """Random orbitals and parameters, so that no term vanishes by being optimal."""
    symbols, basis, electrons, size, form, four_body = SETUPS[request.param]
    rng = np.random.default_rng(0)
    system = exact.make_system(symbols, GEOMETRY, basis)
    orbitals = Orbitals(system, tuple(rng.normal(size=(system.ao_count, count)) for count in electrons))
    jastrow = size and Jastrow.initial(system.symbols, size, form, four_body)
    if jastrow:
        jastrow = jastrow.with_vector(jastrow.vector() + rng.normal(scale=0.03, size=len(jastrow.vector())))
    wavefunction = Wavefunction(orbitals, jastrow)
    walkers = Walkers(wavefunction, np.random.SeedSequence(0), count=2)
    positions = list(walkers.walk(wavefunction, 3))[-1].positions
    positions[0] = system.positions[0][:, None] + rng.normal(scale=0.25, size=(3, 2))  # inside the core
    grids = ecp.random_grids(wavefunction.potentials, rng, 2)
    local = LocalEnergy(wavefunction, positions, grids)
    return SimpleNamespace(orbitals=orbitals, jastrow=jastrow, positions=positions, grids=grids, local=local)


def energy(state, orbitals=None, positions=None):
    wavefunction = Wavefunction(orbitals or state.orbitals, state.jastrow)
    return LocalEnergy(wavefunction, state.positions if positions is None else positions, state.grids).energy


def log_psi(state, orbitals=None, positions=None, jastrow=None):
    plain = PlainWavefunction(orbitals or state.orbitals, jastrow or state.jastrow)
    positions = state.positions if positions is None else positions
    return np.array([plain.sign_and_log(walker)[1] for walker in positions.transpose(2, 0, 1)])


def with_nuclei_moved(state, shift):
    system = state.orbitals.system
    return replace(state.orbitals, system=replace(system, positions=system.positions + shift))


def check(analytic, function, count=None, step=1e-6):
    """`analytic` is (..., walker); `function` takes a shift of the leading shape."""
    indices = list(np.ndindex(analytic.shape[:-1]))
    for index in indices[:: max(1, len(indices) // (count or len(indices)))]:
        shift = np.zeros(analytic.shape[:-1])
        shift[index] = step
        numeric = (function(shift) - function(-shift)) / (2 * step)
        np.testing.assert_allclose(analytic[index], numeric, rtol=1e-5, atol=1e-6, err_msg=str(index))


def test_gaussians_equal_pyscf_up_to_i_functions():
    system = exact.make_system(["O", "H"], GEOMETRY[:2], "cc-pv6z")
    basis = Wavefunction(Orbitals(system, (np.ones((system.ao_count, 1)),))).determinant.basis
    points = np.random.default_rng(0).normal(size=(9, 3))
    theirs = to_mole(system).eval_gto("GTOval_sph_deriv2", points)[:, :, ao_order(system)]
    expected = np.array([*theirs[:4], theirs[[4, 7, 9]].sum(axis=0)]).transpose(0, 2, 1)
    assert max(shell.momentum for shell in system.shells) == 6
    np.testing.assert_allclose(gaussians.evaluate(basis, points.T[None], 5)[0], expected, atol=1e-10)


def test_local_energy_equals_the_plain_twin(state):
    plain = PlainWavefunction(state.orbitals, state.jastrow)
    expected = [plain.local_energy(state.positions[..., w], state.grids[..., w]) for w in range(2)]
    np.testing.assert_allclose(state.local.energy, expected, atol=2e-4)


def test_by_electrons(state):
    check(
        state.local.log_gradient().electrons, lambda d: log_psi(state, None, state.positions + d[..., None])
    )
    check(
        state.local.energy_gradient().electrons, lambda d: energy(state, None, state.positions + d[..., None])
    )


def test_by_nuclei(state):
    check(state.local.log_gradient().nuclei, lambda d: log_psi(state, with_nuclei_moved(state, d)))
    check(state.local.energy_gradient().nuclei, lambda d: energy(state, with_nuclei_moved(state, d)))


def test_by_orbitals(state):
    def shifted(shift):
        parts = zip(state.orbitals.occupied, state.orbitals.split(shift), strict=True)
        return log_psi(state, replace(state.orbitals, occupied=tuple(c + d for c, d in parts)))

    check(state.local.determinant.log_by_coefficients().transpose(1, 2, 0), shifted, count=60)


def test_by_parameters(state):
    if not state.jastrow:
        pytest.skip("no parameters")
    vector, analytic = state.jastrow.vector(), state.local.log_by_parameters().T

    def shifted(shift):
        return log_psi(
            state, jastrow=state.jastrow.with_vector(vector + np.pad(shift, (0, len(vector) - len(shift))))
        )

    check(analytic[: 1 + len(state.jastrow.exponents)], shifted)
    check(analytic, shifted, count=100)


def test_space_warp(state):
    nuclei = state.orbitals.system.positions

    def dragged(shift, positions=state.positions):
        shares = np.linalg.norm(positions[:, None] - nuclei[:, :, None], axis=2) ** -4.0
        return np.einsum("iaw,ac->icw", shares / shares.sum(axis=1, keepdims=True), shift)

    def log_with_jacobian(shift):
        nudges = 1e-5 * np.eye(3)[:, :, None]
        divergence = sum(
            (dragged(shift, state.positions + nudge) - dragged(shift, state.positions - nudge))[:, axis]
            / 2e-5
            for axis, nudge in enumerate(nudges)
        )
        moved = state.positions + dragged(shift)
        return log_psi(state, with_nuclei_moved(state, shift), moved) + 0.5 * divergence.sum(axis=0)

    by_energy, by_log = state.local.warped_gradients()
    check(by_energy, lambda d: energy(state, with_nuclei_moved(state, d), state.positions + dragged(d)))
    check(by_log, log_with_jacobian)
    np.testing.assert_allclose([by_energy.sum(axis=0), by_log.sum(axis=0)], 0, atol=1e-8)
