"""This script compares the efficiency of water's DMC energy with PyQMC's, each on one core.

    python benchmarks/dmc_speed.py WORK

Both have the same orbitals and time step, T-moves, and their own optimised Jastrow factor. The times leave
out the optimisation and the equilibration. Ours includes the forces and B, which PyQMC does not measure.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pyqmc.api as pyqmc
from dmc_runs import Trial, water
from pyqmc_energy import WALKERS, mean_field
from tabulate import tabulate
from threadpoolctl import threadpool_limits

from aiida_vmclagrange.analysis.jackknife import mean_and_covariance
from aiida_vmclagrange.model.parameters import DmcParameters

_WARM_UP, _BLOCKS, _STEPS_PER_BLOCK = 20, 200, 5


def in_pyqmc(trial: Trial) -> tuple[float, float, int, float]:
    """Return PyQMC's DMC energy and its error bar in hartree, the walkers' steps, and the CPU seconds."""
    uhf = mean_field(trial.orbitals_file)
    wavefunction, parameters = pyqmc.generate_wf(uhf.mol, uhf)
    walkers = pyqmc.initial_guess(uhf.mol, WALKERS)
    gradient = pyqmc.gradient_generator(uhf.mol, wavefunction, parameters)
    pyqmc.line_minimization(
        wavefunction,
        walkers,
        gradient,
        max_iterations=10,
        npts=10,
        vmcoptions={"nblocks": 10, "nsteps_per_block": 1},
    )
    accumulators = {"energy": pyqmc.EnergyAccumulator(uhf.mol)}
    walk = {
        "tstep": DmcParameters().time_step,
        "nsteps_per_block": _STEPS_PER_BLOCK,
        "accumulators": accumulators,
    }
    _, walkers, weights = pyqmc.rundmc(wavefunction, walkers, nblocks=_WARM_UP, **walk)
    start = time.process_time()
    found = pyqmc.rundmc(wavefunction, walkers, weights, nblocks=_WARM_UP + _BLOCKS, vmc_warmup=1, **walk)[0]
    seconds = (time.process_time() - start) * _BLOCKS / (_WARM_UP + _BLOCKS)
    # Blocks of 2 units of imaginary time outlast the autocorrelation.
    energies = found["energytotal"][_WARM_UP:].reshape(-1, 10).mean(axis=1, keepdims=True)
    energy, variance = mean_and_covariance(energies, np.ones(len(energies)))
    return energy.item(), variance.item() ** 0.5, WALKERS * _STEPS_PER_BLOCK * _BLOCKS, seconds


if __name__ == "__main__":
    trial = Trial(Path(sys.argv[1]), water())
    ours = trial.dmc(4e6)
    with threadpool_limits(1):
        found = {"built-in": (*ours.energy, ours.samples, ours.core_seconds), "PyQMC": in_pyqmc(trial)}
    rows = [
        [name, energy, error, 1e6 * seconds / steps, 1e-6 / (error**2 * seconds)]
        for name, (energy, error, steps, seconds) in found.items()
    ]
    print(tabulate(rows, ["", "energy", "error", "microseconds a step", "1 / (mHa^2 s)"], floatfmt=".6g"))
