"""What the optimisation of the Jastrow factor leaves in the forces, beside the noise of their sampling.

Both kinds of noise are the local energy's, felt through the wavefunction's change as an atom moves. So the
first is given the covariance of the second, times a ratio. `benchmarks/jastrow_noise.py` measures the
constants here.
"""

import numpy as np

from aiida_vmclagrange.model.blocks import Blocks, along_blocks
from aiida_vmclagrange.model.record import Array

# What the first-order correction misses, besides its measured uncertainty: this share of itself, and so much
# per bohr of the energy's excess.
_FIRST_ORDER_ERROR, _SECOND_ORDER = 0.07, 0.35
# A mean square counts only beyond so many times its noise. A pilot would else report a floor that is none.
_NOISE_FACTOR = 4
# Uncorrected, per bohr of the error that the optimisation's samples give the energy.
_UNCORRECTED = 0.25


def uncorrected_noise(energy_errors: Array) -> float:
    """`Blocks.jastrow_noise`, for a factor that is the mean of iterations with these errors of the energy."""
    return float(_UNCORRECTED**2 / np.sum(energy_errors**-2.0))


def _squared_mean(sums: Array, weights: Array, noise_factor: float = 0) -> float:
    """Averaged over the components, less `doubt` times what their noise adds to it."""
    mean = sums.sum(axis=0) / weights.sum()
    noise = ((sums - along_blocks(weights, sums) * mean) ** 2).sum(axis=0) / weights.sum() ** 2
    return max(float(np.mean(mean**2 - noise_factor * noise)), 0.0)


def optimization_ratio(blocks: Blocks, variance: float) -> float | None:
    """The optimisation's variance over the sampling's, or None if the blocks do not tell.

    `variance` is the jackknife's of a force, as a mean over the components. A single atom has none.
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
