"""This module is the loop that optimises the Jastrow factor by Newton's method."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.optimization import convergence, gradient
from aiida_vmclagrange.engines.qmc.optimization.convergence import Iteration
from aiida_vmclagrange.engines.qmc.optimization.curvature import SMALLEST_RIDGE, Curvature
from aiida_vmclagrange.engines.qmc.optimization.newton import newton_step
from aiida_vmclagrange.engines.qmc.optimization.transfer import transferred
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.propagator import PropagatorFactory
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters
from aiida_vmclagrange.model.record import Array

# Noise would give soft modes huge coefficients, so the ridge falls only with the excess per parameter.
_RIDGE_PER_EXCESS, _LARGEST_RIDGE = 200, 0.03
# The walk for the curvature visits so many electrons for each parameter. If that is more, it visits so many
# for each sample of the gradient, within these limits.
_VISITS_PER_PARAMETER, _VISITS_PER_SAMPLE, _VISITS = 10, 0.5, (5000, 50_000)


class Outcome(NamedTuple):
    """An `Outcome` is the Jastrow factor so far, with its trace, and whether it has converged."""

    jastrow: Jastrow
    converged: bool


def minimize_energy(
    wavefunction: Wavefunction,
    propagator: PropagatorFactory,
    parameters: OptimizeParameters,
    cores: int,
    origin: Jastrow | None = None,
) -> Generator[tuple[float, Outcome], None, None]:
    """Yield the fraction done and the outcome after each round, starting from the wavefunction's factor.

    With `parameters.resume` that factor is a checkpoint of this same optimisation, whose trace and unfinished
    sums still count. The weighted samples of the `propagator` must stand for `Psi^2`. If there is an
    `origin`, a factor from another system, the start is `transferred` from that.
    """
    start = wavefunction.jastrow
    assert start is not None
    if not np.isfinite(vector := start.free_vector()).all():
        raise OptimizationDiverged("a parameter is a NaN")
    trace, earlier = (_history(start), start.unfinished) if parameters.resume else ([], {})
    jastrow = replace(start, trace=start.trace if trace else {}, unfinished={})
    copies, fraction = convergence.copies_in(wavefunction), 0.0
    schedule = convergence.SampleSchedule(parameters, len(vector), copies)
    precompile = partial(gradient.measure_gradient, wavefunction=wavefunction, sweeps=1)
    with WalkerPool(wavefunction, propagator, parameters.seed, cores, precompile) as pool:
        if origin is not None:
            vector = transferred(
                origin, _for_one_electron(_curvature(pool, wavefunction, 0, 0), wavefunction)
            )
            wavefunction = wavefunction.with_jastrow(jastrow := jastrow.with_free_vector(vector))
        for _ in range(parameters.max_iterations):
            samples = schedule.samples_after(trace[-1] if trace else None)
            excess = trace[-1].excess if trace and trace[-1].samples else math.inf
            curvature = _curvature(pool, wavefunction, excess, samples)
            # The last iterations of a large system take hours, so they are checkpointed from within.
            for sums in gradient.gradient_in_rounds(pool, wavefunction, samples, curvature.means, earlier):
                if sums["samples"].sum() < samples:
                    yield fraction, Outcome(replace(jastrow, unfinished=gradient.condensed(sums)), False)
            found, earlier = gradient.estimate_gradient(sums), {}
            step = newton_step(curvature, found.halves, excess, parameters.caution, wavefunction)
            if jastrow.is_transferable:
                jastrow = replace(jastrow, curvature=_for_one_electron(curvature, wavefunction))
            del curvature  # the next one would otherwise be built beside it
            trace.append(Iteration(*found[:3], step.excess, step.noise, found.samples))
            convergence.check_not_diverged(trace)
            vector = vector + step.change
            jastrow = replace(jastrow.with_free_vector(vector), trace=_columns(trace))
            wavefunction = wavefunction.with_jastrow(jastrow)
            fraction = schedule.fraction_done(trace[-1])
            yield fraction, Outcome(jastrow, fraction == 1)
            if fraction == 1:
                return


def _curvature(pool: WalkerPool, wavefunction: Wavefunction, excess: float, samples: int) -> Curvature:
    assert wavefunction.jastrow is not None
    count = len(wavefunction.jastrow.free_vector())
    ridge = float(np.clip(_RIDGE_PER_EXCESS * excess / count, SMALLEST_RIDGE, _LARGEST_RIDGE))
    pool.run(Walk.follow, wavefunction)
    visits = max(_VISITS_PER_PARAMETER * count, float(np.clip(_VISITS_PER_SAMPLE * samples, *_VISITS)))
    return Curvature(pool, wavefunction, visits, ridge)


def _for_one_electron(curvature: Curvature, wavefunction: Wavefunction) -> Array:
    """Return H over the number of electrons, as a matrix. The factor must have no atomic terms."""
    return curvature.model.times(np.eye(len(curvature.means))) / wavefunction.electrons


def _columns(trace: list[Iteration]) -> dict[str, Array]:
    return dict(zip(Iteration._fields, np.array(trace).T, strict=True))


def _history(checkpoint: Jastrow) -> list[Iteration]:
    """Return the checkpoint's iterations. A trace from TurboRVB or release 0.1 has only the first columns."""
    columns = [checkpoint.trace[name] for name in Iteration._fields if name in checkpoint.trace]
    return [Iteration(*row) for row in zip(*columns, strict=True)]
