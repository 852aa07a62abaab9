"""A scan whose energies come from correlated sampling: each point has measured its neighbours' too."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from aiida_vmclagrange.analysis.slope import Scan
from aiida_vmclagrange.model.record import Array

# In atomic units: what single precision leaves of an energy, and the response of a force or a pressure.
_RESOLUTIONS = {"force": (2e-5, 5e-5, 5e-5), "pressure": (2e-5, 1e-6, 1e-6)}


def neighbours_of(point: int, points: int) -> list[int]:
    return [other for other in (point - 1, point + 1) if 0 <= other < points]


def _operator(points: int) -> Array:
    """From all that the points have measured, in a row, to `Scan.values`."""
    rises, forces = np.zeros((points, 4 * points - 2)), np.zeros((points, 2, 4 * points - 2))
    column = 0
    for point in range(points):
        forces[point, :, column : column + 2] = np.eye(2)
        column += 2
        for other in neighbours_of(point, points):
            # The mean of both directions has the noise of the forces at both ends, and so of their integral.
            rises[max(point, other), column] = (other - point) / 2
            column += 1
    energies = rises.cumsum(axis=0)
    return np.concatenate([(energies - energies.mean(axis=0))[:, None], forces], axis=1)


def _next_term(scan: Scan) -> Array:
    """The size of the first polynomial that the curves lack, if those of the SCF energies keep falling."""
    sizes = np.maximum(np.abs(scan.baseline_weights[-3:]), 1e-12)
    size = sizes[-1] * min(max(sizes[1:] / sizes[:-1]), 1)
    energies, forces = (terms[:, -1] for terms in scan.terms(scan.highest_degree + 1, scan.coordinates))
    return size * np.column_stack([energies, forces, forces])


def correlated_scan(
    coordinates: Array,
    power: float,
    scf_energies: Array,
    means: Sequence[Array],
    covariances: Sequence[Array],
    quantity: str = "force",
) -> Scan:
    """A point has the biased and the unbiased force, and the energies of `neighbours_of` it less its own.

    The scan's energies are about their mean. Their noise all but cancels against that of the forces, so
    errors that are no noise need an allowance.
    """
    operator = _operator(len(coordinates))
    covariance = np.tensordot(operator @ scipy.linalg.block_diag(*covariances), operator, (2, 2))
    scan = Scan(coordinates, power, scf_energies, operator @ np.concatenate(means), covariance)
    omitted = _next_term(scan)
    resolution = np.diag(np.square(_RESOLUTIONS[quantity] * len(coordinates))).reshape(covariance.shape)
    return replace(scan, allowance=resolution + np.multiply.outer(omitted, omitted))
