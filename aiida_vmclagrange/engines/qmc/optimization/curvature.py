"""This module estimates the curvature H of the energy in the Jastrow factor's parameters, and solves with it.

`H = <grad O . grad O>`, up to terms that vanish with the variance and the core potentials. That takes no
local energy, and a few thousand samples fix it, since each electron counts.

H is never formed. In a model of it, an electron's features are independent of its partners (see
`wavefunction/features.py`). That model is a Kronecker product with a cheap inverse, which preconditions the
solves and stands in where the samples are too few.
"""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.simd.groups import in_groups
from aiida_vmclagrange.engines.qmc.wavefunction.features import PAIR_SHARE, ParameterMatrix, features_at
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array

# The ridge is relative to the diagonals of both Kronecker factors. Modes that are softer move no force.
SMALLEST_RIDGE = 1e-4
# On a diagonal element below this the ridge rises again. A Gaussian that is too wide for its cell leaves
# little but the errors of its lattice sum, which huge coefficients would magnify.
_FAINT = 1e-2
# The features of all samples have at most so many numbers.
_MOST_NUMBERS = 40_000_000
# Each array in one product has about so many numbers, so that it stays in the cache.
_NUMBERS_AT_ONCE = 20_000
_MOST_ITERATIONS = 40


def _with_ridge(matrix: Array, ridge: float) -> Array:
    diagonal = np.diag(matrix)
    return matrix + np.diag(ridge * (diagonal + _FAINT**2 / (np.abs(diagonal) + 1e-9)) + 1e-9)


class KroneckerModel:
    """A `KroneckerModel` is the quadratic form `tr(D^T A D P)` of a change D (feature, partner).

    Args:
        jastrow: The Jastrow factor, which says which parameters are free.
        slopes: A, the mean of the products of the features' gradients, summed over the electrons.
        partners: P, the mean product of an electron's partners.
        ridge: The share of its diagonal that is added to A, and to the covariance of the partners.
    """

    def __init__(self, jastrow: Jastrow, slopes: Array, partners: Array, ridge: float) -> None:
        self._layout, self._means = ParameterMatrix(jastrow), partners[0]
        means = np.outer(self._means, self._means)
        scatter = _with_ridge((partners - means)[1:, 1:], ridge)
        self._slopes, self._partners = _with_ridge(slopes, ridge), means + np.pad(scatter, (1, 0))
        self._is_whole = jastrow.four_body

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        scatter = (self._partners - np.outer(self._means, self._means))[1:, 1:]
        variances, axes = scipy.linalg.eigh(scatter, self._slopes[1:, 1:])
        return axes, 2 / np.add.outer(variances, variances)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return scipy.linalg.lu_factor(self._layout.restricted(self._slopes, self._partners))

    def times(self, vectors: Array) -> Array:
        """Return the model's matrix times each of the `vectors` (..., parameter)."""
        return self._layout.fold(self._slopes @ self._layout.unfold(vectors) @ self._partners)

    def solve(self, gradients: Array) -> Array:
        """Return the inverse of the model's matrix times each of the `gradients` (..., parameter).

        Without four-body terms the model is only part of a Kronecker product, but is small enough to be
        formed.
        """
        if self._is_whole:
            return self._solve_product(gradients)
        return scipy.linalg.lu_solve(self._factors, gradients.T).T

    def _solve_product(self, gradients: Array) -> Array:
        """Solve with the whole product. The partners' mean acts as a one-body term, and is split off."""
        matrices, (axes, softness) = self._layout.unfold(gradients), self._modes
        single = matrices[..., 0].copy()
        pair = (matrices * (1 + np.eye(len(self._means))) / 2 - single[..., None] * self._means)[..., 1:, 1:]
        pair = axes.T @ (pair + pair.swapaxes(-1, -2)) / 2 @ axes
        matrices[..., 1:, 1:] = axes @ (softness * pair) @ axes.T
        matrices[..., 0] = np.linalg.solve(self._slopes, single.T).T
        matrices[..., 1:, 0] -= matrices[..., 1:, 1:] @ self._means[1:]
        return self._layout.pick(matrices)


def _visits(walk: Walk, wavefunction: Wavefunction, sweeps: int) -> tuple[Array, Array]:
    positions, weights, _ = walk.advance(wavefunction, sweeps)
    return positions.reshape(-1, *positions.shape[2:]), in_groups(weights)


def _rows(values: Array) -> Array:
    """Return the `values` with one last axis for all electrons of all samples."""
    return values.reshape(*values.shape[:-3], -1)


