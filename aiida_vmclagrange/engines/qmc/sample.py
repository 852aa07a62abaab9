"""The VMC run that measures energy, forces and B."""

from collections import deque
from collections.abc import Callable, Generator, Sequence

from aiida_vmclagrange.engines.qmc.forces.rounds import measure_in_rounds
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
) -> Generator[tuple[float, Callable[[], Blocks]], None, None]:
    """About once a second, the fraction done and a function that forms the blocks so far: a valid result.

    The energies of the `neighbours`, with the same Jastrow factor, are measured on the same samples.
    """
    precision = safe_precision(orbitals, *neighbours)
    wavefunction, *others = (Wavefunction(own, jastrow, precision) for own in (orbitals, *neighbours))
    return measure_in_rounds(wavefunction, Metropolis, parameters, cores, others)


def sample(
    orbitals: Orbitals,
    jastrow: Jastrow | None,
    parameters: SampleParameters,
    cores: int,
    neighbours: Sequence[Orbitals] = (),
) -> Blocks:
    return deque(sample_in_rounds(orbitals, jastrow, parameters, cores, neighbours), maxlen=1)[0][1]()
