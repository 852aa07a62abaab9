"""No kernel goes round the boundary conditions.

A molecule's atoms are put in different images of a box, and its basis functions off their atoms. A kernel
that subtracted two positions, or evaluated a basis function by itself, would see that, and one with its
own Coulomb sum would miss the constant. Otherwise the same seed gives the same walk.
"""

from dataclasses import replace

import numpy as np
import pytest
from numba.core.caching import FunctionCache

from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.engines.qmc.wavefunction import trial
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters
from tests import exact
from tests.engines.qmc.boundary.disguised import BOX, Disguised, MinimumImage

IMAGES, OFFSET, CONSTANT = np.array([[0, 0, 0], [1, -1, 0], [-1, 2, 1]]), (0.3, -0.2, 0.5), 0.75


@pytest.fixture(autouse=True)
def double_precision(monkeypatch):
    """In single precision, rounding would part the two walks."""
    monkeypatch.setattr(trial, "_FURTHEST_BOHR", 0.0)


@pytest.fixture
def orbitals():
    return exact.case_orbitals("nh2-lda-cc-pvdz")


@pytest.fixture
def jastrow(orbitals):
    start = Jastrow.initial(orbitals.system.symbols, "small", "pade", True)
    noise = np.random.default_rng(0).normal(scale=0.02, size=len(start.vector()))
    return start.with_vector(start.vector() + noise)


def disguise(orbitals, monkeypatch):
    system = replace(orbitals.system, positions=orbitals.system.positions + BOX * IMAGES)
    boundary = Disguised(MinimumImage(system.positions, system.charges), OFFSET, CONSTANT)
    monkeypatch.setattr(trial, "boundary_of", lambda *_: boundary)
    # A kernel's cache would name the class, and then not load where the tests cannot be imported.
    monkeypatch.setattr(FunctionCache, "save_overload", lambda *_: None)
    return replace(orbitals, system=system)


def test_sampling_sees_only_the_constant(orbitals, jastrow, monkeypatch):
    settings = SampleParameters(samples=6400, seed=1, optimized=True)
    expected = sample(orbitals, jastrow, settings, 1)
    found = sample(disguise(orbitals, monkeypatch), jastrow, settings, 1)
    np.testing.assert_allclose(found.energies(), expected.energies() + CONSTANT, atol=1e-7, rtol=0)
    np.testing.assert_allclose(found.gradients("positions"), expected.gradients("positions"), atol=1e-6)
    # B is regressed in single precision.
    np.testing.assert_allclose(found.gradients("orbitals"), expected.gradients("orbitals"), atol=1e-3)


def test_optimisation_sees_only_the_constant(orbitals, jastrow, monkeypatch):
    settings = OptimizeParameters(samples=4000, max_iterations=1, seed=1)
    expected = optimize(orbitals, jastrow, settings, 1).jastrow
    found = optimize(disguise(orbitals, monkeypatch), jastrow, settings, 1).jastrow
    np.testing.assert_allclose(found.trace["energy"], expected.trace["energy"] + CONSTANT, atol=1e-7, rtol=0)
    assert np.abs(expected.vector() - jastrow.vector()).max() > 1e-2
    np.testing.assert_allclose(found.vector(), expected.vector(), atol=1e-5)
