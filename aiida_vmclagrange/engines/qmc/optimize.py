"""The VMC run that optimises the Jastrow factor."""

from collections import deque
from collections.abc import Generator

from aiida_vmclagrange.engines.qmc.optimization.iterations import Outcome, minimize_energy
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction, safe_precision
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import OptimizeParameters


def optimize_in_rounds(
    orbitals: Orbitals, start: Jastrow, parameters: OptimizeParameters, cores: int
) -> Generator[tuple[float, Outcome], None, None]:
    """The fraction done and the outcome after each round."""
    return minimize_energy(
        Wavefunction(orbitals, start, safe_precision(orbitals)), Metropolis, parameters, cores
    )


def optimize(orbitals: Orbitals, start: Jastrow, parameters: OptimizeParameters, cores: int) -> Outcome:
    return deque(optimize_in_rounds(orbitals, start, parameters, cores), maxlen=1)[0][1]
