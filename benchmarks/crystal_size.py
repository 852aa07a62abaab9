"""This benchmark shows how the sampler's time and memory grow with a cell of diamond, on one core.

    python benchmarks/crystal_size.py

The orbitals are orthonormal sp3 bonds, with which a sample costs the same as with the SCF's. The memory is
the peak of the process, over two rounds of a sampling job and the forming of its blocks.
"""

import resource
from functools import partial
from itertools import islice
from unittest import mock

import numpy as np
import scipy.linalg
from ase.build import bulk
from ase.neighborlist import neighbor_list
from sample_cost import seconds
from systems import CRYSTALS, system_of
from tabulate import tabulate

from aiida_vmclagrange.engines.qmc.accumulators.derivatives import measure_derivatives
from aiida_vmclagrange.engines.qmc.estimators.vmc import VmcEstimator
from aiida_vmclagrange.engines.qmc.sample import sample_in_rounds
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.simd.groups import FEWEST_WALKERS
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.integrals import overlap
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import SampleParameters

CASE = CRYSTALS["c-BN"]
SUPERCELLS = (1, 1, 1), (2, 1, 1), (2, 2, 1), (2, 2, 2)
_BOND_ANGSTROM = 1.6


def bond_orbitals(repeats: tuple[int, int, int]) -> Orbitals:
    """Return orthonormal bond orbitals for so many `repeats` of diamond's cubic cell."""
    atoms = bulk("C", cubic=True).repeat(repeats)
    system = system_of(atoms, CASE.basis)
    bonds = [
        bond for bond in zip(*neighbor_list("ijD", atoms, _BOND_ANGSTROM), strict=True) if bond[0] < bond[1]
    ]
    matrix = np.zeros((len(atoms), system.ao_count // len(atoms), len(bonds)))
    for index, (first, second, axis) in enumerate(bonds):
        for atom, sign in (first, 1), (second, -1):
            # The first s shell, and the first p shell, whose order is z, x, y.
            matrix[atom, [0, 2, 3, 4], index] = 1, *(sign * np.roll(axis, 1))
    matrix = matrix.reshape(system.ao_count, -1)
    return Orbitals(
        system, (matrix @ np.linalg.inv(scipy.linalg.sqrtm(matrix.T @ overlap(system) @ matrix)),)
    )


def costs(orbitals: Orbitals) -> dict[str, float]:
    """Return the milliseconds of one walker's sweep, with and without derivatives, and the peak memory."""
    jastrow = CASE.cusp_only(orbitals.system)
    wavefunction = Wavefunction(orbitals, jastrow, np.float32)
    walk = Walk(Walkers(wavefunction, np.random.SeedSequence(0), FEWEST_WALKERS), Metropolis(wavefunction))
    sweeps = max(4, 2048 // wavefunction.electrons)
    tasks = {
        "sweep, ms": partial(walk.advance, wavefunction, sweeps),
        "with all derivatives, ms": partial(
            measure_derivatives, VmcEstimator(wavefunction), (), walk, sweeps
        ),
    }
    row = {name: 1e3 * seconds(task) / (sweeps * FEWEST_WALKERS) for name, task in tasks.items()}
    with mock.patch.object(Walk, "equilibrate", _no_equilibration):
        rounds = sample_in_rounds(
            orbitals, jastrow, SampleParameters(samples=10**9, seed=1, optimized=True), 1
        )
        _, (_, blocks) = islice(rounds, 2)
        blocks()
        rounds.close()
    return row | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def _no_equilibration(walk: Walk, wavefunction: Wavefunction) -> None:
    walk.follow(wavefunction)


if __name__ == "__main__":
    rows = []
    for repeats in SUPERCELLS:
        rows.append({"atoms": 8 * np.prod(repeats)} | costs(bond_orbitals(repeats)))
        print(rows[-1], flush=True)
    print(tabulate(rows, "keys", floatfmt=".3g"))
    for column in "sweep, ms", "with all derivatives, ms":
        growth = np.log2([rows[-1][column] / rows[index][column] for index in (0, -2)]) / [3, 1]
        print(f"{column}: N^{growth[0]:.2f} over all cells, N^{growth[1]:.2f} between the last two")
