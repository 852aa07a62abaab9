"""This module measures how the derivatives of the energy change with the Jastrow factor's parameters p.

With f the estimator of dE/dx, for x the nuclei, the strain or the orbitals' coefficients,

    M = d2E / dx dp = 2 <(O - <O>) f> + 2 <(E_L - E) dO/dx>
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.estimators import space_warp
from aiida_vmclagrange.engines.qmc.estimators.derivatives import centred_estimators, derivatives_of
from aiida_vmclagrange.engines.qmc.estimators.regression import Products
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalEnergy
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.wavefunction.features import Features, ParameterMatrix, features_at
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.lattice import deformation
from aiida_vmclagrange.model.record import Array

# A product with fewer samples would wait for the memory.
SWEEPS_AT_ONCE = 4
# This step suits a difference in single precision. M is good to several percent at best.
_STRAIN_STEP = 2e-3


class MixedSums(NamedTuple):
    """`MixedSums` holds weighted sums of M for each variable x. A whole M for each walker would be too large.

    Attributes:
        whole: The sum of M over all walkers, (parameter, component).
        by_walker: Each walker's sum of one step of the parameters times M, (walker, component), and its
            `weight`.
    """

    whole: dict[str, Array]
    by_walker: dict[str, Array]


def _owners(wavefunction: Wavefunction) -> Array:
    """Return the atom of each Jastrow function."""
    assert wavefunction.jastrow is not None
    return wavefunction.jastrow.per_function()[0]


def warped_log_derivatives(
    wavefunction: Wavefunction, positions: Array, features: Features, factors: Array
) -> Array:
    """Return dO/dR under the space warp, summed over the samples, as (atom, 3, feature, partner).

    The `features` are those at the grouped `positions`, and `factors` (group, lane) multiplies each sample.
    """
    shares = space_warp.shares(wavefunction, positions)
    followers = (shares * factors[:, None].astype(shares.dtype))[:, None] * features.partners
    slopes = features.slopes.reshape(-1, followers[0, 0].size)
    moved = (slopes @ followers.reshape(-1, slopes.shape[1]).T).reshape(3, -1, *followers.shape[:2])
    # A function goes along with its own atom. The shares of an electron add up to one.
    moved[:, np.arange(1, moved.shape[1]), _owners(wavefunction)] -= moved[:, 1:].sum(axis=2)
    return moved.transpose(2, 0, 1, 3)


def _warped_along(wavefunction: Wavefunction, positions: Array, features: Features, change: Array) -> Array:
    """Return dO/dR under the space warp along one `change` (feature, partner), as (component, sample)."""
    pulls = features.slopes * np.tensordot(change, features.partners, 1)
    moved = np.einsum("agew,kgew->akgw", space_warp.shares(wavefunction, positions), pulls.sum(axis=1))
    is_own = np.equal.outer(np.arange(len(moved)), _owners(wavefunction))
    moved -= np.tensordot(is_own, pulls[:, 1:].sum(axis=3), (1, 1))
    return moved.reshape(wavefunction.nuclei.size, -1)


class StrainedLogs:
    """`StrainedLogs` takes the derivative of O by a strain by forward differences, but for a constant."""

    def __init__(self, wavefunction: Wavefunction) -> None:
        assert wavefunction.jastrow is not None
        self._layout = ParameterMatrix(wavefunction.jastrow)
        steps = _STRAIN_STEP * np.eye(6)[: 6 * wavefunction.boundary.has_strain()]
        self._strained = [(wavefunction.strained(step), deformation(step)) for step in steps]

    def __call__(self, positions: Array, logs: Array) -> Iterator[Array]:
        """Yield the derivative (sample, parameter) for each strain. A molecule has none.

        `logs` is O (sample, parameter) at the grouped `positions`.
        """
        for wavefunction, matrix in self._strained:
            features = features_at(wavefunction, space_warp.deformed(positions, matrix))
            yield (features.log_derivatives(self._layout) - logs) / _STRAIN_STEP


def mixed_sums(walk: Walk, wavefunction: Wavefunction, sweeps: int, step: Array) -> MixedSums:
    """Return the sums of M over so many `sweeps` of the `walk`. Each walker's are along the `step`."""
    assert wavefunction.jastrow is not None
    layout, step = ParameterMatrix(wavefunction.jastrow), step.astype(wavefunction.precision)
    local_energy, products = (
        LocalEnergy(wavefunction, Derivatives.GEOMETRY | Derivatives.ORBITALS),
        Products(),
    )
    strained, whole, by_walker = StrainedLogs(wavefunction), dict[str, Array](), dict[str, Array]()
    for positions, rotations, weights, _ in walk.samples(wavefunction, sweeps, SWEEPS_AT_ONCE):
        local, features = local_energy(positions, rotations), features_at(wavefunction, positions)
        warp = space_warp.derivatives(wavefunction, positions, local.electron_gradients)
        weight, energies = weights.ravel(), local.energy.ravel()
        deviations = 2 * weight * (energies - np.average(energies, weights=weight))
        logs = features.log_derivatives(layout)

        # dO/dx is summed with the deviations for the whole M, and taken along the step for each sample.
        warped_logs = warped_log_derivatives(
            wavefunction, positions, features, deviations.reshape(local.energy.shape)
        )
        summed = {"positions": layout.fold(warped_logs).reshape(-1, len(step))}
        stepped = {"positions": _warped_along(wavefunction, positions, features, layout.unfold(step))}
        if strains := [(deviations.astype(own.dtype) @ own, own @ step) for own in strained(positions, logs)]:
            summed["strain"], stepped["strain"] = map(np.array, zip(*strains, strict=True))

        logs -= (weight / weight.sum()).astype(logs.dtype) @ logs
        logs *= 2 * weight[:, None].astype(logs.dtype)
        estimators = centred_estimators(weight, energies, derivatives_of(wavefunction, local, warp))
        products.add("orbitals", logs.T, estimators["orbitals"])
        along = {variable: values * (logs @ step) for variable, values in estimators.items()}
        for name, moved in stepped.items():
            whole[name] = whole.get(name, 0.0) + (
                estimators[name].astype(logs.dtype) @ logs + summed[name]
            ).T.astype(float)
            # Its mean adds nothing to the whole, but would give each walker a noise that the whole lacks.
            along[name] += deviations * (moved - (moved @ weight / weight.sum())[:, None])
        for name, values in (along | {"weight": weight}).items():
            sums = values.reshape(*values.shape[:-1], *weights.shape).sum(axis=-2).T
            by_walker[name] = by_walker.get(name, 0.0) + sums
    return MixedSums(products.sums | whole, by_walker)
