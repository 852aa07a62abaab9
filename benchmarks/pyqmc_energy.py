"""This script measures the VMC energy with PyQMC, which has no forces.

    python benchmarks/pyqmc_energy.py ORBITALS SAMPLES

PyQMC's Jastrow factor has another form than ours. Its default, with one- and two-body terms, is sampled
without being optimised.
"""

import sys
from pathlib import Path

import numpy as np
import pyqmc.api as pyqmc
from pyscf import scf

from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.integrals import ao_order, to_mole

WALKERS = 500


def mean_field(path: Path) -> scf.uhf.UHF:
    """Return the closed-shell orbitals of a TREXIO file as the PySCF object that PyQMC takes."""
    orbitals = read_trexio(path)
    mole = to_mole(orbitals.system)
    uhf = scf.UHF(mole)
    uhf.mo_coeff = np.array([orbitals.occupied[0][np.argsort(ao_order(orbitals.system))]] * 2)
    uhf.mo_occ = np.ones((2, orbitals.electrons[0]))
    return uhf


if __name__ == "__main__":
    uhf = mean_field(Path(sys.argv[1]))
    mole = uhf.mol
    pyqmc.vmc(
        pyqmc.generate_wf(mole, uhf)[0],
        pyqmc.initial_guess(mole, WALKERS),
        nblocks=1,
        nsteps_per_block=int(sys.argv[2]) // WALKERS,
        accumulators={"energy": pyqmc.EnergyAccumulator(mole)},
    )
