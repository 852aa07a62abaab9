"""This module builds a scan from correlated sampling, where points measure their neighbours' energies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from aiida_vmclagrange.analysis.slope import Scan
from aiida_vmclagrange.model.record import Array

# These are the numerical errors, in atomic units, that single precision leaves in an energy and that the
# response leaves in the biased and unbiased force or pressure.
_RESOLUTIONS = {"force": (2e-5, 5e-5, 5e-5), "pressure": (2e-5, 1e-6, 1e-6)}


def neighbours_of(point: int, points: int) -> list[int]:
    """Return the indices of the points next to `point`, in a scan that has so many `points`."""
    return [other for other in (point - 1, point + 1) if 0 <= other < points]


def _operator(points: int) -> Array:
    """Return the linear map (point, 3, measured) from the points' concatenated means to `Scan.values`."""
    rises, forces = np.zeros((points, 4 * points - 2)), np.zeros((points, 2, 4 * points - 2))
    column = 0
    for point in range(points):
        forces[point, :, column : column + 2] = np.eye(2)
        column += 2
        for other in neighbours_of(point, points):
            # Each energy difference is measured from both ends. The mean of the two has the noise of the
            # forces at both ends, as the integral of the forces has.
            rises[max(point, other), column] = (other - point) / 2
            column += 1
    energies = rises.cumsum(axis=0)
    return np.concatenate([(energies - energies.mean(axis=0))[:, None], forces], axis=1)


def _next_term(scan: Scan) -> Array:
    """Estimate the first term (point, 3) that the fits omit, from the decay of the SCF's terms."""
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
    """Return the `Scan` of points that were measured by correlated sampling.

    Its energies are relative to their mean. Their noise almost cancels against that of the forces, so small
    systematic errors matter, and the scan gets an allowance for them.

    Args:
        coordinates: The increasing values of the coordinate (point,), as in `Scan`.
        power: The power of the coordinate in which the fits are polynomials.
        scf_energies: The SCF energy at each point, in hartree.
        means: For each point its biased and its unbiased `-dE/dx`, and then the energy of each of
            `neighbours_of` it less its own.
        covariances: The covariance of each point's means.
        quantity: The name of `-dE/dx`, which is "force" or "pressure".
    """
    operator = _operator(len(coordinates))
    covariance = np.tensordot(operator @ scipy.linalg.block_diag(*covariances), operator, (2, 2))
    scan = Scan(coordinates, power, scf_energies, operator @ np.concatenate(means), covariance)
    omitted = _next_term(scan)
    resolution = np.diag(np.square(_RESOLUTIONS[quantity] * len(coordinates))).reshape(covariance.shape)
    return replace(scan, allowance=resolution + np.multiply.outer(omitted, omitted))
