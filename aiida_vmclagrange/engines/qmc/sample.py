"""This module is the entry point of VMC, which measures the energy, the forces, the stress and B."""

from collections import deque
from collections.abc import Sequence
from functools import partial

from aiida_vmclagrange.engines.qmc.accumulators.neighbours import NeighbourSums
from aiida_vmclagrange.engines.qmc.runs.rounds import Run
from aiida_vmclagrange.engines.qmc.runs.vmc import run_vmc
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction, safe_precision
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import SampleParameters


def sample_in_rounds(
    orbitals: Orbitals,
    jastrow: Jastrow | None,
    parameters: SampleParameters,
    cores: int,
    neighbours: Sequence[Orbitals] = (),
) -> Run:
    """Run VMC in rounds of about a second, after any of which the caller may stop.

    Args:
        orbitals: The system and its occupied orbitals.
        jastrow: The Jastrow factor, or None for the bare determinant.
        parameters: The number of samples and of blocks, the seed, and whether the factor is optimised.
        cores: The number of processes. A seed gives the same result only on the same number.
        neighbours: The orbitals of nearby geometries. Their energies, with the same Jastrow factor, are
            measured on the same samples by correlated sampling.

    Yields:
        The fraction done, and a function that forms the blocks so far. Those are always a valid result.
    """
    precision = safe_precision(orbitals, *neighbours)
    wavefunction, *others = (Wavefunction(own, jastrow, precision) for own in (orbitals, *neighbours))
    observables = [partial(NeighbourSums, others)] if others else []
    return run_vmc(wavefunction, Metropolis, parameters, cores, observables)


def sample(
    orbitals: Orbitals,
    jastrow: Jastrow | None,
    parameters: SampleParameters,
    cores: int,
    neighbours: Sequence[Orbitals] = (),
) -> Blocks:
    """Run `sample_in_rounds` to its end, and return the blocks."""
    return deque(sample_in_rounds(orbitals, jastrow, parameters, cores, neighbours), maxlen=1)[0][1]()
