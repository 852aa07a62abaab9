"""The first-order correction that takes the forces and B to the minimum of the energy in the Jastrow factor.

An optimisation leaves a gradient g = dE/dp, which the sampling measures far better. Newton's step would be
`-H^-1 g`, and it changes dE/dx by M times that. With O = d ln Psi / dp, and f the estimator of dE/dx,

    M = d2E / dx dp = 2 <(O - <O>) f> + 2 <(E_L - E) dO/dx>

That is linear in g, so each walker has its own correction, and the jackknife sees its noise.
"""

import math
from collections.abc import Mapping

import numpy as np

from aiida_vmclagrange.engines.vmc.forces import space_warp
from aiida_vmclagrange.engines.vmc.forces.estimators import Products, centred_estimators, derivatives_of
from aiida_vmclagrange.engines.vmc.hamiltonian.local_energy import LocalEnergy
from aiida_vmclagrange.engines.vmc.optimization.curvature import Curvature
from aiida_vmclagrange.engines.vmc.optimization.gradient import weighted_gradients
from aiida_vmclagrange.engines.vmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.vmc.sampling.walk import Walk
from aiida_vmclagrange.engines.vmc.wavefunction.features import Features, ParameterMatrix, features_at
from aiida_vmclagrange.engines.vmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# Electrons that the walk for each of two estimates of H visits.
_VISITS_PER_PARAMETER, _FEWEST_VISITS = 25, 50_000
_TOLERANCE, _ROUGH_TOLERANCE = 0.02, 0.1
_OF_THE_GRADIENT = "excess", "products", "jastrow_local"
# M takes so many samples for each parameter, or this share of those of the forces if that is more.
_SAMPLES_PER_PARAMETER, _FEWEST_SAMPLES, _SHARE = 3, 4096, 1 / 20
# A product with fewer samples would wait for the memory.
_SWEEPS_AT_ONCE = 4
# Of M by the positions. Their scatter gives its noise.
_PARTS = 16


def moved_log_derivatives(
    wavefunction: Wavefunction, positions: Array, features: Features, factors: Array
) -> Array:
    """dO/dR under the space warp, times grouped `factors` and summed: (atom, 3, feature, partner)."""
    shares = space_warp.shares(wavefunction, positions)
    followers = (shares * factors[:, None].astype(shares.dtype))[:, None] * features.partners
    slopes = features.slopes.reshape(-1, followers[0, 0].size)
    moved = (slopes @ followers.reshape(-1, slopes.shape[1]).T).reshape(3, -1, *followers.shape[:2])
    # A function goes along with its own atom. The shares of an electron add up to one.
    moved[:, np.arange(1, moved.shape[1]), wavefunction.jastrow_tables.basis.owners] -= moved[:, 1:].sum(
        axis=2
    )
    return moved.transpose(2, 0, 1, 3)


def mixed_sums(walk: Walk, wavefunction: Wavefunction, sweeps: int) -> dict[str, Array]:
    """The `weight`, and for each variable that times M (parameter, x). The positions' are in `_PARTS`."""
    assert wavefunction.jastrow is not None
    layout, count = ParameterMatrix(wavefunction.jastrow), len(wavefunction.jastrow.free_vector())
    local_energy, products = LocalEnergy(wavefunction, forces=True, orbitals=True), Products()
    by_positions, weight = np.zeros((_PARTS, count, wavefunction.nuclei.size)), np.zeros(_PARTS)
    for positions, rotations, weights in walk.samples(wavefunction, sweeps, _SWEEPS_AT_ONCE):
        local, features = local_energy(positions, rotations), features_at(wavefunction, positions)
        warped = space_warp.derivatives(wavefunction, positions, local.by_electrons)
        flat, energies = weights.ravel(), local.energy.ravel()
        logs = features.log_derivatives(layout)
        logs -= (flat / flat.sum()).astype(logs.dtype) @ logs
        logs *= 2 * flat[:, None].astype(logs.dtype)
        estimators = centred_estimators(flat, energies, derivatives_of(local, warped))
        products.add("orbitals", logs.T, estimators["orbitals"])
        excesses = (2 * flat * (energies - np.average(energies, weights=flat))).reshape(local.energy.shape)
        moved = layout.fold(moved_log_derivatives(wavefunction, positions, features, excesses))
        part = walk.walkers.rng.integers(_PARTS)
        by_positions[part] += (estimators["positions"].astype(logs.dtype) @ logs + moved.reshape(-1, count)).T
        weight[part] += flat.sum()
    return products.sums | {"positions": by_positions, "weight": weight}


