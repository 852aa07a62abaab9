"""The linear algebra of one step of stochastic reconfiguration."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dsyrk

from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.record import Array

_SHIFT = 1e-3
# An exponent hardly matters while its coefficients are small, and would then take a huge step.
_NONLINEAR_SHIFT = 3e-3
_CHUNK = 1024


class Samples(NamedTuple):
    """`logs` is d ln Psi / d parameter, in single precision because it is what fills the memory."""

    weights: Array  # (step, walker)
    energies: Array  # (step, walker)
    logs: Array  # (step, walker, parameter)


class Direction(NamedTuple):
    """A step of `t * vector` changes the energy by `t * slope` and ln Psi by `t * length`, rms."""

    vector: Array
    slope: float
    length: float
    energy: float
    energy_error: float
    devmax: float


def _solve_shifted(rows: Array, targets: Array) -> Array:
    """`(R^T R + 1)^-1 R^T targets`, in the space of the parameters or of the samples if that is smaller."""
    by_samples = len(rows) < rows.shape[1]
    tall = rows.T if by_samples else rows
    gram = np.eye(tall.shape[1], order="F")
    for start in range(0, len(tall), _CHUNK):
        gram = dsyrk(1.0, tall[start : start + _CHUNK].astype(float).T, 1.0, gram, overwrite_c=True)
    factor = scipy.linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    if by_samples:
        return np.einsum("s,sk->k", scipy.linalg.cho_solve(factor, targets, check_finite=False), rows)
    return scipy.linalg.cho_solve(factor, np.einsum("s,sk->k", targets, rows), check_finite=False)


def natural_gradient(samples: Samples, nonlinear: int) -> Direction:
    """Solve `S x = -dE/dp`. The first `nonlinear` parameters are logarithms. Overwrites `samples.logs`."""
    weights, logs = samples.weights / samples.weights.sum(), samples.logs
    energy = float((weights * samples.energies).sum())
    if not np.isfinite(energy):
        raise OptimizationDiverged("the energy is a NaN")
    excess = samples.energies - energy
    logs -= np.einsum("sw,swk->k", weights, logs).astype(logs.dtype)

    # Walkers are independent, so the scatter of their shares is the error.
    shares = 2 * np.einsum("sw,swk->wk", weights * excess, logs)
    gradient, errors = shares.sum(axis=0), shares.std(axis=0, ddof=1) * np.sqrt(len(shares))
    devmax = np.abs(gradient[errors > 0] / errors[errors > 0]).max()
    energy_error = (weights * excess).sum(axis=0).std(ddof=1) * np.sqrt(len(shares))

    roots = np.sqrt(weights).ravel()
    rows = logs.reshape(len(roots), -1)
    rows *= roots[:, None].astype(logs.dtype)
    shifts = _SHIFT * np.einsum("sk,sk->k", rows, rows).astype(float) + 1e-9
    shifts[:nonlinear] += _NONLINEAR_SHIFT
    scales = 1 / np.sqrt(shifts)
    rows *= scales.astype(logs.dtype)
    scaled = _solve_shifted(rows, -2 * roots * excess.ravel())
    vector, length = scales * scaled, np.linalg.norm(rows @ scaled.astype(logs.dtype))
    return Direction(
        vector, float(gradient @ vector), float(length), energy, float(energy_error), float(devmax)
    )
