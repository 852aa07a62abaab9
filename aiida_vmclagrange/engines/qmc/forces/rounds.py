"""The loop that measures energy, forces and B, in rounds after each of which it can be stopped."""

import math
from collections.abc import Callable, Generator, Sequence

import numpy as np

from aiida_vmclagrange.analysis.jastrow_noise import uncorrected_noise
from aiida_vmclagrange.engines.qmc.forces.control_variates import ControlVariates
from aiida_vmclagrange.engines.qmc.forces.estimators import measure, tidied
from aiida_vmclagrange.engines.qmc.forces.jastrow_correction import JastrowCorrection, fits_into_memory
from aiida_vmclagrange.engines.qmc.forces.mixed_derivatives import mixed_sums
from aiida_vmclagrange.engines.qmc.forces.regression import CrossRegression, training_samples
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.propagator import PropagatorFactory
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import SampleParameters
from aiida_vmclagrange.model.record import Array

_ROUND_WORK = 100_000
_ROUND_SWEEPS = 4, 512
_FEWEST_SWEEPS = 50


def _uncorrected_noise(jastrow: Jastrow | None, parameters: SampleParameters) -> float | None:
    """`Blocks.jastrow_noise`. The last two iterations have nearly all the weight in a factor."""
    if jastrow is None:
        return 0.0
    return (
        uncorrected_noise(jastrow.trace["energy_error"][-2:])
        if parameters.optimized and jastrow.trace
        else None
    )


def measure_in_rounds(
    wavefunction: Wavefunction,
    propagator: PropagatorFactory,
    parameters: SampleParameters,
    cores: int,
    neighbours: Sequence[Wavefunction] = (),
) -> Generator[tuple[float, Callable[[], Blocks]], None, None]:
    """After each round, the fraction done and a function that forms the blocks so far.

    A block is one walker's whole walk, so blocks are independent however long the autocorrelation.
    """
    # By the system's size and not by the clock, which would make a seed's result depend on the load.
    per_round = int(np.clip(_ROUND_WORK // wavefunction.electrons**2, *_ROUND_SWEEPS))
    controls, fitted = ControlVariates(wavefunction).count, 0
    totals: dict[str, Array] = {}
    regression = CrossRegression()
    corrects = parameters.optimized and wavefunction.jastrow is not None and fits_into_memory(wavefunction)

    def precompile(walk: Walk) -> None:
        measure(walk, wavefunction, 1, False, corrects, neighbours)
        if corrects and wavefunction.jastrow is not None:
            mixed_sums(walk, wavefunction, 1, wavefunction.jastrow.free_vector())

    def blocks() -> Blocks:
        sums = regression.residuals(totals)
        sums = tidied(correction.applied(sums) if correction else sums, wavefunction)
        noise = 0.0 if corrects else _uncorrected_noise(wavefunction.jastrow, parameters)
        return Blocks(sums, (parameters.seed,), pool.core_seconds, jastrow_noise=noise).regrouped(
            parameters.blocks
        )

    with WalkerPool(wavefunction, propagator, parameters.seed, cores, precompile) as pool:
        correction = JastrowCorrection(pool, wavefunction) if corrects else None
        sweeps = max(math.ceil(parameters.samples / pool.walkers), _FEWEST_SWEEPS)
        for done in range(0, sweeps, per_round):
            fit = fitted < training_samples(controls, done * pool.walkers)
            measured = pool.run(
                measure, wavefunction, min(per_round, sweeps - done), fit, corrects, neighbours
            )
            batches, products = zip(*measured, strict=True)
            for name in batches[0]:
                totals[name] = totals.get(name, 0.0) + np.concatenate([batch[name] for batch in batches])
            Blocks(totals).to_record().require_finite()
            if fit:
                regression.fit(products)
                fitted += per_round * pool.walkers
            if correction:
                correction.keep_up(min(done + per_round, sweeps), lambda: regression.residuals(totals))
            yield min(1.0, (done + per_round) / sweeps), blocks
