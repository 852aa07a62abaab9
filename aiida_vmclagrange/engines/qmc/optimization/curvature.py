"""This module estimates the curvature H of the energy in the Jastrow factor's parameters, and solves with it.

`H = <grad O . grad O>`, up to terms that vanish with the variance and the core potentials. That takes no
local energy, and a few thousand samples fix it, since each electron counts.

H is never formed. In a model of it, an electron's features are independent of its partners (see
`wavefunction/features.py`). That model is a Kronecker product with a cheap inverse, which preconditions the
solves and stands in where the samples are too few.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.simd.groups import in_groups
from aiida_vmclagrange.engines.qmc.wavefunction.features import FeatureEvaluator, ParameterMatrix
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.shared_terms import core_exponents

# The ridge is relative to the diagonals of both Kronecker factors. Modes that are softer move no force.
SMALLEST_RIDGE = 1e-4
# The shared features are few, so the samples fix their softer modes too. Their ridge is lower by this factor.
_SHARED_RIDGE = 0.01
# On a diagonal element below this the ridge rises again. A Gaussian that is too wide for its cell leaves
# little but the errors of its lattice sum, which huge coefficients would magnify.
_FAINT = 1e-2
# The features of all samples have at most so many numbers.
_MOST_NUMBERS = 40_000_000
# Each array in one product has about so many numbers, so that it stays in the cache.
_NUMBERS_AT_ONCE = 20_000
_MOST_ITERATIONS = 40


def _with_ridge(matrix: Array, ridge: float, shared: int = 0) -> Array:
    diagonal = np.diag(matrix)
    scaled = np.where(np.arange(len(matrix)) < shared, _SHARED_RIDGE, 1) * diagonal
    return matrix + np.diag(ridge * (scaled + _FAINT**2 / (np.abs(diagonal) + 1e-9)) + 1e-9)


class KroneckerModel:
    """A `KroneckerModel` is the quadratic form `e^T A e + tr(Q A Q S)` of a change of the parameters.

    Q is the change of `pair`. The vector e is that of the features' factors, plus Q times the partners' mean,
    which acts as a one-body term. Without atomic terms there is no Q, and the model is H itself.

    Args:
        layout: The arrangement of the parameters.
        slopes: A, the mean of the products of the features' gradients, summed over the electrons.
        means: The mean of an electron's partners.
        scatter: S, their covariance.
        ridge: The share of its diagonal that is added to A and to S.
    """

    def __init__(
        self, layout: ParameterMatrix, slopes: Array, means: Array, scatter: Array, ridge: float
    ) -> None:
        self._layout, self._means, self._atomic = layout, means, np.s_[..., layout.shared :]
        self._slopes, self._scatter = _with_ridge(slopes, ridge, layout.shared), _with_ridge(scatter, ridge)
        self._atomic_slopes = self._slopes[layout.shared :, layout.shared :]

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        variances, axes = scipy.linalg.eigh(self._scatter, self._atomic_slopes)
        return axes, 2 / np.add.outer(variances, variances)

    @cached_property
    def _inverse_slopes(self) -> Array:
        return np.linalg.inv(self._slopes)

    @cached_property
    def _inverse_restricted(self) -> Array:
        return np.linalg.inv(self._layout.restricted(self._atomic_slopes, self._scatter))

    def times(self, vectors: Array) -> Array:
        """Return the model's matrix times each of the `vectors` (..., parameter)."""
        factors, pair = self._layout.unfold(vectors.copy())
        factors[self._atomic] += pair @ self._means
        factors = factors @ self._slopes
        pair = factors[self._atomic][..., None] * self._means + self._atomic_slopes @ pair @ self._scatter
        return self._layout.fold(factors, pair)

    def solve(self, gradients: Array) -> Array:
        """Return the inverse of the model's matrix times each of the `gradients` (..., parameter).

        Without four-body terms Q is only part of a Kronecker product, but is small enough to be formed.
        """
        layout, factors = self._layout, gradients[..., : self._layout.features]
        rest = gradients - layout.fold(factors, factors[self._atomic][..., None] * self._means)
        if layout.is_full:
            axes, softness = self._modes
            pair = layout.unfold(rest)[1] * (1 + np.eye(layout.functions)) / 2
            pair = axes @ (softness * (axes.T @ pair @ axes)) @ axes.T
        else:
            rest[..., layout.features :] = rest[..., layout.features :] @ self._inverse_restricted
            pair = layout.unfold(rest)[1]
        factors = factors @ self._inverse_slopes
        factors[self._atomic] -= pair @ self._means
        return layout.pick(factors, pair)


