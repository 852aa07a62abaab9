"""This module takes one Newton step on a noisy gradient.

Noise in g adds as much to the estimate of the excess as a whole step would leave behind. Two independent
halves of the samples tell the noise from the true excess. The step then goes the share of the way that leaves
the least excess, as a Kalman filter does.
"""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.optimization.convergence import copies_in
from aiida_vmclagrange.engines.qmc.optimization.curvature import Curvature
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

_TOLERANCE = 0.1
# A step may change ln Psi by at most this standard deviation in each of `copies_in`, and ln F by at most
# this much.
_LARGEST_LOG_CHANGE, _LARGEST_TWO_BODY_CHANGE = 0.7, 0.25
# A whole step leaves this share of the excess, because the energy is not the quadratic that H says.
_MODEL_ERROR = 0.1
# Three standard deviations of a measured excess are this times the noise, over the root of the parameters.
_DOUBT = 10


class Step(NamedTuple):
    """A `Step` is a change of the parameters, with what it is expected to leave.

    Attributes:
        change: The change of `Jastrow.free_vector()`.
        excess: The energy above the minimum that is expected afterwards, in hartree.
        noise: The excess that the gradient's noise would have left after a whole step.
    """

    change: Array
    excess: float
    noise: float


def newton_step(
    curvature: Curvature, halves: Array, expected_excess: float, caution: int, wavefunction: Wavefunction
) -> Step:
    """Return the step for one iteration.

    Args:
        curvature: The estimate of H.
        halves: The gradients of two independent halves of the samples, (2, parameter).
        expected_excess: The excess that the last step was expected to leave, or infinity at the start.
        caution: How often the step is halved.
        wavefunction: The trial function whose factor takes the step.
    """
    first, second = (curvature.solve(gradient, _TOLERANCE) for gradient in halves)
    direction = -(first + second) / 2
    noise = max(float((first - second) @ (halves[0] - halves[1])) / 8, 1e-14)
    measured = -float(direction @ halves.mean(axis=0)) / 2 - noise
    doubt = _DOUBT * noise / len(direction) ** 0.5
    excess = min(max(expected_excess, measured - doubt), max(measured, 0.0) + doubt)
    assert wavefunction.jastrow is not None
    two_body = abs(direction[0]) if wavefunction.jastrow.form == "paper" else 0.0
    largest = _LARGEST_LOG_CHANGE * copies_in(wavefunction) ** 0.5
    overshoot = max(curvature.log_change(direction) / largest, two_body / _LARGEST_TWO_BODY_CHANGE)
    share = 1 / max(1 + noise / excess, overshoot) / 2**caution
    left = (1 - share) ** 2 * excess + share**2 * (noise + _MODEL_ERROR * excess)
    return Step(share * direction, left, noise)
