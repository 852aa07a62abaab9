"""This module says what an accumulator is, and runs a walk past a list of them."""

import abc
from collections.abc import Callable, Sequence

import numpy as np

from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalEnergy, LocalValues
from aiida_vmclagrange.engines.qmc.sampling.walk import Samples, Walk
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.blocks import Sums
from aiida_vmclagrange.model.record import Array


class Accumulator(abc.ABC):
    """An `Accumulator` adds up one observable, with the samples' weights, for each walker of a batch.

    Attributes:
        needs: The parts of `LocalValues` that it reads beside the energy.
    """

    needs = Derivatives.NONE

    @abc.abstractmethod
    def add(self, samples: Samples, local: LocalValues) -> None:
        """Add these samples. Other accumulators get the same arguments, so it must not change them."""

    @abc.abstractmethod
    def sums(self) -> Sums:
        """Return the weighted sums so far, under names of its own. The first axis is the walker."""

    def fit_targets(self, samples: Samples, local: LocalValues) -> dict[str, Array]:
        """Return the values (component, sample) whose noise the control variates should take away.

        They are for the samples that were added last. What the control variates add to a target `x` goes into
        the sum `x_local`.
        """
        return {}


# An observable makes a new accumulator for one round of one batch. It is sent to other processes.
Observable = Callable[[Walk, Wavefunction], Accumulator]


def measure(walk: Walk, wavefunction: Wavefunction, sweeps: int, accumulators: Sequence[Accumulator]) -> Sums:
    """Advance the `walk` by so many `sweeps`, and give its samples to each accumulator in turn.

    The local values are evaluated once, for all accumulators. Afterwards the walk's rough energy is the mean
    of these samples.

    Returns:
        Each walker's sums: those of all accumulators, and the `samples`, `weight`, `energy` and
        `energy_squared` of `Blocks`.
    """
    needs, moments = Derivatives.NONE, np.zeros((3, walk.walkers.count))
    for accumulator in accumulators:
        needs |= accumulator.needs
    local_energy = LocalEnergy(wavefunction, needs)
    for samples in walk.samples(wavefunction, sweeps):
        local, weights = local_energy(samples.positions, samples.rotations), samples.weights
        energies = local.energy.reshape(weights.shape).astype(float)
        moments += np.sum([weights, weights * energies, weights * energies**2], axis=1)
        for accumulator in accumulators:
            accumulator.add(samples, local)
    sums = dict(zip(("weight", "energy", "energy_squared"), moments, strict=True))
    sums["samples"] = np.full(walk.walkers.count, float(sweeps))
    walk.energy = float(sums["energy"].sum() / sums["weight"].sum())
    return sums | {name: values for own in accumulators for name, values in own.sums().items()}
