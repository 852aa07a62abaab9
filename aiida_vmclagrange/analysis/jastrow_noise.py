"""What the optimisation of the Jastrow factor leaves in the forces, beside the noise of their sampling.

Both kinds of noise are the local energy's, felt through the wavefunction's change as an atom moves. So the
first is given the covariance of the second, times a ratio. `benchmarks/jastrow_noise.py` measures the
constants here.
"""

from typing import NamedTuple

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


class Widening(NamedTuple):
    """Variances, in units of the jackknife's. `optimization` is None if the blocks do not tell."""

    sampling: float
    optimization: float | None

    @property
    def whole(self) -> float:
        return self.sampling + (self.optimization or 0.0)


def widening(blocks: Blocks, variance: float) -> Widening:
    """`variance` is the jackknife's of a force, as a mean over the components. A single atom has none."""
    if blocks.jastrow_noise is None:
        return Widening(1.0, None)
    uncorrected = blocks.jastrow_noise * blocks.samples
    if "jastrow_correction" not in blocks.sums or variance < 1e-14:
        return Widening(1.0, uncorrected)
    sums, weights = blocks.sums, blocks.sums["weight"]
    left = (
        _FIRST_ORDER_ERROR**2 * _squared_mean(sums["jastrow_correction"], weights)
        + _squared_mean(sums["jastrow_uncertainty"], weights)
        + _SECOND_ORDER**2 * _squared_mean(sums["jastrow_excess"], weights)
    )
    # This one falls with further samples, as the jackknife's does.
    shared = float(sums["jastrow_variance"].sum() / weights.sum() ** 2)
    return Widening(1 + shared / variance, left / variance)
