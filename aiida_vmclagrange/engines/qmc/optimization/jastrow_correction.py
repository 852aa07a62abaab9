"""This module corrects the forces, the stress and B to their values at the minimum in the Jastrow factor.

An optimisation leaves a gradient g, which the sampling measures far better than the optimisation did.
Newton's step would be `-H^-1 g`, and it changes dE/dx by M times that, where M = d2E / dx dp.

That is linear in g, so each walker has its own correction, and the jackknife sees its noise. What it leaves
out is measured by `remainder.py`, and is added too.
"""

import math
from collections.abc import Callable

import numpy as np

from aiida_vmclagrange.engines.qmc.accumulators.jastrow_gradient import weighted_gradients
from aiida_vmclagrange.engines.qmc.optimization.curvature import Curvature
from aiida_vmclagrange.engines.qmc.optimization.mixed_derivatives import SWEEPS_AT_ONCE, mixed_sums
from aiida_vmclagrange.engines.qmc.optimization.remainder import remainder_sums
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums, added, concatenated
from aiida_vmclagrange.model.record import Array

# The walk for H visits so many electrons.
_VISITS_PER_PARAMETER, _FEWEST_VISITS = 25, 20_000
_TOLERANCE, _ROUGH_TOLERANCE = 0.02, 0.1
_GRADIENT_SUMS = "deviation", "deviation_log", "jastrow_local"
# M takes a share of the samples of the forces. In a short run its noise multiplies that of g, so there it
# takes more: up to half of them, within these numbers for each parameter.
_SHARE, _SAMPLES_PER_PARAMETER, _FEWEST_SAMPLES = 1 / 20, (3, 12), 4096
# The remainder takes this share of the samples of M.
_REMAINDER_SHARE = 1 / 5

# M may have so many numbers. A job holds it several times, in single precision.
_MOST_NUMBERS = 400_000_000


def _halves(by_walker: Array) -> Array:
    return np.array([by_walker[half::2].sum(axis=0) for half in (0, 1)])


def _noise_of(sums: Sums, name: str) -> Array:
    """Return what each walker adds to the weighted mean of the `sums` of this `name`. It sums to zero."""
    weights = sums["weight"]
    return (sums[name] - np.outer(weights / weights.sum(), sums[name].sum(axis=0))) / weights.sum()


def fits_into_memory(wavefunction: Wavefunction) -> bool:
    """Return whether M is small enough for a job to hold. It has one B for each parameter."""
    assert wavefunction.jastrow is not None
    return len(wavefunction.jastrow.free_vector()) * math.prod(wavefunction.b_shape) <= _MOST_NUMBERS


