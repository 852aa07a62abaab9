"""This module says what the rest of the sampler asks of the way in which walkers advance."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array


class Projection(NamedTuple):
    """A `Projection` is what a walk that projects on the ground state knows beyond its samples.

    Attributes:
        forward_weights: Each sample's pure weight over its mixed one, (sweep, walker).
        energies: The batch's mean energy over every time step of each sweep, (sweep,), in hartree.
    """

    forward_weights: Array
    energies: Array


class Trajectory(NamedTuple):
    """A `Trajectory` holds the walkers after each sweep.

    Attributes:
        positions: The electrons (sweep, group, electron, 3, lane), in bohr.
        weights: The weight of each sample in every average, (sweep, group, lane).
        projection: What DMC adds, or None for a walk that samples `Psi^2`.
    """

    positions: Array
    weights: Array
    projection: Projection | None = None


class Propagator(Protocol):
    """A `Propagator` advances one batch of walkers.

    It is pickled with them, so it may keep what it has tuned. It draws from the walkers' random stream alone.
    It may copy one walker over another, but keeps their number, which fills the SIMD lanes. Each call names
    the wavefunction, since an optimisation changes it.
    """

    def tune(self, walkers: Walkers, wavefunction: Wavefunction) -> None:
        """Set the propagator's own parameters, such as a step length. It is called once, at the start."""

    def advance(self, walkers: Walkers, wavefunction: Wavefunction, sweeps: int) -> Trajectory:
        """Move the `walkers` by so many `sweeps`, and return the samples."""


PropagatorFactory = Callable[[Wavefunction], Propagator]
