"""A crystal whose results are known without sampling, and its exact B."""

import numpy as np
from ase import Atoms
from pyscf.dft.LebedevGrid import MakeAngularGrid
from pyscf.pbc import df, tools
from pyscf.symm.sph import real_sph_vec

from aiida_vmclagrange.model.integrals import ao_order, kinetic, overlap, to_mole

WATER_BOX = Atoms(
    "OH2", [[0.1, 0.05, 0.0], [0.93, 0.48, 0.31], [-0.52, 0.68, 0.46]], cell=[2.8, 3.0, 3.2], pbc=True
)
BASIS = "dzvp-molopt-sr-gth"
# LDA orbitals, ccECP, no Jastrow factor: PySCF's Hartree-Fock functional and its central differences.
# Good to about 1e-4 hartree/bohr and 2e-6 hartree/bohr^3.
ENERGY = -16.8646512
CORRECTION = np.array(
    [[-0.002471, -0.007722, -0.006910], [0.007072, 0.003446, 0.003082], [-0.004602, 0.004276, 0.003829]]
)
PRESSURE_CORRECTION = 3.131e-5


def _ecp_matrix(system, cell):
    """By quadrature around each atom, since PySCF's lattice sum takes minutes."""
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
    """The Hartree-Fock energy of closed-shell orbitals at the Gamma point, and its derivative by them."""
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