class JastrowCorrection:
    """A `JastrowCorrection` measures H and M with the walkers of the `pool`, and applies the correction.

    H and M come from samples of their own, since noise that they shared with g would be a bias.
    """

    def __init__(self, pool: WalkerPool, wavefunction: Wavefunction) -> None:
        self._pool, self._wavefunction = pool, wavefunction
        assert wavefunction.jastrow is not None
        self._parameters = len(wavefunction.jastrow.free_vector())
        visited = max(_VISITS_PER_PARAMETER * self._parameters, _FEWEST_VISITS)
        self._curvature = Curvature(pool, wavefunction, visited)
        self._mixed: Sums = {}
        self._mixed_by_walker: Sums = {}
        self._remainder: Sums = {}
        self._sweeps = 0
        # These solves are most of the cost of a checkpoint, and change only when M does.
        self._directions: Array | None = None

    def _gradients(self, sums: Sums) -> Array:
        """Return each walker's g times its weight, after the control variates."""
        return weighted_gradients(sums, self._curvature.means) + sums["jastrow_local"]

    def _step_so_far(self, sums: Sums) -> Array:
        """Return Newton's step, shortened to its part that is not noise.

        The jackknife already sees what M does to the noise.
        """
        gradients, curvature = self._gradients(sums), self._curvature
        halves = _halves(gradients) / sums["weight"].sum()
        products = halves @ curvature.model.solve(halves).T
        signal = max(4 * products[0, 1] / products.sum(), 0.0)
        return -math.sqrt(signal) * curvature.solve(halves.sum(axis=0), _ROUGH_TOLERANCE)

    def keep_up(self, sweeps: int, sums: Callable[[], Sums]) -> None:
        """Measure M further, if it has fallen behind the forces.

        `sweeps` is how many the forces have had so far, and `sums` returns each walker's sums over those.
        """
        samples = sweeps * self._pool.walkers
        fewest, most = (self._parameters * count for count in _SAMPLES_PER_PARAMETER)
        least = min(max(samples / 2, fewest), most)
        lacking = max(_SHARE * samples, least, _FEWEST_SAMPLES) / self._pool.walkers - self._sweeps
        if lacking <= self._sweeps / 3:
            return
        more = SWEEPS_AT_ONCE * math.ceil(lacking / SWEEPS_AT_ONCE)
        step = self._step_so_far(sums())
        batches = self._pool.run(mixed_sums, self._wavefunction, more, step)
        for batch in batches:
            self._mixed = added(self._mixed, batch.whole)
        self._mixed_by_walker = added(self._mixed_by_walker, concatenated([own.by_walker for own in batches]))
        fewer = SWEEPS_AT_ONCE * math.ceil(_REMAINDER_SHARE * more / SWEEPS_AT_ONCE)
        remainder = concatenated(self._pool.run(remainder_sums, self._wavefunction, fewer, step))
        remainder["gradient"] -= np.outer(remainder["weight"], self._curvature.times(step))
        self._remainder = added(self._remainder, remainder)
        self._sweeps, self._directions = self._sweeps + more, None

    def _noise_of_mixed(self, variable: str) -> Array:
        """Return what each walker's samples of M add to the mean correction. It sums to zero."""
        return _noise_of(self._mixed_by_walker, variable)

    def _remainder_of(self, name: str, weights: Array) -> Array:
        """Return the remainder as sums over walkers of these `weights`, each with its share of the noise."""
        mean = self._remainder[name].sum(axis=0) / self._remainder["weight"].sum()
        return np.outer(weights, mean) + weights.sum() * _noise_of(self._remainder, name)

    def _solve_roughly(self, gradients: Array, geometric: Array) -> Array:
        """Return roughly `H^-1` times each of the `gradients` (walker, parameter), for the walkers' noise.

        It solves with the model of H, and then mends the result where it would move a force or a stress:
        along the columns of `geometric`, which is M (parameter, component) for the nuclei and the strain.
        """
        curvature = self._curvature
        steps = curvature.model.solve(gradients)
        if self._directions is None:
            self._directions = np.array([curvature.solve(own, _ROUGH_TOLERANCE) for own in geometric.T])
        directions = self._directions
        missed: Array = gradients @ directions.T - steps @ geometric
        # A translation changes nothing, so three of the directions are no new ones.
        return steps + missed @ np.linalg.pinv(directions @ geometric, 1e-4) @ directions

    def applied(self, sums: Sums) -> Sums:
        """Return the walkers' `sums` with the correction added to each `x_local`.

        The sums of the gradient give way to the three `jastrow_` sums of `Blocks`.
        """
        weights, total = sums["weight"], sums["weight"].sum()
        missed = self._remainder_of("gradient", weights)
        shares = self._gradients(sums) + missed
        gradient = shares.sum(axis=0) / total
        step = -self._curvature.solve(gradient, _TOLERANCE)
        noise: Array = shares - np.outer(weights, gradient)
        mixed_weight = self._mixed_by_walker["weight"].sum()
        geometric = {name: sums / mixed_weight for name, sums in self._mixed.items() if name != "orbitals"}
        scatter = -self._solve_roughly(noise, np.hstack([*geometric.values()]))
        steps = np.outer(weights, step) + scatter
        changes = {name: steps @ mixed for name, mixed in geometric.items()}
        changes["orbitals"] = (steps / mixed_weight).astype(np.float32) @ self._mixed["orbitals"]
        for name, change in changes.items():
            changes[name] = change + total * self._noise_of_mixed(name) + self._remainder_of(name, weights)
        assert self._directions is not None
        by_positions = self._directions[: geometric["positions"].shape[1]]
        # The gradient's noise raises the measured excess. A draw of that noise takes it off again.
        draw = np.subtract(*_halves(noise)) / total
        excess = -(gradient @ step + draw @ self._curvature.solve(draw, _ROUGH_TOLERANCE)) / 2
        result = {name: values for name, values in sums.items() if name not in _GRADIENT_SUMS}
        for variable, change in changes.items():
            local = sums[f"{variable}_local"]
            result[f"{variable}_local"] = local + change.reshape(local.shape)
        return result | {
            "jastrow_correction": changes["positions"],
            "jastrow_uncertainty": self._remainder_of("positions", weights) - missed @ by_positions.T,
            "jastrow_excess": weights * excess,
        }
