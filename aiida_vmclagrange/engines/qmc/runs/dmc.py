"""This module is the main loop of DMC, with the extrapolation to zero time step."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from aiida_vmclagrange.engines.qmc.accumulators.derivatives import measure_derivatives
from aiida_vmclagrange.engines.qmc.accumulators.projected_energy import ProjectedEnergySums
from aiida_vmclagrange.engines.qmc.accumulators.protocol import Observable
from aiida_vmclagrange.engines.qmc.estimators.derivatives import as_stored, variables_of
from aiida_vmclagrange.engines.qmc.estimators.dmc import DmcEstimator
from aiida_vmclagrange.engines.qmc.estimators.regression import CrossRegression
from aiida_vmclagrange.engines.qmc.runs.rounds import Run, measure_in_rounds
from aiida_vmclagrange.engines.qmc.runs.time_blocks import TimeBlocks
from aiida_vmclagrange.engines.qmc.sampling.diffusion import Diffusion, TimeScales
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.propagator import PropagatorFactory
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks, Sums, added, along_blocks
from aiida_vmclagrange.model.parameters import DmcParameters

# These are imaginary times. The derivatives are taken once in a sweep, and a block outlasts their
# autocorrelation.
_SWEEP_TIME, _BLOCK_TIME = 0.12, 4.0
_FEWEST_BLOCKS = 16
# A round has this many samples of a population over the square of the electrons, and at most one block.
_ROUND_WORK = 10_000_000


def _measure_population(
    estimator: DmcEstimator, observables: Sequence[Observable], walk: Walk, sweeps: int, fit: bool
) -> tuple[Sums, Sums]:
    """Do what `measure_derivatives` does, but join the walkers, since they are not independent."""
    sums, products = measure_derivatives(estimator, observables, walk, sweeps, fit)
    return {name: values.sum(axis=0, keepdims=True) for name, values in sums.items()}, products


def _block_means(walk: Blocks, variables: Iterable[str]) -> Sums:
    """Return each block's means, with the energy of all time steps and the whole gradient as `x_local`."""
    kept = {name: sums for name, sums in walk.sums.items() if not name.endswith(("_log", "_log_energy"))}
    means = {name: sums / along_blocks(kept["weight"], sums) for name, sums in kept.items()}
    means["energy"] = means.pop("projected_energy")
    return means | {f"{variable}_local": walk.gradients(variable) for variable in variables}


def _combined(sums: Sums, factors: Sequence[float], variables: Iterable[str]) -> Sums:
    """Return the sums for a linear combination of walks, block by block, with the first walk's weights.

    `sums` holds the blocks of one walk after those of the other, and `factors` has a coefficient for each.
    """
    parts = {name: np.split(values, len(factors)) for name, values in sums.items()}
    means: Sums = {}
    for index, factor in enumerate(factors):
        own = _block_means(Blocks({name: values[index] for name, values in parts.items()}), variables)
        means = added(means, {name: factor * values for name, values in own.items()})
    first = {name: parts[name][0] for name in ("weight", "energy_squared")}
    whole = {name: along_blocks(first["weight"], values) * values for name, values in means.items()}
    return whole | first | {"samples": np.sum(parts["samples"], axis=0)}


def run_dmc(
    wavefunction: Wavefunction,
    start: PropagatorFactory,
    parameters: DmcParameters,
    cores: int,
    observables: Sequence[Observable] = (),
) -> Run:
    """Sample the energy, its derivatives and any further `observables` by DMC, on so many `cores`.

    `start` is a propagator that samples `Psi^2`, from which the populations set out. Each core has a
    population of its own for each time step, and a block is a stretch of one population's walk.
    """
    steps = max(round(_SWEEP_TIME / parameters.step_taken), 1)
    factors, time_steps = zip(*parameters.walks, strict=True)
    times = [TimeScales(own, steps, parameters.equilibration, parameters.horizon) for own in time_steps]
    first, *others = (partial(Diffusion, own, start) for own in times)
    estimator = DmcEstimator(wavefunction, forward_walking=parameters.estimator == "vd")
    measure_batch = partial(_measure_population, estimator, [ProjectedEnergySums, *observables])
    population, per_block = parameters.walkers_for(wavefunction.electrons), times[0].sweeps_in(_BLOCK_TIME)
    per_round = int(np.clip(_ROUND_WORK // (population * wavefunction.electrons**2), 1, per_block))
    regression = CrossRegression(estimator.control_count)

    def precompile(walk: Walk) -> None:
        brief = TimeScales(parameters.step_taken, 1, parameters.step_taken, parameters.step_taken)
        walk.propagator = Diffusion(brief, start, wavefunction)
        walk.propagator.tune(walk.walkers, wavefunction)
        measure_batch(walk, 1, False)

    def blocks() -> Blocks:
        sums = _combined(regression.residuals(stretches.by_population()), factors, variables_of(wavefunction))
        sums = as_stored(sums | {"samples": steps * sums["samples"]}, wavefunction)
        noise = 0.0 if wavefunction.jastrow is None else None
        blocks = Blocks(sums, (parameters.seed,), pool.core_seconds, "", noise, parameters.approximations)
        return blocks.regrouped(parameters.blocks)

    with WalkerPool(wavefunction, first, parameters.seed, cores, precompile, population, others) as pool:
        populations = pool.walkers // population // len(factors)
        stretches = TimeBlocks(math.ceil(per_block / per_round), math.ceil(parameters.blocks / populations))
        fewest = per_block * math.ceil(_FEWEST_BLOCKS / populations)
        sweeps = per_round * math.ceil(max(parameters.samples / (pool.walkers * steps), fewest) / per_round)
        for done, sums in measure_in_rounds(pool, measure_batch, regression, sweeps, per_round):
            stretches.add(sums)
            yield done / sweeps, blocks
