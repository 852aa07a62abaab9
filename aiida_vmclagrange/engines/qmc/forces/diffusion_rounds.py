"""The loop that measures DMC's energy, forces and B, in rounds after each of which it can be stopped."""

import math
from collections.abc import Callable, Generator, Sequence
from functools import partial

import numpy as np

from aiida_vmclagrange.engines.qmc.forces.estimators import measure, tidied, variables_of
from aiida_vmclagrange.engines.qmc.forces.mixed_estimator import MixedEstimator
from aiida_vmclagrange.engines.qmc.forces.regression import CrossRegression, training_samples
from aiida_vmclagrange.engines.qmc.forces.time_blocks import Sums, TimeBlocks
from aiida_vmclagrange.engines.qmc.sampling.diffusion import Diffusion, Schedule
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.propagator import PropagatorFactory
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.parameters import DmcParameters

# In imaginary time. The derivatives are taken once in a sweep, and a block outlasts their autocorrelation.
_SWEEP_TIME, _BLOCK_TIME = 0.12, 4.0
_FEWEST_BLOCKS = 16
_ROUND_WORK = 10_000_000


def _measure_batch(
    walk: Walk, wavefunction: Wavefunction, sweeps: int, fit: bool, mixed: MixedEstimator
) -> tuple[Sums, Sums]:
    """The walkers of a population are not independent, so only their total counts."""
    sums, products = measure(walk, wavefunction, sweeps, fit, mixed=mixed)
    return {name: values.sum(axis=0) for name, values in sums.items()}, products


def _combined(walks: Sequence[tuple[float, Blocks]], variables: Sequence[str]) -> Sums:
    """A linear combination of walks, block by block, with the energies of all their steps."""
    sums = {
        "energy": sum(factor * own.sums["projected_energy"] / own.sums["weight"] for factor, own in walks)
    }
    sums |= {
        f"{name}_local": sum(factor * own.gradients(name) for factor, own in walks) for name in variables
    }
    first = walks[0][1].sums
    whole: Sums = {name: (first["weight"] * np.transpose(values)).T for name, values in sums.items()}
    whole |= {
        f"{name}_{term}": 0 * first[f"{name}_log"] for name in variables for term in ("log", "log_energy")
    }
    samples = np.sum([own.sums["samples"] for _, own in walks], axis=0)
    return whole | {"samples": samples, "weight": first["weight"], "energy_squared": first["energy_squared"]}


def measure_diffusion(
    wavefunction: Wavefunction, start: PropagatorFactory, parameters: DmcParameters, cores: int
) -> Generator[tuple[float, Callable[[], Blocks]], None, None]:
    """After each round, the fraction done and a function that forms the blocks so far.

    Each core has a population of its own for each time step, and a block is a stretch of one's walk.
    """
    steps = max(round(_SWEEP_TIME / parameters.step_taken), 1)
    factors, time_steps = zip(*parameters.walks, strict=True)
    schedules = [Schedule(own, steps, parameters.equilibration, parameters.horizon) for own in time_steps]
    propagators = [partial(Diffusion, schedule, start) for schedule in schedules]
    mixed = MixedEstimator(wavefunction, parameters.estimator == "vd")
    population, per_block = (
        parameters.walkers_for(wavefunction.electrons),
        schedules[0].sweeps_in(_BLOCK_TIME),
    )
    per_round = int(np.clip(_ROUND_WORK // (population * wavefunction.electrons**2), 1, per_block))
    regression, fitted = CrossRegression(), 0

    def precompile(walk: Walk) -> None:
        brief = Schedule(parameters.step_taken, 1, parameters.step_taken, parameters.step_taken)
        walk.propagator = Diffusion(brief, start, wavefunction)
        walk.propagator.tune(walk.walkers, wavefunction)
        measure(walk, wavefunction, 1, False, mixed=mixed)

    def blocks() -> Blocks:
        sums = regression.residuals(stretches.by_population())
        sums["samples"] *= steps
        by_walk = {name: np.split(values, len(factors)) for name, values in sums.items()}
        walks = [
            (factor, Blocks({name: parts[index] for name, parts in by_walk.items()}))
            for index, factor in enumerate(factors)
        ]
        whole = tidied(_combined(walks, list(variables_of(wavefunction))), wavefunction)
        noise = 0.0 if wavefunction.jastrow is None else None
        blocks = Blocks(whole, (parameters.seed,), pool.core_seconds, "", noise, parameters.approximations)
        return blocks.regrouped(parameters.blocks)

    first, *others = propagators
    with WalkerPool(wavefunction, first, parameters.seed, cores, precompile, population, others) as pool:
        populations = pool.walkers // population // len(factors)
        stretches = TimeBlocks(math.ceil(per_block / per_round), math.ceil(parameters.blocks / populations))
        fewest = per_block * math.ceil(_FEWEST_BLOCKS / populations)
        rounds = math.ceil(max(parameters.samples / (pool.walkers * steps), fewest) / per_round)
        for done in range(rounds):
            fit = fitted < training_samples(mixed.count, done * per_round * pool.walkers)
            measured = pool.run(_measure_batch, wavefunction, per_round, fit, mixed)
            batches, products = zip(*measured, strict=True)
            sums = {name: np.array([batch[name] for batch in batches]) for name in batches[0]}
            Blocks(sums).to_record().require_finite()
            stretches.add(sums)
            if fit:
                regression.fit(products)
                fitted += per_round * pool.walkers
            yield (done + 1) / rounds, blocks
