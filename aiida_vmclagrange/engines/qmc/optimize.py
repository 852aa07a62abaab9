"""This module is the entry point of the optimisation of the Jastrow factor by VMC."""

from collections import deque
from collections.abc import Generator

from aiida_vmclagrange.engines.qmc.optimization.iterations import Outcome, minimize_energy
from aiida_vmclagrange.engines.qmc.optimization.transfer import cusps_alone, needs_transfer
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction, safe_precision
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import OptimizeParameters


def optimize_in_rounds(
    orbitals: Orbitals, start: Jastrow, parameters: OptimizeParameters, cores: int
) -> Generator[tuple[float, Outcome], None, None]:
    """Minimise the energy in rounds of a few seconds, after any of which the caller may stop.

    Args:
        orbitals: The system and its occupied orbitals, which stay fixed.
        start: The Jastrow factor to start from, which must fit the atoms. With `parameters.resume` it is a
            checkpoint of this same run.
        parameters: The target, the limit on the iterations and the seed.
        cores: The number of processes. A seed gives the same result only on the same number.

    Yields:
        The fraction done, and the outcome so far. Its Jastrow factor serves as a checkpoint.

    Raises:
        OptimizationDiverged: If the energy rises, or a number is not finite.
    """
    placed = start.placed_on(orbitals.system.symbols, orbitals.system.cell is not None)
    origin = start if needs_transfer(start, placed) else None
    wavefunction = Wavefunction(orbitals, cusps_alone(placed) if origin else placed, safe_precision(orbitals))
    return minimize_energy(wavefunction, Metropolis, parameters, cores, origin)


def optimize(orbitals: Orbitals, start: Jastrow, parameters: OptimizeParameters, cores: int) -> Outcome:
    """Run `optimize_in_rounds` to its end, and return the last outcome."""
    return deque(optimize_in_rounds(orbitals, start, parameters, cores), maxlen=1)[0][1]
