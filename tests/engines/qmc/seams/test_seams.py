"""No kernel goes round the `Boundary` or the `Determinant`: second ones give the same results.

A molecule's atoms are put in different images of a box, and its basis functions off their atoms. A kernel
that subtracted two positions, or evaluated a basis function by itself, would see that. The second determinant
has no inverse matrix and no table for a spin, so a kernel that read one would not compile. Each of the two
adds a constant to the energy, which shows that it was used. Otherwise the same seed gives the same walk.

Both are replaced at once, so that the kernels are compiled only once more.
"""

from dataclasses import replace

import numpy as np
import pytest
from numba.core.caching import FunctionCache

from aiida_vmclagrange.engines.qmc.diffuse import diffuse
from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.runs import dmc
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.engines.qmc.wavefunction import trial
from aiida_vmclagrange.model.parameters import (
    DmcParameters,
    OptimizeParameters,
    SampleParameters,
    ScfParameters,
)
from tests import exact
from tests.engines.qmc.factors import random_jastrow
from tests.engines.qmc.seams.cofactors import Cofactors
from tests.engines.qmc.seams.disguised import BOX, Disguised, MinimumImage

IMAGES, OFFSET = np.array([[0, 0, 0], [1, -1, 0], [-1, 2, 1]]), (0.3, -0.2, 0.5)
POTENTIAL, KINETIC = 0.75, 0.5


@pytest.fixture(autouse=True)
def double_precision(monkeypatch):
    """In single precision, rounding would part the two walks."""
    monkeypatch.setattr(trial, "_FURTHEST_BOHR", 0.0)


@pytest.fixture(scope="module")
def orbitals():
    """BH2 has a nonlocal ECP, and different orbitals and several electrons for each spin."""
    system = exact.make_system(["B", "H", "H"], [[0, 0, 0], [1.05, 0.5, 0.1], [-1.1, 0.55, 0]])
    return exact.solve(system, ScfParameters("hf", spin=1))


@pytest.fixture
def jastrow(orbitals):
    return random_jastrow(orbitals.system, "small", "dtn", scale=0.01)


def moved(orbitals, shift):
    return replace(orbitals, system=replace(orbitals.system, positions=orbitals.system.positions + shift))


@pytest.fixture
def both_ways(orbitals, monkeypatch):
    """Return a function that calls `run(orbitals)` as it is, and then behind the second implementations."""

    def boundary_of(orbitals, _):
        return Disguised(MinimumImage(orbitals.system.positions, orbitals.system.charges), OFFSET, POTENTIAL)

    def compare(run):
        expected = run(orbitals)
        monkeypatch.setattr(trial, "boundary_of", boundary_of)
        monkeypatch.setattr(
            trial, "determinant_of", lambda own, boundary, _: Cofactors.of(own, boundary, KINETIC)
        )
        # The cache would not notice an edit of these classes, since they are outside the sampler.
        monkeypatch.setattr(FunctionCache, "save_overload", lambda *_: None)
        return run(moved(orbitals, BOX * IMAGES)), expected

    return compare


def assert_same(found, expected):
    np.testing.assert_allclose(found.energies(), expected.energies() + POTENTIAL + KINETIC, atol=1e-7, rtol=0)
    np.testing.assert_allclose(found.gradients("positions"), expected.gradients("positions"), atol=1e-6)
    # B is regressed in single precision.
    np.testing.assert_allclose(found.gradients("orbitals"), expected.gradients("orbitals"), atol=1e-3)


def test_vmc_sees_only_the_constants(both_ways, jastrow):
    settings = SampleParameters(samples=6400, seed=1, optimized=True)
    found, expected = both_ways(lambda own: sample(own, jastrow, settings, 1, [moved(own, 0.05 * np.eye(3))]))
    assert_same(found, expected)
    np.testing.assert_allclose(found.energy_differences(), expected.energy_differences(), atol=1e-7)


@pytest.mark.parametrize("localization", ["t-moves", "dla"])
def test_dmc_sees_only_the_constants(both_ways, jastrow, localization, monkeypatch):
    """The walk is short, since the drift amplifies rounding errors."""
    monkeypatch.setattr(dmc, "_BLOCK_TIME", 0.5)
    settings = DmcParameters(
        time_step=0.05, equilibration=0.5, horizon=0.5, population=32, localization=localization, samples=1
    )
    assert_same(*both_ways(lambda own: diffuse(own, jastrow, settings, 1)))


def test_the_optimiser_sees_only_the_constants(both_ways, jastrow):
    settings = OptimizeParameters(samples=4000, max_iterations=1, seed=1)
    found, expected = both_ways(lambda own: optimize(own, jastrow, settings, 1).jastrow)
    shifted = expected.trace["energy"] + POTENTIAL + KINETIC
    np.testing.assert_allclose(found.trace["energy"], shifted, atol=1e-7, rtol=0)
    assert np.abs(expected.free_vector() - jastrow.free_vector()).max() > 1e-2
    np.testing.assert_allclose(found.free_vector(), expected.free_vector(), atol=1e-5)
