"""This module estimates the noise that the optimisation of the Jastrow factor leaves in the forces.

Like the noise of sampling, it comes from the fluctuations of the local energy, felt through the change of the
wavefunction as an atom moves. So its covariance is taken to be that of the sampling times one ratio.

The built-in sampler corrects for that noise, and measures the correction's last and smallest term. The error
that remains is taken to be as large as that term. Only a run without the correction needs a fitted constant,
which `benchmarks/jastrow_noise.py` measures.
"""

import numpy as np

from aiida_vmclagrange.model.blocks import Blocks, along_blocks
from aiida_vmclagrange.model.record import Array

# So many times its noise is taken off the remainder's mean square. Otherwise a noisy pilot would report an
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


def _squared_mean(sums: Array, weights: Array) -> float:
    """Return the mean's square less a multiple of its variance, averaged over the components."""
    mean = sums.sum(axis=0) / weights.sum()
    noise = ((sums - along_blocks(weights, sums) * mean) ** 2).sum(axis=0) / weights.sum() ** 2
    return max(float(np.mean(mean**2 - _NOISE_FACTOR * noise)), 0.0)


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
    if "jastrow_uncertainty" not in blocks.sums:
        return blocks.jastrow_noise / variance
    return _squared_mean(blocks.sums["jastrow_uncertainty"], blocks.sums["weight"]) / variance
