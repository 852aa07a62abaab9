"""Small crystals whose results without a Jastrow factor are known exactly.

They are the Hartree-Fock functional at the Gamma point, with Ewald's treatment of exchange.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from pyscf.pbc import scf

from aiida_vmclagrange.formats.basis.library import library_ecp
from aiida_vmclagrange.formats.trexio.orbitals import write_trexio
from aiida_vmclagrange.model.basis import Shell
from aiida_vmclagrange.model.integrals import ao_order, overlap, to_mole
from aiida_vmclagrange.model.orbitals import Orbitals, System
from tests import exact

CELLS = {
    "box": np.diag([5.6, 5.9, 5.3]),
    # Left-handed, and no vector lies along an axis.
    "triclinic": np.array([[1.3, 5.4, 0.5], [5.6, 0.7, -0.4], [0.6, -1.1, 5.9]]),
}
# The hydrogen atom lies outside the cell.
POSITIONS = np.array([[0.3, 0.2, 0.4], [1.6, -0.9, 1.3]])
# Soft functions, which a coarse plane-wave mesh integrates exactly.
BASIS = {
    "B": (Shell(0, (0.25, 0.9), (1.0, -0.2)), Shell(1, (0.3, 0.9), (0.8, 0.3)), Shell(2, (0.6,), (1.0,))),
    "H": (Shell(0, (0.3, 1.2), (0.7, 0.4)), Shell(1, (0.7,), (1.0,))),
}
MESH = [25, 25, 25]


def crystal(cell):
    return System.build(["B", "H"], POSITIONS, cell, BASIS, library_ecp("ccecp", BASIS))


def _field(system):
    # The same lattice with right-handed vectors, which PySCF asks for.
    cell = to_mole(replace(system, cell=system.cell * np.sign(np.linalg.det(system.cell))))
    cell.mesh = MESH
    return scf.RHF(cell, exxdiv="ewald")


def crystal_orbitals(shape):
    """The lowest states of the core Hamiltonian: far from self-consistent, so B is large."""
    system = crystal(CELLS[shape])
    order = ao_order(system)
    _, states = scipy.linalg.eigh(_field(system).get_hcore()[np.ix_(order, order)], overlap(system))
    return Orbitals(system, (states[:, :2],))


def hartree_fock(orbitals):
    """The energy and the Fock matrix."""
    field, order = _field(orbitals.system), ao_order(orbitals.system)
    back = np.argsort(order)
    density = exact.projectors(orbitals).sum(axis=0)[np.ix_(back, back)]
    core, potential = field.get_hcore(), field.get_veff(dm=density)
    return field.energy_tot(density, core, potential), (core + potential)[np.ix_(order, order)]


def exact_results(orbitals, strain=1e-3):
    """The energy, and its gradients at fixed coefficients under the names of `Blocks`."""
    system, (occupied,) = orbitals.system, orbitals.occupied

    def energy_of(moved):
        return hartree_fock(replace(orbitals, system=moved))[0]

    energy, fock = hartree_fock(orbitals)
    larger, smaller = (
        replace(system, cell=system.cell * scale, positions=system.positions * scale)
        for scale in (1 + strain, 1 - strain)
    )
    growth = abs(np.linalg.det(larger.cell) - np.linalg.det(smaller.cell))
    return {
        "energy": energy,
        "positions": exact.slope(energy_of, system),
        "volume": (energy_of(larger) - energy_of(smaller)) / growth,
        "orbitals": 4 * (fock @ occupied - overlap(system) @ occupied @ occupied.T @ fock @ occupied),
    }


def write_orbitals(path, orbitals):
    """A TREXIO file of the occupied orbitals of a molecule or a crystal."""
    filling = 2.0 if orbitals.restricted else 1.0
    ones = [np.ones(matrix.shape[1]) for matrix in orbitals.occupied]
    write_trexio(path, orbitals.system, list(orbitals.occupied), ones, [filling * one for one in ones])
