"""With a Jastrow factor, the unbiased force is the slope of the VMC energy, and the biased force is not.

The slope is between two geometries, each with the orbitals of its own SCF.
"""

import copy
from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.engines.qmc.accumulators.derivatives import measure_derivatives
from aiida_vmclagrange.engines.qmc.estimators.vmc import VmcEstimator
from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.parameters import OptimizeParameters, ResponseParameters, SampleParameters
from tests import exact
from tests.engines.qmc.correlated import energy_slope
from tests.engines.qmc.factors import start_of
from tests.engines.qmc.walking import metropolis_walk

SEED, STEP, WALKERS = 1, 2e-3, 128


def optimised(orbitals, start):
    return optimize(orbitals, start, OptimizeParameters(seed=SEED), 1).jastrow


def perturbed(_, start):
    noise = np.random.default_rng(SEED).normal(scale=0.005, size=len(start.free_vector()))
    return start.with_free_vector(start.free_vector() + noise)


# Per case: how its Jastrow factor is made, its form, the samples, and the ceiling on the error bar of force
# plus slope. NH2 has nodes, an open shell and a nonlocal ECP. An optimised factor would leave it a
# correction that only many more samples could show.
CASES = {
    "h2-lda-cc-pvdz": (optimised, "pade", 800_000, 4e-4),
    "nh2-lda-cc-pvdz": (perturbed, "dtn", 150_000, 7e-3),
}


class Bonds:
    """`Bonds` is a molecule whose bonds to its first atom all grow at the same rate."""

    def __init__(self, name):
        make_jastrow, form, self.samples, self.ceiling = CASES[name]
        self.orbitals, self.scf = exact.case_orbitals(name), exact.scf_parameters(exact.CASES[name])
        system = self.orbitals.system
        self.jastrow = make_jastrow(self.orbitals, start_of(system, "small", form))
        self.wavefunction = Wavefunction(self.orbitals, self.jastrow)
        bonds = system.positions[1:] - system.positions[0]
        self.direction = np.vstack([np.zeros(3), bonds / np.linalg.norm(bonds, axis=1, keepdims=True)])
        self.ends = [
            exact.solve(replace(system, positions=system.positions + step * self.direction), self.scf)
            for step in (STEP, -STEP)
        ]

    def walk(self):
        walk = metropolis_walk(self.wavefunction, WALKERS, np.random.SeedSequence(SEED))
        walk.equilibrate(self.wavefunction)
        return walk

    def slope(self, walk, sweeps):
        return energy_slope(walk, sweeps, self.orbitals, self.jastrow, *self.ends, STEP)

    def forces(self, blocks):
        """Return each part of the force along the direction, and the error of the unbiased one."""
        gradients, direction = blocks.gradients("orbitals"), self.direction.ravel()
        corrections = exact.force_corrections(self.orbitals, gradients, self.scf, ResponseParameters())
        result = assemble(self.orbitals.system.symbols, blocks, Corrections(corrections))
        forces = {part: force.value.ravel() @ direction for part, force in result.forces.items()}
        return forces, np.sqrt(direction @ result.covariance @ direction)


@pytest.fixture(scope="module", params=CASES)
def bonds(request):
    return Bonds(request.param)


@pytest.fixture(scope="module")
def independent(bonds):
    """Return the forces of a whole run, the slope from another walk, and their joint error bar."""
    settings = SampleParameters(samples=bonds.samples, seed=SEED + 1)
    forces, error = bonds.forces(sample(bonds.orbitals, bonds.jastrow, settings, 1))
    slope = bonds.slope(bonds.walk(), bonds.samples // WALKERS)
    return forces, slope.value, np.hypot(error, slope.error)


def test_the_unbiased_force_is_the_slope(bonds, independent):
    forces, slope, error = independent
    assert error < bonds.ceiling
    assert abs(forces["unbiased"] + slope) < 4 * error


def test_a_missing_correction_would_show(bonds, independent):
    forces, slope, _ = independent
    assert abs(forces["biased"] + slope) > 4 * bonds.ceiling


def test_on_the_same_samples_they_agree_without_noise(bonds):
    """Before the control variates, the estimator is the exact derivative of the reweighted energy."""
    walk, sweeps = bonds.walk(), 100
    sums, _ = measure_derivatives(VmcEstimator(bonds.wavefunction), (), copy.deepcopy(walk), sweeps)
    forces, _ = bonds.forces(Blocks(sums))
    slope = bonds.slope(walk, sweeps).value
    expected = pytest.approx(-slope, abs=5e-5)  # to which the response is tested with an exact B
    assert forces["unbiased"] == expected
    assert forces["biased"] != expected
