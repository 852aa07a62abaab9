"""DMC gives the energies and forces that are known: H2 has no nodes, and atoms have published energies."""

import pickle

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.engines.pyscf.response.z_vector import respond
from aiida_vmclagrange.engines.qmc.boundary.gradients import LOG
from aiida_vmclagrange.engines.qmc.diffuse import diffuse
from aiida_vmclagrange.engines.qmc.estimators.dmc import DmcEstimator
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy
from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.runs.time_blocks import TimeBlocks
from aiida_vmclagrange.engines.qmc.sampling import population
from aiida_vmclagrange.engines.qmc.sampling.diffusion import Diffusion, TimeScales
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.sampling.propagator import Projection
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import (
    DmcParameters,
    OptimizeParameters,
    ResponseParameters,
    ScfParameters,
)
from tests import exact
from tests.engines.qmc.walking import metropolis_walk

LDA = ScfParameters()
H2, CUSP = "h2-lda-cc-pvdz", Jastrow.initial(("H", "H"), "small", "pade", True)


def dmc(orbitals, jastrow, scf=LDA, **settings):
    blocks = diffuse(orbitals, jastrow, DmcParameters(**{"seed": 1} | settings), 1)
    return assemble((), blocks, respond(orbitals, blocks.gradients("orbitals"), scf, ResponseParameters()))


def optimised(orbitals, size):
    settings = OptimizeParameters(size=size, form="dtn", force_error=1e-3, seed=1)
    return optimize(orbitals, settings.cusp_only(orbitals.system.symbols), settings, 1).jastrow


def along_bond(result, part="unbiased"):
    return np.array(result.forces[part])[:, 1, 0]


@pytest.fixture(scope="module")
def h2():
    orbitals = exact.case_orbitals(H2)
    return orbitals, optimised(orbitals, "small")


def test_h2_has_the_energy_and_the_force_of_full_ci(h2):
    """VMC misses the energy by 1.3e-3. With no nodes to move, the orbitals have nothing to correct."""
    result = dmc(*h2, time_step=0.02, samples=10_000_000)
    for (value, error), known in (
        (result.energy, exact.H2_FULL_CI["energy"]),
        (along_bond(result), exact.H2_FULL_CI["force"]),
        (along_bond(result, "correction"), 0.0),
    ):
        assert abs(value - known) < 4 * error < 1e-3


def test_dropping_the_history_would_show(h2):
    """On the same walk with Reynolds' estimator, the orbitals of H2 seem to matter."""
    value, error = along_bond(
        dmc(*h2, time_step=0.02, samples=10_000_000, estimator="reynolds"), "correction"
    )
    assert abs(value) > 4 * error


def test_extrapolation_follows_the_line_through_two_time_steps(monkeypatch):
    """The time steps are so long that the energies and the forces differ by many error bars."""
    monkeypatch.setattr(population, "_MOST_BEYOND_CUT", 1.0)

    def walked(time_step, **more):
        result = dmc(exact.case_orbitals(H2), CUSP, time_step=time_step, samples=750_000, **more)
        return np.transpose([result.energy, along_bond(result)])

    (short, short_error), (long, long_error) = walked(1.0), walked(2.0)
    found, error = walked(1.0, extrapolate=True, seed=2)
    bar = np.linalg.norm([error, 2 * short_error, long_error], axis=0)
    assert (np.abs(found - (2 * short - long)) < 4 * bar).all()
    assert (np.abs(found - short) > 4 * bar).all()


def test_the_carbon_atom_has_its_published_energy():
    """Annaberdiyev et al., J. Chem. Theory Comput. 16, 1482 (2020) used Hartree-Fock nodes and T-moves."""
    scf = ScfParameters(xc="hf", spin=2)
    orbitals = exact.solve(exact.make_system(["C"], [[0, 0, 0]], "cc-pvtz"), scf)
    jastrow = optimised(orbitals, "medium")
    energy = dmc(orbitals, jastrow, scf, samples=2_000_000).energy
    assert abs(energy.value + 5.4052) < 1.5e-3 + 3 * energy.error < abs(jastrow.trace["energy"][-1] + 5.4052)


def test_the_norm_of_psi_does_not_enter_a_derivative():
    """A constant added to d ln Psi/dx must stay a constant where the nodes are damped."""
    wavefunction = Wavefunction(exact.case_orbitals("nh2-lda-cc-pvdz"))
    samples = next(metropolis_walk(wavefunction, 64).samples(wavefunction, 16))
    samples = samples._replace(projection=Projection(np.ones_like(samples.weights), None))
    estimator = DmcEstimator(wavefunction, forward_walking=True)

    def logs(constant):
        local = LocalEnergy(wavefunction, estimator.needs)(samples.positions, samples.rotations)
        local.coefficient_gradients[:, LOG] += constant
        damped = estimator(samples, local, -11.0)[0]["orbitals"][:, LOG]
        assert np.abs(damped - local.coefficient_gradients[:, LOG].reshape(damped.shape)).max() > 1
        return damped

    np.testing.assert_allclose(logs(5.0) - logs(0.0), 5.0)


def test_blocks_of_another_time_step_or_of_vmc_are_not_merged():
    sums = {"weight": np.ones(2)}
    coarse, fine = (DmcParameters(time_step=step).approximations for step in (0.02, 0.01))
    assert Blocks.concatenate([Blocks(sums, (seed,), dmc=fine) for seed in (1, 2)]).dmc == fine
    for other in coarse, None:
        with pytest.raises(InputError, match="different methods"):
            Blocks.concatenate([Blocks(sums, (1,), dmc=fine), Blocks(sums, (2,), dmc=other)])


def test_blocks_in_time_keep_every_round_in_bounded_memory():
    blocks = TimeBlocks(length=3, count=4)
    for done in range(1000):
        blocks.add({"rounds": np.array([1, 10]), "index": np.array([done, 0])})
        assert len(blocks.by_population()["rounds"]) <= 2 * 8
    first, second = np.split(blocks.by_population()["rounds"], 2)
    assert list(first) == [192] * 5 + [40] and list(second) == list(10 * first)
    assert blocks.by_population()["index"][0] == sum(range(192))


def test_a_walk_does_not_grow():
    wavefunction = Wavefunction(exact.case_orbitals(H2))
    walk = metropolis_walk(wavefunction, 64)
    walk.propagator = Diffusion(TimeScales(0.02, 2, 1.0, 1.0), Metropolis, wavefunction)
    walk.equilibrate(wavefunction)
    early = len(pickle.dumps(walk))
    for _ in range(50):
        walk.advance(wavefunction, 16)
    assert len(pickle.dumps(walk)) < 1.5 * early
