"""The energy's gradient by the Jastrow factor's parameters, `2 <(E_L - E)(O - <O>)>`."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy, LocalValues
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.sampling.walkers import BATCH
from aiida_vmclagrange.engines.qmc.simd.algebra import add_products, clear
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.features import PAIR_SHARE, ParameterMatrix
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import add_up
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.record import Array

# The samples that the walk's rough energy counts as.
_TRUST_IN_ROUGH_ENERGY = 64
# A round takes a few seconds. It is set by the system's size, since the clock would change a seed's result.
_ROUND_WORK = 400_000
_ROUND_SWEEPS = 4, 2048


@kernel
def _accumulate(all_excesses: Array, all_chi: Array, by_two_body: Array, memory: Array, sums: Array) -> None:
    values, partners, total = as_lanes(memory)[0], as_lanes(memory)[1], as_lanes(memory)[2, 0, 1:]
    clear(values)
    for group in range(len(all_excesses)):
        excess, chi = as_lanes(all_excesses)[group], as_lanes(all_chi)[group]
        add_up(chi, total)
        values[0, 0] = excess * as_lanes(by_two_body)[group]
        for i in range(len(chi)):
            partners[i, 0] = 1.0
            for m in range(len(total)):
                values[i, 1 + m], partners[i, 1 + m] = excess * chi[i, m], PAIR_SHARE * (total[m] - chi[i, m])
        add_products(values, partners, partners.shape[1], as_lanes(sums)[group % len(sums)], 0)


class GradientSums:
    """Each walker's sums of `w (E_L - E)` and of that times O. E is the mean of the samples before.

    `known` is the mean energy of earlier rounds and their weight, if there were any.
    """

    def __init__(
        self, walk: Walk, wavefunction: Wavefunction, known: tuple[float, float] | None = None
    ) -> None:
        assert wavefunction.jastrow is not None
        self._layout, count = ParameterMatrix(wavefunction.jastrow), walk.walkers.count
        self._products = wavefunction.empty(count // WIDTH, self._layout.size, self._layout.size)
        self._products.fill(0.0)
        self._memory = wavefunction.empty(3, wavefunction.electrons, self._layout.size)
        self._excess = np.zeros(count)
        start: tuple[float, float] = known or (walk.energy, _TRUST_IN_ROUGH_ENERGY)
        self._energy, self._weight = start

    def add(self, weights: Array, local: LocalValues) -> None:
        excesses = weights * (local.energy.reshape(weights.shape) - self._energy)
        grouped = excesses.astype(local.energy.dtype).reshape(-1, WIDTH)
        _accumulate(grouped, local.chi, local.by_two_body, self._memory, self._products)
        self._excess += excesses.sum(axis=0)
        self._weight += weights.sum()
        self._energy += excesses.sum() / self._weight

    def by_walker(self) -> dict[str, Array]:
        return {
            "excess": self._excess,
            "products": self._layout.fold(by_walker(self._products)).astype(float),
        }


def weighted_gradients(sums: Mapping[str, Array], means: Array) -> Array:
    """Each walker's gradient times its weight, from `GradientSums.by_walker`. `means` need only be rough."""
    return 2 * (sums["products"] - np.outer(sums["excess"], means))


class GradientEstimate(NamedTuple):
    """`halves` are the gradients of two independent halves of the walkers."""

    energy: float
    energy_error: float
    devmax: float
    halves: Array
    samples: int


def walk_sums(
    walk: Walk, wavefunction: Wavefunction, sweeps: int, known: tuple[float, float] | None = None
) -> dict[str, Array]:
    local_energy, sums = LocalEnergy(wavefunction, parameters=True), GradientSums(walk, wavefunction, known)
    moments = np.zeros((2, walk.walkers.count))
    for positions, rotations, weights, _ in walk.samples(wavefunction, sweeps):
        local = local_energy(positions, rotations)
        sums.add(weights, local)
        moments += weights.sum(axis=0), (weights * local.energy.reshape(weights.shape)).sum(axis=0)
    return sums.by_walker() | {"weight": moments[0], "energy": moments[1]}


def gradient_in_rounds(
    pool: WalkerPool, wavefunction: Wavefunction, samples: int, means: Array, earlier: Mapping[str, Array]
) -> Iterator[dict[str, Array]]:
    """Yield the sums so far after each round: every walker's `samples`, `weight`, `energy` and `gradient`.

    `earlier` is empty, or holds the same sums from an interrupted job. They count towards the `samples`.
    """
    per_round = int(np.clip(_ROUND_WORK // wavefunction.electrons**2, *_ROUND_SWEEPS))
    sweeps = max(math.ceil((samples - np.sum(earlier.get("samples", 0))) / pool.walkers), 1)
    totals: dict[str, Array] = {}
    for done in range(0, sweeps, per_round):
        count = min(per_round, sweeps - done)
        known = (totals["energy"].sum() / totals["weight"].sum(), totals["weight"].sum()) if done else None
        batches = pool.run(walk_sums, wavefunction, count, known)
        sums = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        sums |= {"samples": np.full(pool.walkers, count), "gradient": weighted_gradients(sums, means)}
        if not np.isfinite(sums["gradient"]).all():
            raise OptimizationDiverged("the energy or its gradient is a NaN")
        totals = {
            name: totals.get(name, 0) + sums[name] for name in ("samples", "weight", "energy", "gradient")
        }
        yield (
            {name: np.concatenate([own, earlier[name]]) for name, own in totals.items()}
            if earlier
            else totals
        )


def condensed(sums: Mapping[str, Array]) -> dict[str, Array]:
    """Join the walkers into as many independent groups as a batch has, so that a checkpoint stays small."""
    return {name: values.reshape(-1, BATCH, *values.shape[1:]).sum(axis=0) for name, values in sums.items()}


def estimate_gradient(sums: Mapping[str, Array]) -> GradientEstimate:
    """`sums` are those of `gradient_in_rounds`."""
    weights, shares = sums["weight"], sums["gradient"]
    # Walkers are independent, so the scatter of their shares is the error.
    total = weights.sum()
    energy, gradient = sums["energy"].sum() / total, shares.sum(axis=0) / total
    errors = np.linalg.norm(shares - np.outer(weights, gradient), axis=0) / total
    return GradientEstimate(
        energy=float(energy),
        energy_error=float(np.linalg.norm(sums["energy"] - energy * weights) / total),
        devmax=float(np.abs(gradient[errors > 0] / errors[errors > 0]).max()),
        halves=np.array([shares[half::2].sum(axis=0) / weights[half::2].sum() for half in (0, 1)]),
        samples=int(sums["samples"].sum()),
    )
