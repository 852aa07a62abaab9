"""The loop that optimises the Jastrow factor by Newton's method."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.vmc.optimization.convergence import Iteration, Schedule, check_not_diverged
from aiida_vmclagrange.engines.vmc.optimization.curvature import SMALLEST_RIDGE, Curvature
from aiida_vmclagrange.engines.vmc.optimization.gradient import estimate_gradient, walk_sums
from aiida_vmclagrange.engines.vmc.optimization.newton import newton_step
from aiida_vmclagrange.engines.vmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.vmc.sampling.propagator import PropagatorFactory
from aiida_vmclagrange.engines.vmc.sampling.walk import Walk
from aiida_vmclagrange.engines.vmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.settings import OptimizeSettings

# Noise would give soft modes huge coefficients, so they are let go only as the excess for each falls.
_RIDGE_PER_EXCESS, _LARGEST_RIDGE = 200, 0.03
# Electrons that the walk for the curvature visits.
_VISITS_PER_PARAMETER, _FEWEST_VISITS = 10, 5000


class Outcome(NamedTuple):
    jastrow: Jastrow
    converged: bool


def minimize_energy(
    wavefunction: Wavefunction, propagator: PropagatorFactory, parameters: OptimizeSettings, cores: int
) -> Generator[tuple[float, Outcome], None, None]:
    """The fraction done and the outcome after each iteration, starting from the wavefunction's factor.

    With `resume`, that is a checkpoint of this same optimisation, and its trace still counts.
    """
    jastrow = wavefunction.jastrow
    assert jastrow is not None
    if not np.isfinite(vector := jastrow.free_vector()).all():
        raise OptimizationDiverged("a parameter is a NaN")
    trace, schedule = _history(jastrow) if parameters.resume else [], Schedule(parameters, len(vector))
    precompile = partial(walk_sums, wavefunction=wavefunction, sweeps=1)
    with WalkerPool(wavefunction, propagator, parameters.seed, cores, precompile) as pool:
        for _ in range(parameters.max_iterations):
            samples = schedule.samples_after(trace[-1] if trace else None)
            change, iteration = _iterate(pool, wavefunction, samples, trace, parameters.caution)
            trace.append(iteration)
            check_not_diverged(trace)
            vector = vector + change
            columns = dict(zip(Iteration._fields, np.array(trace).T, strict=True))
            jastrow = replace(jastrow.with_free_vector(vector), trace=columns)
            wavefunction = wavefunction.with_jastrow(jastrow)
            fraction = schedule.fraction_done(iteration)
            yield fraction, Outcome(jastrow, fraction == 1)
            if fraction == 1:
                return


def _iterate(
    pool: WalkerPool, wavefunction: Wavefunction, samples: int, trace: list[Iteration], caution: int
) -> tuple[Array, Iteration]:
    assert wavefunction.jastrow is not None
    excess = trace[-1].excess if trace and trace[-1].samples else math.inf
    count = len(wavefunction.jastrow.free_vector())
    ridge = float(np.clip(_RIDGE_PER_EXCESS * excess / count, SMALLEST_RIDGE, _LARGEST_RIDGE))
    pool.run(Walk.follow, wavefunction)
    curvature = Curvature(pool, wavefunction, max(_VISITS_PER_PARAMETER * count, _FEWEST_VISITS), ridge)
    found = estimate_gradient(pool, wavefunction, samples, curvature.means)
    step = newton_step(curvature, found.halves, excess, caution)
    return step.change, Iteration(*found[:3], step.excess, step.noise, found.samples)


def _history(checkpoint: Jastrow) -> list[Iteration]:
    """Release 0.1 and TurboRVB have only the first columns."""
    columns = [checkpoint.trace[name] for name in Iteration._fields if name in checkpoint.trace]
    return [Iteration(*row) for row in zip(*columns, strict=True)]
