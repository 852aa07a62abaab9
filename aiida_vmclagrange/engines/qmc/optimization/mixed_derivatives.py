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
from aiida_vmclagrange.engines.qmc.simd.groups import in_groups
from aiida_vmclagrange.engines.qmc.wavefunction.features import FeatureEvaluator, Features
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums, added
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


def _owners(wavefunction: Wavefunction, features: Features) -> Array:
    """Return whether each atomic feature is on each atom, as (atom, feature)."""
    assert wavefunction.layout is not None
    owners = wavefunction.layout.owners[: len(features.partners)]
    return np.equal.outer(np.arange(len(wavefunction.nuclei)), owners)


def warped_log_derivatives(
    wavefunction: Wavefunction, positions: Array, features: Features, factors: Array
) -> tuple[Array, Array]:
    """Return dO/dR under the space warp, summed over the samples. It is unfolded, behind axes (atom, 3).

    The `features` are those at the grouped `positions`, and `factors` (group, lane) multiplies each sample.
    """
    shares = space_warp.shares(wavefunction, positions) * factors[:, None].astype(positions.dtype)
    (atoms, *_), shared, owners = shares.shape, features.nuclear.shape[1], _owners(wavefunction, features)
    slopes, followers = features.slopes.reshape(3, -1, shares[0].size), shares[:, None] * features.partners
    singles = (slopes @ shares.reshape(atoms, -1).T).transpose(2, 0, 1)
    pairs = slopes[:, shared:] @ followers.reshape(-1, slopes.shape[2]).T
    pairs = pairs.reshape(3, owners.shape[1], *owners.shape).transpose(2, 0, 1, 3)
    singles[..., :shared] += np.einsum("gfakw,gw->akf", features.nuclear, factors.astype(positions.dtype))
    # A function goes along with its own atom. The shares of an electron add up to one.
    singles[..., shared:] -= owners[:, None] * singles[..., shared:].sum(axis=0)
    return singles, pairs - owners[:, None, :, None] * pairs.sum(axis=0)


def warped_along(
    wavefunction: Wavefunction, positions: Array, features: Features, change: tuple[Array, Array]
) -> Array:
    """Return dO/dR under the space warp along one unfolded `change`, as (component, sample)."""
    pulls, shared = features.slopes * features.factors(*change), features.nuclear.shape[1]
    moved = np.einsum("agew,kgew->akgw", space_warp.shares(wavefunction, positions), pulls.sum(axis=1))
    moved -= np.tensordot(_owners(wavefunction, features), pulls[:, shared:].sum(axis=3), (1, 1))
    moved += np.einsum("gfakw,f->akgw", features.nuclear, change[0][:shared])
    return moved.reshape(wavefunction.nuclei.size, -1)


class StrainedLogs:
    """`StrainedLogs` takes the derivative of O by a strain by forward differences, but for a constant."""

    def __init__(self, wavefunction: Wavefunction) -> None:
        steps = _STRAIN_STEP * np.eye(6)[: 6 * wavefunction.boundary.has_strain()]
        self._strained = [
            (FeatureEvaluator(wavefunction.strained(step)), deformation(step)) for step in steps
        ]

    def __call__(self, positions: Array, logs: Array) -> Iterator[Array]:
        """Yield the derivative (sample, parameter) for each strain. A molecule has none.

        `logs` is O (sample, parameter) at the grouped `positions`.
        """
        for evaluator, matrix in self._strained:
            yield (evaluator.logs(space_warp.deformed(positions, matrix)) - logs) / _STRAIN_STEP


def by_walker_sums(terms: dict[str, Array], shape: tuple[int, ...]) -> Sums:
    """Return each walker's sum of the `terms` (component, sample), for samples of `shape` (sweep, walker)."""
    return {name: own.reshape(*own.shape[:-1], *shape).sum(axis=-2).T for name, own in terms.items()}


def mixed_sums(walk: Walk, wavefunction: Wavefunction, sweeps: int, step: Array) -> MixedSums:
    """Return the sums of M over so many `sweeps` of the `walk`. Each walker's are along the `step`."""
    evaluate = FeatureEvaluator(wavefunction)
    layout, step = evaluate.layout, step.astype(wavefunction.precision)
    local_energy = LocalEnergy(wavefunction, Derivatives.GEOMETRY | Derivatives.ORBITALS)
    strained = StrainedLogs(wavefunction)
    products, whole, by_walker = Products(), dict[str, Array](), dict[str, Array]()
    for positions, rotations, weights, _ in walk.samples(wavefunction, sweeps, SWEEPS_AT_ONCE):
        local, features = local_energy(positions, rotations), evaluate(positions)
        warp = space_warp.derivatives(wavefunction, positions, local.electron_gradients)
        weight, energies = weights.ravel(), local.energy.ravel()
        deviations = 2 * weight * (energies - np.average(energies, weights=weight))
        logs = features.logs

        # dO/dx is summed with the deviations for the whole M, and taken along the step for each sample.
        warped_logs = warped_log_derivatives(wavefunction, positions, features, in_groups(deviations))
        summed = {"positions": layout.fold(*warped_logs).reshape(-1, len(step))}
        stepped = {"positions": warped_along(wavefunction, positions, features, layout.unfold(step))}
        if strains := [(deviations.astype(own.dtype) @ own, own @ step) for own in strained(positions, logs)]:
            summed["strain"], stepped["strain"] = map(np.array, zip(*strains, strict=True))

        logs -= (weight / weight.sum()).astype(logs.dtype) @ logs
        logs *= 2 * weight[:, None].astype(logs.dtype)
        estimators = centred_estimators(weight, energies, derivatives_of(wavefunction, local, warp))
        products.add("orbitals", logs.T, estimators["orbitals"])
        along = {variable: values * (logs @ step) for variable, values in estimators.items()}
        for name, moved in stepped.items():
            mixed = estimators[name].astype(logs.dtype) @ logs + summed[name]
            whole[name] = whole.get(name, 0.0) + mixed.T.astype(float)
            # Its mean adds nothing to the whole, but would give each walker a noise that the whole lacks.
            along[name] += deviations * (moved - (moved @ weight / weight.sum())[:, None])
        by_walker = added(by_walker, by_walker_sums(along | {"weight": weight}, weights.shape))
    return MixedSums(products.sums | whole, by_walker)