class JastrowCorrection:
    """H and M come from samples of their own: noise that they shared with g would be a bias."""

    def __init__(self, pool: WalkerPool, wavefunction: Wavefunction) -> None:
        self._pool, self._wavefunction = pool, wavefunction
        assert wavefunction.jastrow is not None
        self._parameters = len(wavefunction.jastrow.free_vector())
        visited = max(_VISITS_PER_PARAMETER * self._parameters, _FEWEST_VISITS)
        self._curvatures = [Curvature(pool, wavefunction, visited) for _ in range(2)]
        self._mixed: dict[str, Array] = {}
        self._sweeps = 0

    def keep_up(self, sweeps: int) -> None:
        """Measure M further, if it is behind what so many sweeps of the forces need."""
        fewest = max(_SAMPLES_PER_PARAMETER * self._parameters, _FEWEST_SAMPLES)
        lacking = max(fewest / self._pool.walkers, _SHARE * sweeps) - self._sweeps
        if lacking <= self._sweeps / 4:
            return
        more = _SWEEPS_AT_ONCE * math.ceil(lacking / _SWEEPS_AT_ONCE)
        for batch in self._pool.run(mixed_sums, self._wavefunction, more):
            for name, values in batch.items():
                self._mixed[name] = self._mixed.get(name, 0.0) + values
        self._sweeps += more

    def _variance(self, steps: Array) -> Array:
        """What the noise of M gives to the change of dE/dR for each step, as a mean over the components."""
        weights, parts = self._mixed["weight"], steps @ self._mixed["positions"]
        scatter = parts - np.multiply.outer(weights / weights.sum(), parts.sum(axis=0))
        return (scatter**2).sum(axis=0).mean(axis=-1) / (weights.sum() ** 2 - weights @ weights)

    def _solve_roughly(self, gradients: Array, by_positions: Array) -> Array:
        """For the walkers' noise: with the model of H, put right in the 3N directions that move a force."""
        curvature = self._curvatures[0]
        steps = curvature.model.solve(gradients)
        directions = np.array([curvature.solve(column, _ROUGH_TOLERANCE) for column in by_positions.T])
        missed = gradients @ directions.T - steps @ by_positions
        # A translation changes nothing, so three of the directions are no new ones.
        return steps + missed @ np.linalg.pinv(directions @ by_positions, 1e-4) @ directions

    def applied(self, sums: Mapping[str, Array]) -> dict[str, Array]:
        """The walkers' `sums`, with those of the gradient turned into the correction, as in `Blocks`."""
        means = np.mean([curvature.means for curvature in self._curvatures], axis=0)
        weights, total = sums["weight"], sums["weight"].sum()
        shares = weighted_gradients(sums, means) + sums["jastrow_local"]
        gradient = shares.sum(axis=0) / total
        first, second = (-curvature.solve(gradient, _TOLERANCE) for curvature in self._curvatures)
        step = (first + second) / 2
        noise, mixed_weight = shares - np.outer(weights, gradient), self._mixed["weight"].sum()
        by_positions = self._mixed["positions"].sum(axis=0) / mixed_weight
        scatter = -self._solve_roughly(noise, by_positions)
        steps = np.outer(weights, step) + scatter
        changes = {
            "positions": steps @ by_positions,
            "orbitals": (steps / mixed_weight).astype(np.float32) @ self._mixed["orbitals"],
        }
        result = {name: values for name, values in sums.items() if name not in _OF_THE_GRADIENT}
        for variable, change in changes.items():
            local = sums[f"{variable}_local"]
            result[f"{variable}_local"] = local + change.reshape(local.shape)
        # The jackknife already sees what the noise of M does to that of the gradient.
        unseen = max(self._variance(step[None]).item() - self._variance(scatter / total).sum(), 0.0)
        return result | {
            "jastrow_correction": changes["positions"],
            "jastrow_uncertainty": np.outer(weights, (first - step) @ by_positions),
            "jastrow_excess": weights * (np.vdot(noise, scatter) / total**2 - gradient @ step) / 2,
            "jastrow_variance": weights * total * unseen,
        }
