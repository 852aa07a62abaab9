"""This module has the crystals whose results are known without sampling, and gives their exact B."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml
from ase import Atoms
from pyscf.dft.LebedevGrid import MakeAngularGrid
from pyscf.pbc import df, tools
from pyscf.symm.sph import real_sph_vec

from aiida_vmclagrange.model.integrals import ao_order, kinetic, overlap, to_mole
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.parameters import ScfParameters
from tests import exact

CASES = yaml.safe_load((Path(__file__).parent / "data" / "exact-crystals.yaml").read_text())
BASIS = "dzvp-molopt-sr-gth"
# Two electrons, so that millions of samples take seconds.
HYDROGEN = Atoms(
    "H2", [[0.1, 0.2, 0.3], [0.7, 0.6, 0.5]], cell=[[2.2, 0.3, 0], [0, 2.4, 0.2], [0.4, 0, 2.6]], pbc=True
)


def case_atoms(name):
    return Atoms(CASES[name]["symbols"], CASES[name]["angstrom"], cell=CASES[name]["cell"], pbc=True)


def make_system(atoms, basis=BASIS):
    system = exact.make_system(atoms.get_chemical_symbols(), atoms.positions, basis)
    return replace(system, cell=atoms.cell.array / BOHR_IN_ANGSTROM)


@functools.cache
def case_orbitals(name):
    return exact.solve(make_system(case_atoms(name)), ScfParameters())


def _ecp_matrix(system, cell):
    """Return the ECP's matrix by quadrature around each atom, since PySCF's lattice sum takes minutes."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    radii, weights = 1.5 * (nodes + 1), 1.5 * weights  # out to 3 bohr
    sphere = MakeAngularGrid(194)
    directions, solid_angles = sphere[:, :3], 4 * np.pi * sphere[:, 3]
    matrix = np.zeros((cell.nao, cell.nao))

    def shells(terms):
        return weights * radii**2 * sum(c * radii**n * np.exp(-a * radii**2) for c, n, a in terms)

    for centre, ecp in zip(system.positions, system.ecps, strict=True):
        points = centre + radii[:, None, None] * directions
        aos = cell.pbc_eval_gto("GTOval", points.reshape(-1, 3)).reshape(len(radii), len(directions), -1)
        matrix += np.einsum("r,a,rai,raj->ij", shells(ecp.local), solid_angles, aos, aos, optimize=True)
        for terms, harmonics in zip(ecp.channels, real_sph_vec(directions, len(ecp.channels)), strict=False):
            parts = np.einsum("ma,a,rai->rmi", harmonics, solid_angles, aos)
            matrix += np.einsum("r,rmi,rmj->ij", shells(terms), parts, parts)
    return matrix


def energy_and_b(orbitals):
    """Return the Hartree-Fock energy of closed-shell orbitals at the Gamma point, and its gradient B."""
    system, (occupied,) = orbitals.system, orbitals.occupied
    cell, order = to_mole(system), ao_order(system)
    cell.precision, cell.rcut = 1e-5, None
    cell.build(dump_input=False, parse_arg=False)
    ours, back = np.ix_(order, order), np.argsort(order)
    plane_waves, density, metric = df.FFTDF(cell), 2 * occupied @ occupied.T, overlap(system)
    plane_waves.mesh = tools.cutoff_to_mesh(system.cell, 250)
    core = kinetic(system) + (plane_waves.get_nuc(np.zeros(3)) + _ecp_matrix(system, cell))[ours]
    coulomb, exchange = plane_waves.get_jk(density[np.ix_(back, back)], exxdiv="ewald")
    fock = core + (coulomb - exchange / 2)[ours]
    acted = fock @ occupied
    energy = np.sum(density * (core + fock)) / 2 + cell.energy_nuc()
    return energy, 4 * (acted - metric @ occupied @ occupied.T @ acted)