class Curvature:
    """A `Curvature` is an estimate of H from a short walk.

    Args:
        pool: The equilibrated walkers.
        wavefunction: The trial function, with its Jastrow factor.
        visited: Roughly the samples times the electrons that the walk should visit, if memory allows.
        ridge: The regularisation of the Kronecker model.

    Attributes:
        means: The mean of O, (parameter,).
        model: The Kronecker model of H.
    """

    def __init__(
        self, pool: WalkerPool, wavefunction: Wavefunction, visited: float, ridge: float = SMALLEST_RIDGE
    ) -> None:
        jastrow, electrons = wavefunction.jastrow, wavefunction.electrons
        assert jastrow is not None
        self._layout, parameters = ParameterMatrix(jastrow), len(jastrow.free_vector())
        numbers = electrons * self._layout.size
        samples = min(visited / electrons, _MOST_NUMBERS / 5 / numbers)
        visits = pool.run(_visits, wavefunction, math.ceil(samples / pool.walkers))
        positions, weights = map(np.concatenate, zip(*visits, strict=True))
        self._model_share = parameters / (parameters + electrons * weights.size)
        weights = np.repeat(weights[:, None] / weights.sum(), electrons, axis=1)
        step = math.ceil(_NUMBERS_AT_ONCE / (self._layout.size * weights[0].size))
        self._parts = [
            (weights[start : start + step], features_at(wavefunction, positions[start : start + step]))
            for start in range(0, len(weights), step)
        ]
        slopes, partners, values = self._moments()
        self.means = self._layout.fold(values)
        self.model = KroneckerModel(jastrow, slopes, partners / electrons, ridge)
        self._bare_model = KroneckerModel(jastrow, slopes, partners / electrons, ridge / 100)

    def _moments(self) -> Array:
        """Return the mean products of slopes with slopes, partners with partners, and values with partners.

        They are in double precision, since only the ridge keeps them from being singular.
        """
        sums = np.zeros((3, self._layout.size, self._layout.size))
        for weights, features in self._parts:
            values, slopes, partners = (_rows(part * np.sqrt(weights)).astype(float) for part in features)
            sums += sum(axis @ axis.T for axis in slopes), partners @ partners.T, values @ partners.T
        sums[2, :, 1:] *= PAIR_SHARE
        return sums

    def _sampled_times(self, vector: Array) -> Array:
        change = self._layout.unfold(vector).astype(self._parts[0][0].dtype)
        total = np.zeros(change.shape)
        for weights, features in self._parts:
            slopes, partners = _rows(features.slopes), _rows(features.partners)
            drifts = np.einsum("kmr,mr->kr", slopes, change @ partners) * weights.ravel()
            total += np.einsum("kmr,kr->mr", slopes, drifts) @ partners.T
        return self._layout.fold(total)

    def times(self, vector: Array) -> Array:
        """Return H times the `vector` (parameter,). The fewer the samples, the more H leans on the model."""
        beyond_model = self._sampled_times(vector) - self._bare_model.times(vector)
        return self.model.times(vector) + (1 - self._model_share) * beyond_model

    def solve(self, gradient: Array, tolerance: float) -> Array:
        """Return `H^-1 gradient` by preconditioned conjugate gradients, to a relative `tolerance`.

        The residual is measured in the model's metric. SciPy's solver would use its length, and miss soft
        modes.
        """
        solution, residual = np.zeros_like(gradient), gradient
        direction = self.model.solve(residual)
        first = size = residual @ direction
        for _ in range(_MOST_ITERATIONS):
            if not size > tolerance**2 * first:
                break
            image = self.times(direction)
            length = size / (direction @ image)
            solution, residual = solution + length * direction, residual - length * image
            preconditioned, earlier = self.model.solve(residual), size
            size = residual @ preconditioned
            direction = preconditioned + size / earlier * direction
        return solution

    def log_change(self, vector: Array) -> float:
        """Return the standard deviation of what this change of the parameters adds to ln Psi."""
        change = self._layout.unfold(vector).astype(self._parts[0][0].dtype)
        change[:, 1:] *= PAIR_SHARE
        logs = np.concatenate(
            [
                (part.values * np.tensordot(change, part.partners, 1)).sum(axis=(0, 2))
                for _, part in self._parts
            ]
        )
        weights = np.concatenate([weights[:, 0] for weights, _ in self._parts])
        return float(np.sqrt(np.cov(logs.ravel(), aweights=weights.ravel())))
