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
_FIRST_ORDER_ERROR, _SECOND_ORDER = 0.07, 0.2
# Uncorrected, the variance from one sample of the optimisation over that from one of TurboRVB's sampling.
_UNCORRECTED = 0.1


def uncorrected_noise(energy_errors: Array, blocks: Blocks) -> float:
    """`Blocks.jastrow_noise`, for a factor that is the mean of iterations with these errors of the energy."""
    weight, energy, square = (blocks.sums[name].sum() for name in ("weight", "energy", "energy_squared"))
    variance = square / weight - (energy / weight) ** 2
    return float(_UNCORRECTED / (variance * np.sum(energy_errors**-2.0)))


def _squared_mean(sums: Array, weights: Array) -> float:
    """Averaged over the components, and without what their noise adds to it."""
    mean = sums.sum(axis=0) / weights.sum()
    noise = ((sums - along_blocks(weights, sums) * mean) ** 2).sum(axis=0) / weights.sum() ** 2
    return max(float(np.mean(mean**2 - noise)), 0.0)


def variance_ratio(blocks: Blocks, sampling_errors: Array) -> float | None:
    """The optimisation's variance over that of the sampling. None if the blocks do not tell."""
    if blocks.jastrow_noise is None:
        return None
    ratio = blocks.jastrow_noise * blocks.samples
    if "jastrow_correction" in blocks.sums:
        weights = blocks.sums["weight"]
        left = (
            _FIRST_ORDER_ERROR**2 * _squared_mean(blocks.sums["jastrow_correction"], weights)
            + _squared_mean(blocks.sums["jastrow_uncertainty"], weights)
            + _SECOND_ORDER**2 * _squared_mean(blocks.sums["jastrow_excess"], weights)
        )
        # A single atom has neither a force nor an error.
        ratio += left / variance if (variance := float(np.mean(sampling_errors**2))) > 1e-14 else 0.0
    return ratio
