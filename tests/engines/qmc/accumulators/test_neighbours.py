"""One walk gives the energies of neighbouring geometries."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from pyscf import scf

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.qmc.accumulators.neighbours import NeighbourSums
from aiida_vmclagrange.engines.qmc.accumulators.protocol import measure
from aiida_vmclagrange.engines.qmc.estimators import space_warp
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from aiida_vmclagrange.model.parameters import SampleParameters
from tests import exact
from tests.engines.qmc.correlated import energy_slope
from tests.engines.qmc.factors import random_jastrow
from tests.engines.qmc.walking import metropolis_walk

STEP, CEILING = 0.15, 2e-4


def with_neighbours(name):
    """Return a case's orbitals, and those with its last atom moved either way along its bond to the first."""
    orbitals, parameters = exact.case_orbitals(name), exact.scf_parameters(exact.CASES[name])
    positions = orbitals.system.positions
    shift = np.zeros_like(positions)
    shift[-1] = STEP * (positions[-1] - positions[0]) / np.linalg.norm(positions[-1] - positions[0])
    systems = (replace(orbitals.system, positions=positions + sign * shift) for sign in (1, -1))
    return orbitals, [exact.solve(system, parameters) for system in systems]


@pytest.mark.parametrize("form", ["pade", "dtn"])
def test_the_kernels_agree_with_their_plain_twin(form):
    orbitals, neighbours = with_neighbours("nh2-lda-cc-pvdz")
    jastrow = random_jastrow(orbitals.system, "small", form, scale=0.02)
    wavefunction, *others = (Wavefunction(own, jastrow) for own in (orbitals, *neighbours))
    walk = metropolis_walk(wavefunction, 32)
    blocks = Blocks(
        measure(copy.deepcopy(walk), wavefunction, 20, [NeighbourSums(others, walk, wavefunction)])
    )
    differences = blocks.energy_differences()
    found = estimate((differences[:, 0] - differences[:, 1]) / (2 * STEP), blocks.sums["weight"])
    expected = energy_slope(walk, 20, orbitals, jastrow, *neighbours, STEP)
    assert found.value == pytest.approx(expected.value, abs=1e-7)
    assert found.error == pytest.approx(expected.error, rel=0.05)


def hartree_fock_energy(orbitals):
    occupied = orbitals.occupied[0][np.argsort(ao_order(orbitals.system))]
    return scf.RHF(to_mole(orbitals.system)).energy_tot(2 * occupied @ occupied.T)


def misses(samples):
    orbitals, neighbours = with_neighbours("h2-lda-cc-pvdz")
    blocks = sample(orbitals, None, SampleParameters(samples, seed=1), 1, neighbours)
    value, error = estimate(blocks.energy_differences(), blocks.sums["weight"])
    assert error.max() < CEILING
    return value + hartree_fock_energy(orbitals) - [hartree_fock_energy(own) for own in neighbours], error


def test_without_a_jastrow_factor_the_differences_are_exact():
    miss, error = misses(400_000)
    assert (np.abs(miss) < 4 * error).all()


def test_a_missing_jacobian_would_show(monkeypatch):
    carried = space_warp.carried
    monkeypatch.setattr(space_warp, "carried", lambda *given: (carried(*given)[0], np.ones(1)))
    assert np.abs(misses(400_000)[0]).max() > 4 * CEILING
