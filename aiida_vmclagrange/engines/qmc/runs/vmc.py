"""This module is the main loop of VMC."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from aiida_vmclagrange.analysis.jastrow_noise import uncorrected_noise
from aiida_vmclagrange.engines.qmc.accumulators.derivatives import measure_derivatives
from aiida_vmclagrange.engines.qmc.accumulators.jastrow_gradient import JastrowGradientSums
from aiida_vmclagrange.engines.qmc.accumulators.protocol import Observable
from aiida_vmclagrange.engines.qmc.estimators.derivatives import as_stored
from aiida_vmclagrange.engines.qmc.estimators.regression import CrossRegression
from aiida_vmclagrange.engines.qmc.estimators.vmc import VmcEstimator
from aiida_vmclagrange.engines.qmc.optimization.jastrow_correction import JastrowCorrection, fits_into_memory
from aiida_vmclagrange.engines.qmc.optimization.mixed_derivatives import mixed_sums
from aiida_vmclagrange.engines.qmc.optimization.remainder import remainder_sums
from aiida_vmclagrange.engines.qmc.runs.rounds import Run, measure_in_rounds
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.propagator import PropagatorFactory
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Blocks, Sums, added
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import SampleParameters

# A round has this many sweeps over the square of the electrons, within the limits below. The clock does not
# set its length, since a seed's result would then depend on the load.
_ROUND_WORK = 100_000
_ROUND_SWEEPS = 4, 512
_FEWEST_SWEEPS = 50


def _uncorrected_noise(jastrow: Jastrow | None, parameters: SampleParameters) -> float | None:
    """Return `Blocks.jastrow_noise` for a run that makes no correction for the Jastrow factor.

    The last two iterations of an optimisation have nearly all the weight in its result.
    """
    if jastrow is None:
        return 0.0
    if parameters.optimized and jastrow.trace:
        return uncorrected_noise(jastrow.trace["energy_error"][-2:])
    return None


def run_vmc(
    wavefunction: Wavefunction,
    propagator: PropagatorFactory,
    parameters: SampleParameters,
    cores: int,
    observables: Sequence[Observable] = (),
) -> Run:
    """Sample the energy, its derivatives and any further `observables` by VMC, on so many `cores`.

    The weighted samples of the `propagator` must stand for `Psi^2`, and its walkers must be independent. A
    block is then one walker's whole walk, so blocks are independent however long the autocorrelation is.
    """
    per_round = int(np.clip(_ROUND_WORK // wavefunction.electrons**2, *_ROUND_SWEEPS))
    corrects = parameters.optimized and wavefunction.jastrow is not None and fits_into_memory(wavefunction)
    estimator, observables = VmcEstimator(wavefunction), [*observables, *[JastrowGradientSums] * corrects]
    measure_batch = partial(measure_derivatives, estimator, observables)
    regression, totals = CrossRegression(estimator.control_count), Sums()

    def precompile(walk: Walk) -> None:
        measure_batch(walk, 1)
        if corrects and wavefunction.jastrow is not None:
            for task in mixed_sums, remainder_sums:
                task(walk, wavefunction, 1, np.zeros_like(wavefunction.jastrow.free_vector()))

    def blocks() -> Blocks:
        sums = regression.residuals(totals)
        sums = as_stored(correction.applied(sums) if correction else sums, wavefunction)
        noise = 0.0 if corrects else _uncorrected_noise(wavefunction.jastrow, parameters)
        by_walker = Blocks(sums, (parameters.seed,), pool.core_seconds, jastrow_noise=noise)
        return by_walker.regrouped(parameters.blocks)

    with WalkerPool(wavefunction, propagator, parameters.seed, cores, precompile) as pool:
        correction = JastrowCorrection(pool, wavefunction) if corrects else None
        sweeps = max(math.ceil(parameters.samples / pool.walkers), _FEWEST_SWEEPS)
        for done, sums in measure_in_rounds(pool, measure_batch, regression, sweeps, per_round):
            totals |= added(totals, sums)
            if correction:
                correction.keep_up(done, partial(regression.residuals, totals))
            yield done / sweeps, blocks
