"""This script measures DMC against known results, and each bias that remains.

    python benchmarks/dmc_biases.py WORK [exact] [estimators] [walk] [locality] [scatter]

All figures are in millihartree and millihartree/bohr.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms
from dmc_runs import Trial, in_thousandths, water
from dmc_slope import dimer, force, hybrid
from tabulate import tabulate

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import LocalEnergy
from aiida_vmclagrange.engines.qmc.sampling.metropolis import Metropolis
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.forces import Forces

Row = list[str]
# Full CI at the basis-set limit, as in tests/exact.py.
H2, H2_ENERGY, H2_FORCE = Atoms("H2", [[0, 0, 0], [0, 0, 0.85]]), -1.16829, -0.05430
# Spin, energy in hartree, and steps to take. Annaberdiyev et al., J. Chem. Theory Comput. 16, 1482 (2020).
ATOMS = {
    "C": (2, -5.4052, 3e6),
    "N": (3, -9.7551, 5e6),
    "O": (2, -15.8696, 7e6),
    "F": (1, -24.1818, 9e6),
    "Si": (2, -3.7601, 2e6),
    "P": (3, -6.4577, 3e6),
    "S": (2, -10.0920, 5e6),
    "Cl": (1, -14.9188, 7e6),
}


def row(title: str, result: Forces, atom: int = 1, energy: float = 0.0, known: float = 0.0) -> Row:
    """Return a row with the energy, the z force on `atom`, its correction, and the core-seconds.

    The reference `energy` (hartree) and the `known` force (hartree/bohr) are subtracted.
    """
    energies = in_thousandths(result.energy.value - energy, result.energy.error)
    return [
        title,
        energies,
        in_thousandths(*force(result, atom=atom) - [known, 0]),
        in_thousandths(*force(result, "correction", atom)),
        f"{result.core_seconds:.0f} s",
    ]


def exact(work: Path) -> Iterator[Row]:
    """Yield the errors of DMC for H2, and for the atoms at the time step of `balanced` and at zero."""
    yield row("H2", Trial(work, H2).dmc(3e7), 1, H2_ENERGY, H2_FORCE)
    for symbol, (spin, energy, steps) in ATOMS.items():
        trial = Trial(work, Atoms(symbol), "hf", spin)
        yield row(symbol, trial.dmc(steps), 0, energy)
        yield row(f"{symbol}, extrapolated", trial.dmc(3 * steps, extrapolate=True), 0, energy)


def estimators(work: Path) -> Iterator[Row]:
    """Yield each estimator's error for H2, whose exact force needs no correction."""
    known = 1, H2_ENERGY, H2_FORCE
    for size, steps in ("cusp", 8e6), ("small", 2.4e7):
        trial = Trial(work, H2, basis="cc-pvdz", size=size)
        vmc, reynolds = trial.vmc(steps / 4), trial.dmc(steps, time_step=0.02, estimator="reynolds")
        yield row(f"{size}, VMC", vmc, *known)
        yield row("Reynolds", reynolds, *known)
        yield ["hybrid", "", in_thousandths(*hybrid(reynolds, vmc) - [H2_FORCE, 0])]
        yield row("VD", trial.dmc(steps, time_step=0.02), *known)


def walk(work: Path) -> Iterator[Row]:
    """Yield water's energy and the force on its oxygen, for each time step, localisation and population."""
    trial = Trial(work, water())
    yield row("VMC", trial.vmc(2e6), 0)
    for time_step, steps in (0.16, 3e6), (0.08, 6e6), (0.04, 1.2e7), (0.02, 1.2e7):
        yield row(f"time step {time_step}", trial.dmc(steps, time_step=time_step), 0)
    yield row("DLA", trial.dmc(6e6, localization="dla"), 0)
    yield row("16 walkers, time step 0.16", trial.dmc(1.5e6, time_step=0.16, population=16), 0)


def _locality_error(trial: Trial, sweeps: int = 1000) -> str:
    """Return by how much DLA raises the mean local energy, on the same samples of `Psi^2`."""
    wavefunction, localized = (
        Wavefunction(trial.orbitals, trial.jastrow, np.float32, dla) for dla in (False, True)
    )
    walk = Walk(Walkers(wavefunction, np.random.SeedSequence(1), 256), Metropolis(wavefunction))
    walk.equilibrate(wavefunction)
    whole, dla, sums = LocalEnergy(wavefunction), LocalEnergy(localized), np.zeros((2, walk.walkers.count))
    for positions, rotations, weights, _ in walk.samples(wavefunction, sweeps):
        rise = dla(positions, rotations).energy - whole(positions, rotations).energy
        sums += weights.sum(axis=0), (weights * rise.reshape(weights.shape)).sum(axis=0)
    return in_thousandths(*estimate(sums[1] / sums[0], sums[0]))


def locality(work: Path) -> Iterator[Row]:
    """Yield DLA's energy less that with T-moves, and the same difference to first order, from VMC."""
    for name, atoms in ("water", water()), ("Cl2", dimer("Cl2", 3.8)):
        trial = Trial(work, atoms)
        dla, t_moves = trial.dmc(6e6, localization="dla").energy, trial.dmc(1.2e7).energy
        difference = in_thousandths(dla.value - t_moves.value, np.hypot(dla.error, t_moves.error))
        yield [name, difference, _locality_error(trial)]


def scatter(work: Path) -> Iterator[Row]:
    """Yield the scatter between seeds divided by the error bar, with the wavefunction of `fast`."""
    runs = [Trial(work, water(), basis="cc-pvdz", size="small", seed=seed).dmc(1) for seed in range(1, 25)]
    for name, found in (
        ("energy", [run.energy for run in runs]),
        ("forces", [run.forces["unbiased"] for run in runs]),
    ):
        values, errors = np.swapaxes(found, 0, 1)
        yield [name, f"{np.sqrt(np.mean(values.var(axis=0, ddof=1) / (errors**2).mean(axis=0))):.2f}"]


PARTS = {part.__name__: part for part in (exact, estimators, walk, locality, scatter)}

if __name__ == "__main__":
    for name in sys.argv[2:] or PARTS:
        print(name, tabulate(PARTS[name](Path(sys.argv[1])), disable_numparse=True), sep="\n", flush=True)
