"""This module differentiates a crystal's SCF energy by the 3N positions and the six strains."""

from typing import Any

import numpy as np
from pyscf.pbc.grad.krhf import grad_nuc

from aiida_vmclagrange.engines.pyscf.integrals.derivatives import nuclear_derivatives
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array

# This is the step of all central differences, in bohr or as a strain. A much shorter one would feel the small
# jump of the PZ81 potential at r_s = 1.
STEP = 1e-3


def one_electron_derivatives(system: System, mole: Any, strained: bool = True) -> dict[str, Array]:
    """Return the derivatives of the overlap and kinetic matrices, under the keys "ovlp" and "kin".

    Each has the shape (perturbation, AO, AO). The perturbations are the 3N displacements and then, if
    `strained` is set, the six strains.
    """
    steps = STEP * np.eye(6)[: 6 * strained]
    cells, matrices = [[to_mole(system.strained(s * step)) for s in (1, -1)] for step in steps], {}
    for name in "ovlp", "kin":
        pairs = ([own.pbc_intor(f"int1e_{name}", hermi=1) for own in pair] for pair in cells)
        moved = nuclear_derivatives(mole, np.asarray(mole.pbc_intor(f"int1e_ip{name}", comp=3)))
        matrices[name] = np.array([*moved, *((ahead - behind) / (2 * STEP) for ahead, behind in pairs)])
    return matrices


def crystal_derivatives(mean_field: Any, strained: bool) -> Array:
    """Return the derivatives (3N + 6,) of a converged mean field's energy by the positions and strains.

    They are in hartree/bohr and in hartree. Those by the strains are zeros unless `strained` is set.
    """
    potentials, size = mean_field.potentials, mean_field.mol.nao
    orbitals = np.reshape(mean_field.mo_coeff, (-1, size, np.shape(mean_field.mo_coeff)[-1]))
    occupied = [own[:, n > 0] for own, n in zip(orbitals, np.atleast_2d(mean_field.mo_occ), strict=True)]

    def energy(voigt: Array) -> float:
        other = potentials.strained(voigt)
        return other.energy(occupied) + to_mole(other.system).energy_nuc()

    by_strain = [(energy(step) - energy(-step)) / (2 * STEP) for step in STEP * np.eye(6)[: 6 * strained]]
    slopes = np.append(potentials.energy_gradient(occupied) + grad_nuc(mean_field.mol, None), by_strain)
    densities = np.reshape(mean_field.make_rdm1(), (-1, size, size))
    weighted = densities @ np.reshape(mean_field.get_fock(), densities.shape) @ densities * len(occupied) / 2
    matrices = one_electron_derivatives(potentials.system, mean_field.mol, strained)
    slopes += np.tensordot(matrices["kin"], densities.sum(axis=0))
    slopes -= np.tensordot(matrices["ovlp"], weighted.sum(axis=0))
    return np.append(slopes, np.zeros(6 * (not strained)))
