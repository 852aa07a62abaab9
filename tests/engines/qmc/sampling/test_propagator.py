"""Nothing goes round the propagator: another one, with other weights, gives the same averages."""

import functools

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.qmc.optimization.curvature import Curvature
from aiida_vmclagrange.engines.qmc.optimization.gradient import estimate_gradient, gradient_in_rounds
from aiida_vmclagrange.engines.qmc.runs.vmc import run_vmc
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import SampleParameters
from tests import exact
from tests.engines.qmc.sampling.tilted import Tilted, Unweighted

SEED, SAMPLES = 1, 400_000
CEILINGS = {"energy": 1e-3, "positions": 1e-3, "orbitals": 1e-2, "optimiser's energy": 2e-3}


@functools.cache
def triplet_h2():
    """Its two electrons share a determinant, and so need Sherman-Morrison updates."""
    system = exact.make_system(["H", "H"], [[0, 0, 0], [1.2, 0, 0]])
    start = Jastrow.initial(system.symbols, "small", "pade", True)
    noise = np.random.default_rng(0).normal(scale=0.03, size=len(start.free_vector()))
    return exact.solve(system, exact.scf_parameters({"spin": 2})), start.with_free_vector(
        start.free_vector() + noise
    )


@functools.cache
def averages(propagator):
    settings = SampleParameters(samples=SAMPLES, seed=SEED)
    *_, (_, blocks) = run_vmc(Wavefunction(*triplet_h2()), propagator, settings, 1)
    blocks = blocks()
    by_block = {"energy": blocks.energies()} | {x: blocks.gradients(x) for x in ("positions", "orbitals")}
    found = {name: estimate(values, blocks.sums["weight"]) for name, values in by_block.items()}
    wavefunction = Wavefunction(*triplet_h2())
    with WalkerPool(wavefunction, propagator, SEED, 1, lambda _: None) as pool:
        means = Curvature(pool, wavefunction, 1000).means
        *_, sums = gradient_in_rounds(pool, wavefunction, SAMPLES // 4, means, {})
    energy, error, *_ = estimate_gradient(sums)
    return found | {"optimiser's energy": Estimate(energy, error)}


def gaps_and_errors(propagator, name):
    ours, theirs = averages(propagator)[name], averages(Metropolis)[name]
    return np.abs(ours.value - theirs.value), np.hypot(ours.error, theirs.error)


@pytest.mark.parametrize("name", CEILINGS)
def test_averages_are_the_same(name):
    gaps, errors = gaps_and_errors(Tilted, name)
    assert errors.max() < CEILINGS[name]
    assert (gaps < 4 * errors).all()


@pytest.mark.parametrize("name", CEILINGS)
def test_missing_weights_would_show(name):
    gaps, errors = gaps_and_errors(Unweighted, name)
    assert (gaps > 4 * errors).any()