def _one_visit_to_each_core(jastrow: Jastrow, features: int) -> Array:
    """Return the largest squared slope that each core Gaussian has, and zero for the other features.

    A short walk may never come near a nucleus, and H would then allow any step there. So H is given one visit
    more than the walk has made.
    """
    if jastrow.shared is None:
        return np.zeros(features)
    none = jastrow.shared.with_vector(0 * jastrow.shared.vector())
    cores = replace(none, core=2 / math.e * core_exponents(jastrow.shells, jastrow.exponents))
    steepest = replace(jastrow, shared=cores).shared_vector()
    return np.pad(steepest, (0, features - len(steepest)))


def _visits(walk: Walk, wavefunction: Wavefunction, sweeps: int) -> tuple[Array, Array]:
    positions, weights, _ = walk.advance(wavefunction, sweeps)
    return positions.reshape(-1, *positions.shape[2:]), in_groups(weights)


def _rows(values: Array) -> Array:
    """Return the `values` with one last axis for all electrons of all samples."""
    return values.reshape(*values.shape[:-3], math.prod(values.shape[-3:]))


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
        assert wavefunction.jastrow is not None
        evaluate, electrons = FeatureEvaluator(wavefunction), wavefunction.electrons
        layout, parameters = evaluate.layout, len(wavefunction.jastrow.free_vector())
        numbers = electrons * (3 * layout.features + layout.functions) + parameters
        sweeps = math.ceil(min(visited / electrons, _MOST_NUMBERS / numbers) / pool.walkers)
        positions, weights = map(np.concatenate, zip(*pool.run(_visits, wavefunction, sweeps), strict=True))
        self._layout, self._model_share = layout, parameters / (parameters + electrons * weights.size)
        weights = np.repeat(weights[:, None] / weights.sum(), electrons, axis=1)
        step = math.ceil(_NUMBERS_AT_ONCE / (layout.features * weights[0].size))
        self._parts = [
            (weights[start : start + step], evaluate(positions[start : start + step]))
            for start in range(0, len(weights), step)
        ]
        self.means: Array = np.sum(
            [own[:, 0].ravel().astype(float) @ part.logs for own, part in self._parts], axis=0
        )
        self._slopes, means, products = self._moments()
        self._slopes += np.diag(
            _one_visit_to_each_core(wavefunction.jastrow, layout.features) / weights[:, 0].size
        )
        moments = (
            self._slopes,
            means / electrons,
            products / electrons - np.outer(means, means) / electrons**2,
        )
        self.model = KroneckerModel(layout, *moments, ridge)
        self._bare_model = KroneckerModel(layout, *moments, ridge / 100)

    def _moments(self) -> list[Array]:
        """Return the mean products of slopes with slopes, the partners' means, and their mean products.

        They are summed over the electrons in double precision, since only the ridge keeps them from being
        singular.
        """
        sums: list[Array] = [np.zeros(())] * 3
        for weights, features in self._parts:
            roots = np.sqrt(weights.ravel(), dtype=float)
            slopes, partners = _rows(features.slopes) * roots, _rows(features.partners) * roots
            terms = sum(axis @ axis.T for axis in slopes), partners @ roots, partners @ partners.T
            sums = [total + term for total, term in zip(sums, terms, strict=True)]
        return sums

    def _sampled_times(self, vector: Array) -> Array:
        """Return the sampled H times the `vector`. A holds all that involves no partners."""
        factors, pair = self._layout.unfold(vector)
        by_factors, by_pair, precision = self._slopes @ factors, np.zeros(pair.shape), self._parts[0][0].dtype
        factors, pair = factors.astype(precision), pair.astype(precision)
        for weights, features in self._parts if self._layout.functions else ():
            slopes, partners = _rows(features.slopes), _rows(features.partners)
            atomic = slopes[:, self._layout.shared :]
            drifts = np.einsum("kmr,mr->kr", atomic, pair @ partners) * weights.ravel()
            by_factors += (slopes @ drifts[..., None]).sum(axis=0).ravel()
            drifts += factors @ slopes * weights.ravel()
            by_pair += np.einsum("kmr,kr->mr", atomic, drifts) @ partners.T
        return self._layout.fold(by_factors, by_pair)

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
        logs = np.concatenate([features.logs @ vector for _, features in self._parts])
        weights = np.concatenate([weights[:, 0] for weights, _ in self._parts])
        return float(np.sqrt(np.cov(logs, aweights=weights.ravel())))
