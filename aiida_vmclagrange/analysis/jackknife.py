"""This module finds the error bars of all the quantities of a result, by one joint jackknife over blocks.

The jackknife is as in Becca and Sorella, "Quantum Monte Carlo Approaches for Correlated Systems" (2017),
doi:10.1017/9781316417041. Reblocking doubles the length of a block while neighbours are correlated: Flyvbjerg
and Petersen, J. Chem. Phys. 91, 461 (1989), doi:10.1063/1.457480.

Throughout, `values` (block, ...) has each block's own mean, and `weights` (block,) has its total weight.
"""

import numpy as np

from aiida_vmclagrange.analysis.jastrow_noise import optimization_ratio
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.blocks import Blocks, Corrections, along_blocks
from aiida_vmclagrange.model.forces import PARTS, Estimate, Forces
from aiida_vmclagrange.model.record import Array

FEWEST_BLOCKS = 16


def _mean(values: Array, weights: Array) -> Array:
    return np.tensordot(weights, values, axes=1) / weights.sum()


def deviations(values: Array, weights: Array) -> Array:
    """Return each leave-one-out mean less their average, scaled so that the squares add up to the variance.

    The result has the shape of `values`. If that is (block, column), `result.T @ result` is the covariance.
    """
    share = along_blocks(weights / (weights.sum() - weights), values)
    left_out = share * (_mean(values, weights) - values)
    return (left_out - left_out.mean(axis=0)) * np.sqrt(1 - 1 / len(weights))


def estimate(values: Array, weights: Array) -> Estimate:
    """Return the weighted mean of per-block values and its jackknife error, for independent blocks."""
    return Estimate(_mean(values, weights), np.linalg.norm(deviations(values, weights), axis=0))


def _reblocked(values: Array, weights: Array, length: int) -> tuple[Array, Array]:
    """Return the values and weights of groups of `length` blocks. The last group takes any that are left."""
    starts = np.arange(0, len(weights) - length + 1, length)
    totals = np.add.reduceat(weights, starts)
    sums = np.add.reduceat(values * along_blocks(weights, values), starts)
    return sums / along_blocks(totals, sums), totals


def reblocking_length(values: Array, weights: Array) -> int:
    """Return how many neighbouring blocks to join so that no column of `values` shows a correlation.

    The length is a power of two. No joining leaves fewer than `FEWEST_BLOCKS` blocks.
    """
    length = 1
    while len(weights) // (2 * length) >= FEWEST_BLOCKS:
        spread = deviations(*_reblocked(values, weights, length))
        squares = (spread**2).sum(axis=0)
        varying = squares > 1e-24
        scores = (spread[1:] * spread[:-1]).sum(axis=0)[varying] / squares[varying] * np.sqrt(len(spread))
        # Without correlation each score is a standard normal: test their mean, and the largest.
        if not varying.any() or (scores.mean() < 1.5 and scores.max() < 2 + np.sqrt(2 * np.log(len(scores)))):
            break
        length *= 2
    return length


def mean_and_covariance(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean of `values` (block, column) and the covariance of that mean, after reblocking."""
    spread = deviations(*_reblocked(values, weights, reblocking_length(values, weights)))
    return _mean(values, weights), spread.T @ spread


def assemble(symbols: tuple[str, ...], blocks: Blocks, corrections: Corrections) -> Forces:
    """Return the energy, forces, pressure and stress of a run, with their error bars and covariances.

    The biased part and the correction are added block by block, so the error bars allow for their
    correlation. Those of the derivatives are then widened by the noise of the Jastrow factor's optimisation.

    Args:
        symbols: The element of each atom.
        blocks: The sampled blocks.
        corrections: The Z-vector correction of each block.

    Raises:
        InputError: If there are not as many corrections as blocks.
    """
    if len(corrections.forces) != len(blocks):
        raise InputError(f"There are {len(blocks)} blocks but {len(corrections.forces)} corrections.")
    weights, energies = blocks.sums["weight"], blocks.energies()

    def parts(variable: str, correction: Array | None, sign: int = -1) -> dict[str, Array]:
        if correction is None or not blocks.measures(variable):
            return {}
        biased = sign * blocks.gradients(variable)
        return dict(zip(PARTS, (biased, correction, biased + correction), strict=True))

    forces, pressure = parts("positions", corrections.forces), parts("volume", corrections.pressure)
    stress = parts("strain", corrections.stress, sign=1)
    series = [energies, *forces.values(), *pressure.values(), *stress.values()]
    length = reblocking_length(np.hstack([values.reshape(len(blocks), -1) for values in series]), weights)

    spread = deviations(*_reblocked(forces["unbiased"].reshape(len(blocks), -1), weights, length))
    ratio = optimization_ratio(blocks, float(np.mean((spread**2).sum(axis=0))))
    wider = 1 + (ratio or 0.0)
    of_stress = deviations(*_reblocked(stress["unbiased"], weights, length)) if stress else None

    def estimates(by_part: dict[str, Array]) -> dict[str, Estimate]:
        sampled = {part: estimate(*_reblocked(values, weights, length)) for part, values in by_part.items()}
        return {part: Estimate(value, wider**0.5 * error) for part, (value, error) in sampled.items()}

    return Forces(
        symbols=symbols,
        energy=estimate(*_reblocked(energies, weights, length)),
        forces=estimates(forces),
        pressure=estimates(pressure),
        covariance=wider * spread.T @ spread,
        samples=blocks.samples,
        blocks=len(spread),
        core_seconds=blocks.core_seconds,
        optimization_ratio=ratio,
        stress=estimates(stress),
        stress_covariance=None if of_stress is None else wider * of_stress.T @ of_stress,
        forces_stress_covariance=None if of_stress is None else wider * spread.T @ of_stress,
        dmc=blocks.dmc,
    )
