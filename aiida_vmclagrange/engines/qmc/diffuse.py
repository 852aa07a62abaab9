"""The DMC run that measures energy, forces and B."""

from collections import deque
from collections.abc import Callable, Generator

from aiida_vmclagrange.engines.qmc.forces.diffusion_rounds import measure_diffusion
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction, safe_precision
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import DmcParameters


def diffuse_in_rounds(
    orbitals: Orbitals, jastrow: Jastrow | None, parameters: DmcParameters, cores: int
) -> Generator[tuple[float, Callable[[], Blocks]], None, None]:
    """After each round, the fraction done and a function that forms the blocks so far: a valid result."""
    wavefunction = Wavefunction(orbitals, jastrow, safe_precision(orbitals), parameters.localization == "dla")
    return measure_diffusion(wavefunction, Metropolis, parameters, cores)


def diffuse(orbitals: Orbitals, jastrow: Jastrow | None, parameters: DmcParameters, cores: int) -> Blocks:
    return deque(diffuse_in_rounds(orbitals, jastrow, parameters, cores), maxlen=1)[0][1]()
