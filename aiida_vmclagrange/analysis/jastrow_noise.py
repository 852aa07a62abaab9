"""This module estimates the noise that the optimisation of the Jastrow factor leaves in the forces.

Like the noise of sampling, it comes from the fluctuations of the local energy, felt through the change of the
wavefunction as an atom moves. So its covariance is taken to be that of the sampling times one ratio.
`benchmarks/jastrow_noise.py` measures the constants here.
"""

import numpy as np

from aiida_vmclagrange.model.blocks import Blocks, along_blocks
from aiida_vmclagrange.model.record import Array

# Besides its measured uncertainty, the first-order correction misses this fraction of itself, and a force of
# so much per bohr times the excess, which is the energy above the Jastrow factor's minimum.
_FIRST_ORDER_ERROR, _SECOND_ORDER = 0.07, 0.35
# So many times its noise is taken off the correction's mean square. Otherwise a noisy pilot would report an
# error that more sampling seems unable to remove.
_NOISE_FACTOR = 4
# Without the correction, a force's noise is so much per bohr times the optimisation's error bar of the
# energy.
_UNCORRECTED = 0.25


def uncorrected_noise(energy_errors: Array) -> float:
    """Return the variance that an optimisation leaves in an uncorrected force, in (hartree/bohr)^2.

    The Jastrow factor is the mean of some iterations, and `energy_errors` are the error bars of their
    energies, in hartree. The result is stored as `Blocks.jastrow_noise`.
    """
    return float(_UNCORRECTED**2 / np.sum(energy_errors**-2.0))


def _squared_mean(sums: Array, weights: Array, noise_factor: float = 0) -> float:
    """Return the mean's square less `noise_factor` times its variance, averaged over the components."""
    mean = sums.sum(axis=0) / weights.sum()
    noise = ((sums - along_blocks(weights, sums) * mean) ** 2).sum(axis=0) / weights.sum() ** 2
    return max(float(np.mean(mean**2 - noise_factor * noise)), 0.0)


def optimization_ratio(blocks: Blocks, variance: float) -> float | None:
    """Return the variance that the optimisation leaves in a force, divided by that of the sampling.

    Args:
        blocks: The sampled blocks.
        variance: The jackknife variance of the forces, averaged over their components, in (hartree/bohr)^2.
            It is zero for a single atom.

    Returns:
        The ratio, or None if the blocks do not determine it.
    """
    if blocks.jastrow_noise is None:
        return None
    if variance < 1e-14:
        return None if blocks.jastrow_noise else 0.0
    if "jastrow_correction" not in blocks.sums:
        return blocks.jastrow_noise / variance
    weights = blocks.sums["weight"]
    correction, uncertainty, excess = (
        blocks.sums[f"jastrow_{name}"] for name in ("correction", "uncertainty", "excess")
    )
    missed = _FIRST_ORDER_ERROR**2 + _squared_mean(uncertainty, weights) / _squared_mean(correction, weights)
    first_order = missed * _squared_mean(correction, weights, _NOISE_FACTOR)
    return (first_order + _SECOND_ORDER**2 * _squared_mean(excess, weights)) / variance
