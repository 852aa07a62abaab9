"""This module measures the gradient g of the energy for one iteration of the optimisation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.accumulators.jastrow_gradient import (
    JastrowGradientSums,
    weighted_gradients,
)
from aiida_vmclagrange.engines.qmc.accumulators.protocol import measure
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.sampling.walkers import BATCH
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.blocks import Sums, added, concatenated
from aiida_vmclagrange.model.record import Array

# A round takes a few seconds. It is set by the system's size, since the clock would change a seed's result.
_ROUND_WORK = 400_000
_ROUND_SWEEPS = 4, 2048


class GradientEstimate(NamedTuple):
    """A `GradientEstimate` is the result of one iteration's samples.

    Attributes:
        energy: The mean energy, in hartree.
        energy_error: Its error bar.
        devmax: The largest component of the gradient, in units of its own error bar.
        halves: The gradients of two independent halves of the walkers, (2, parameter).
        samples: The number of samples.
    """

    energy: float
    energy_error: float
    devmax: float
    halves: Array
    samples: int


def measure_gradient(
    walk: Walk, wavefunction: Wavefunction, sweeps: int, known: tuple[float, float] | None = None
) -> Sums:
    """Return each walker's sums over so many `sweeps`. `known` is that of `JastrowGradientSums`."""
    return measure(walk, wavefunction, sweeps, [JastrowGradientSums(walk, wavefunction, known)])


def gradient_in_rounds(
    pool: WalkerPool, wavefunction: Wavefunction, samples: int, means: Array, earlier: Sums
) -> Iterator[Sums]:
    """Yield the sums so far after each round: every walker's `samples`, `weight`, `energy` and `gradient`.

    Args:
        pool: The equilibrated walkers.
        wavefunction: The trial function, with its Jastrow factor.
        samples: The number of samples in all.
        means: A rough mean of O, (parameter,).
        earlier: The same sums from an interrupted job, which count towards the `samples`. It may be empty.
    """
    per_round = int(np.clip(_ROUND_WORK // wavefunction.electrons**2, *_ROUND_SWEEPS))
    sweeps = max(math.ceil((samples - np.sum(earlier.get("samples", 0))) / pool.walkers), 1)
    totals: Sums = {}
    for done in range(0, sweeps, per_round):
        count = min(per_round, sweeps - done)
        known = (totals["energy"].sum() / totals["weight"].sum(), totals["weight"].sum()) if done else None
        sums = concatenated(pool.run(measure_gradient, wavefunction, count, known))
        sums |= {"samples": np.full(pool.walkers, count), "gradient": weighted_gradients(sums, means)}
        if not np.isfinite(sums["gradient"]).all():
            raise OptimizationDiverged("the energy or its gradient is a NaN")
        totals = added(totals, {name: sums[name] for name in ("samples", "weight", "energy", "gradient")})
        yield concatenated([totals, earlier]) if earlier else totals


def condensed(sums: Sums) -> Sums:
    """Join the walkers into as many independent groups as a batch has, so that a checkpoint stays small."""
    return {name: values.reshape(-1, BATCH, *values.shape[1:]).sum(axis=0) for name, values in sums.items()}


def estimate_gradient(sums: Sums) -> GradientEstimate:
    """Return the energy and its gradient from the `sums` of `gradient_in_rounds`."""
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
