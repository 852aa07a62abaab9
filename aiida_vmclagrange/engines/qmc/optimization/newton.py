"""One Newton step on a noisy gradient.

The energy above its minimum, the `excess`, is `g . H^-1 g / 2`. Noise in g adds to that estimate as much as
a whole step would leave. Two independent halves of the samples tell the two apart, and the step takes
the share of the way that leaves least, as a Kalman filter does.
"""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.optimization.curvature import Curvature
from aiida_vmclagrange.model.record import Array

_TOLERANCE = 0.1
# Of ln Psi, as a standard deviation, and of ln F.
_LARGEST_LOG_CHANGE, _LARGEST_TWO_BODY_CHANGE = 0.7, 0.25
# What a whole step leaves of the excess, because the energy is not the quadratic that H says.
_MODEL_ERROR = 0.1
# Three standard deviations of a measured excess, in units of the noise over the root of the parameters.
_DOUBT = 10


class Step(NamedTuple):
    """`excess` is what is expected after the `change`, and `noise` what a whole step would have left."""

    change: Array
    excess: float
    noise: float


def newton_step(curvature: Curvature, halves: Array, expected_excess: float, caution: int) -> Step:
    first, second = (curvature.solve(gradient, _TOLERANCE) for gradient in halves)
    direction = -(first + second) / 2
    noise = max(float((first - second) @ (halves[0] - halves[1])) / 8, 1e-14)
    measured = -float(direction @ halves.mean(axis=0)) / 2 - noise
    doubt = _DOUBT * noise / len(direction) ** 0.5
    excess = min(max(expected_excess, measured - doubt), max(measured, 0.0) + doubt)
    overshoot = max(
        curvature.log_change(direction) / _LARGEST_LOG_CHANGE, abs(direction[0]) / _LARGEST_TWO_BODY_CHANGE
    )
    share = 1 / max(1 + noise / excess, overshoot) / 2**caution
    left = (1 - share) ** 2 * excess + share**2 * (noise + _MODEL_ERROR * excess)
    return Step(share * direction, left, noise)
