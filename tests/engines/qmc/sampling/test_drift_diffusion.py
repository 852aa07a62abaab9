"""The moves of DMC agree with their plain twin, and without weights they sample `Psi^2`."""

import copy

import numpy as np
import pytest

from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.sampling.drift_diffusion import DriftDiffusion
from aiida_vmclagrange.engines.qmc.sampling.propagator import Trajectory
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.orbitals import Orbitals
from tests import exact
from tests.engines.qmc import plain
from tests.engines.qmc.factors import random_jastrow
from tests.engines.qmc.walking import metropolis_walk


@pytest.mark.parametrize("form", [None, "pade", "dtn"])
def test_steps_equal_the_plain_twin(form):
    """The cores overlap and have s and p channels, and the step is long, so that every branch is taken."""
    rng, time_step, steps = np.random.default_rng(0), 0.3, 3
    system = exact.make_system(["Cl", "N", "H"], [[0.1, 0.0, -0.2], [0.7, 0.5, 0.1], [-0.6, 0.8, -0.5]])
    orbitals = Orbitals(system, tuple(rng.normal(size=(system.ao_count, count)) for count in (4, 3)))
    jastrow = form and random_jastrow(system, "small", form)
    wavefunction, twin = Wavefunction(orbitals, jastrow), plain.PlainWavefunction(orbitals, jastrow)
    walkers = metropolis_walk(wavefunction, 2 * WIDTH).walkers
    start, same = by_walker(walkers.positions).copy(), copy.deepcopy(walkers)
    same.draw_normals(normals := wavefunction.empty(2, steps, 7, 2, 3))
    normals, uniforms = by_walker(normals), by_walker(same.rng.random((2, steps, 7, 3, WIDTH)))
    visited, effective = DriftDiffusion(wavefunction, time_step)(walkers, steps)
    assert 0.3 * time_step < effective < 0.9 * time_step
    cutoffs, all_hops = ecp.tabulate(wavefunction).cutoffs, 0
    for w, expected in enumerate(start):
        for step in range(steps):
            expected, hops = plain.diffusion_step(
                twin, time_step, cutoffs, expected, normals[w, step], uniforms[w, step]
            )
            np.testing.assert_allclose(by_walker(visited[step])[w], expected, atol=1e-6)
            all_hops += hops
    assert all_hops >= 10


class Unweighted:
    def __init__(self, wavefunction):
        self.move = DriftDiffusion(wavefunction, 0.2)

    def advance(self, walkers, wavefunction, sweeps):
        visited, _ = self.move(walkers, sweeps)
        return Trajectory(visited, np.ones((sweeps, len(walkers.positions), WIDTH)))


def test_detailed_balance_holds_at_a_long_time_step():
    case = "nh2-lda-cc-pvdz"
    wavefunction = Wavefunction(exact.case_orbitals(case))
    walk = metropolis_walk(wavefunction, 256)
    walk.propagator = Unweighted(wavefunction)
    walk.advance(wavefunction, 200)
    energy, error = walk.mean_energy(wavefunction, 2000)
    # Without the Metropolis test, a step this long would be off by tenths of a hartree.
    assert error < 4e-3
    assert abs(energy - exact.CASES[case]["energy"]) < 4 * error
