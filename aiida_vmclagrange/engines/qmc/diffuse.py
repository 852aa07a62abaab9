"""This module is the entry point of DMC, which measures the energy, the forces, the stress and B."""

from collections import deque

from aiida_vmclagrange.engines.qmc.runs.dmc import run_dmc
from aiida_vmclagrange.engines.qmc.runs.rounds import Run
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction, safe_precision
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import DmcParameters


def diffuse_in_rounds(
    orbitals: Orbitals, jastrow: Jastrow | None, parameters: DmcParameters, cores: int
) -> Run:
    """Run DMC in rounds, after any of which the caller may stop.

    Args:
        orbitals: The system and its occupied orbitals, which fix the nodes.
        jastrow: The Jastrow factor, or None for the bare determinant.
        parameters: The time step, the population, the estimator, the number of samples and the seed.
        cores: The number of processes. A seed gives the same result only on the same number.

    Yields:
        The fraction done, and a function that forms the blocks so far. Those are always a valid result.

    Raises:
        PopulationUnstable: If a population explodes or dies.
    """
    wavefunction = Wavefunction(orbitals, jastrow, safe_precision(orbitals), parameters.localization == "dla")
    return run_dmc(wavefunction, Metropolis, parameters, cores)


def diffuse(orbitals: Orbitals, jastrow: Jastrow | None, parameters: DmcParameters, cores: int) -> Blocks:
    """Run `diffuse_in_rounds` to its end, and return the blocks."""
    return deque(diffuse_in_rounds(orbitals, jastrow, parameters, cores), maxlen=1)[0][1]()
