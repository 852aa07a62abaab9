"""How the derivatives of the energy change with the Jastrow factor's parameters p.

With O = d ln Psi / dp, and f the estimator of dE/dx,

    M = d2E / dx dp = 2 <(O - <O>) f> + 2 <(E_L - E) dO/dx>
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.vmc.forces import space_warp
from aiida_vmclagrange.engines.vmc.forces.estimators import Products, centred_estimators, derivatives_of
from aiida_vmclagrange.engines.vmc.hamiltonian.local_energy import LocalEnergy
from aiida_vmclagrange.engines.vmc.sampling.walk import Walk
from aiida_vmclagrange.engines.vmc.wavefunction.features import Features, ParameterMatrix, features_at
from aiida_vmclagrange.engines.vmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# A product with fewer samples would wait for the memory.
SWEEPS_AT_ONCE = 4


class MixedSums(NamedTuple):
    """Weighted sums, for each variable x. A whole M for each walker would not fit into the memory."""

    whole: dict[str, Array]  # of M: (parameter, x)
    by_walker: dict[str, Array]  # of one step times M: (walker, x); and the `weight`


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


def _moved_along(wavefunction: Wavefunction, positions: Array, features: Features, change: Array) -> Array:
    """The same for each sample, along one `change` (feature, partner): (x, sample)."""
    pulls = features.slopes * np.tensordot(change, features.partners, 1)
    moved = np.einsum("agew,kgew->akgw", space_warp.shares(wavefunction, positions), pulls.sum(axis=1))
    is_own = np.equal.outer(np.arange(len(moved)), wavefunction.jastrow_tables.basis.owners)
    moved -= np.tensordot(is_own, pulls[:, 1:].sum(axis=3), (1, 1))
    return moved.reshape(wavefunction.nuclei.size, -1)


def mixed_sums(walk: Walk, wavefunction: Wavefunction, sweeps: int, step: Array) -> MixedSums:
    assert wavefunction.jastrow is not None
    layout, step = ParameterMatrix(wavefunction.jastrow), step.astype(wavefunction.precision)
    local_energy, products = LocalEnergy(wavefunction, forces=True, orbitals=True), Products()
    by_positions, by_walker = np.zeros((len(step), wavefunction.nuclei.size)), dict[str, Array]()
    for positions, rotations, weights in walk.samples(wavefunction, sweeps, SWEEPS_AT_ONCE):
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
        by_positions += (estimators["positions"].astype(logs.dtype) @ logs + moved.reshape(-1, len(step))).T

        along = {variable: values * (logs @ step) for variable, values in estimators.items()}
        moved = _moved_along(wavefunction, positions, features, layout.unfold(step))
        # Its mean adds nothing to the whole, but would give each walker a noise that the whole lacks.
        along["positions"] += excesses.ravel() * (moved - (moved @ flat / flat.sum())[:, None])
        for name, values in (along | {"weight": flat}).items():
            sums = values.reshape(*values.shape[:-1], *weights.shape).sum(axis=-2).T
            by_walker[name] = by_walker.get(name, 0.0) + sums
    return MixedSums(products.sums | {"positions": by_positions}, by_walker)
