"""This script finds the exact minimum and wavenumbers of a molecule without a Jastrow factor.

    python benchmarks/bare_surface.py STRUCTURE

The VMC energy is then the Hartree-Fock functional of the DFT orbitals, so it needs no sampling. All
derivatives come from finite differences of that energy.
"""

import sys
from itertools import combinations_with_replacement

import ase.io
import numpy as np
from ase import Atoms
from pyscf.hessian.thermo import harmonic_analysis

from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.parameters import ScfParameters
from tests import exact

STEP = 0.01
MOST_STEPS = 12


def _derivatives(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    def energy(shift: np.ndarray) -> float:
        positions = atoms.positions + BOHR_IN_ANGSTROM * shift.reshape(-1, 3)
        orbitals = exact.solve(
            exact.make_system(atoms.get_chemical_symbols(), positions), ScfParameters(tolerance=1e-9)
        )
        return exact.hartree_fock(orbitals)[0]

    centred = atoms.positions - atoms.positions.mean(axis=0)
    rigid = [
        np.ravel(motion) for axis in np.eye(3) for motion in (centred * 0 + axis, np.cross(axis, centred))
    ]
    _, sizes, axes = np.linalg.svd(rigid)
    free = axes[np.sum(sizes > 1e-3) :]
    here, count = energy(0 * free[0]), len(free)
    gradient, sums = np.zeros(count), np.zeros((count, count))
    for first, second in combinations_with_replacement(range(count), 2):
        step = STEP * (free[first] + free[second] * (first != second))
        ahead, behind = energy(step), energy(-step)
        sums[first, second] = sums[second, first] = (ahead + behind - 2 * here) / STEP**2
        if first == second:
            # Two points leave an error that turns with the free axes, and the steps then never settle.
            gradient[first] = (8 * (ahead - behind) - energy(2 * step) + energy(-2 * step)) / (12 * STEP)
    own = np.diag(sums)
    hessian = (sums - own - own[:, None]) / 2
    np.fill_diagonal(hessian, own)
    return gradient @ free, free.T @ hessian @ free


def minimum(atoms: Atoms) -> tuple[Atoms, np.ndarray]:
    """Return the minimum nearest to `atoms`, and its harmonic wavenumbers in 1/cm."""
    atoms = atoms.copy()
    for _ in range(MOST_STEPS):
        gradient, hessian = _derivatives(atoms)
        step = -np.linalg.pinv(hessian, 1e-8) @ gradient
        atoms.positions += BOHR_IN_ANGSTROM * step.reshape(-1, 3)
        if np.abs(step).max() < 5e-5:
            break
    else:
        raise SystemExit(f"{MOST_STEPS} steps found no minimum. Start nearer to one.")
    mole = to_mole(exact.make_system(atoms.get_chemical_symbols(), atoms.positions))
    blocks = hessian.reshape(len(atoms), 3, -1, 3).swapaxes(1, 2)
    return atoms, harmonic_analysis(mole, blocks, mass=atoms.get_masses())["freq_wavenumber"]


if __name__ == "__main__":
    found, wavenumbers = minimum(ase.io.read(sys.argv[1]))
    print("Distances in bohr:\n", (found.get_all_distances() / BOHR_IN_ANGSTROM).round(4))
    print("Wavenumbers:", wavenumbers.round(1))
