"""What the rest of the sampler asks of the way in which walkers advance."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array


class Projection(NamedTuple):
    """What a walk that projects on the ground state knows beyond its samples."""

    purities: Array  # (sweep, walker): the pure weight over the mixed one
    energies: Array  # (sweep,): the batch's mean over every step of the sweep


class Trajectory(NamedTuple):
    """The walkers after each sweep, in which every electron has had a chance to move."""

    positions: Array  # (sweep, group, electron, 3, WIDTH)
    weights: Array  # (sweep, group, WIDTH), of each sample in every average
    projection: Projection | None = None


class Propagator(Protocol):
    """One serves one batch of walkers, and is pickled with it, so it may keep what it has tuned.

    It draws from the walkers' random stream alone. It may copy one walker over another, but keeps their
    number, which fills the SIMD lanes. Each call names the wavefunction, which an optimisation changes.
    """

    def tune(self, walkers: Walkers, wavefunction: Wavefunction) -> None:
        """Set its own parameters, such as the length of a step. Called once, before the equilibration."""

    def advance(self, walkers: Walkers, wavefunction: Wavefunction, sweeps: int) -> Trajectory:
        """Move the walkers on."""


PropagatorFactory = Callable[[Wavefunction], Propagator]
