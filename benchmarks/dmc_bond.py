"""This script finds which bias spoils DMC's force along the C=O bond of formaldehyde.

    python benchmarks/dmc_bond.py WORK FILE FRAME

FILE has frames with reference forces. Each row is the error of the force that pulls the oxygen away from the
carbon, in millihartree/bohr.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms, units
from dmc_runs import Trial, in_thousandths
from dmc_slope import force
from pyscf import cc, scf
from systems import system_of

from aiida_vmclagrange.formats.results.reference_forces import ReferenceForces
from aiida_vmclagrange.model.integrals import to_mole

_CARBON, _OXYGEN = 0, 1
_STEPS = 6e6
_NUDGE, _STRETCH = 0.01, 0.25  # bohr


def coupled_cluster(atoms: Atoms) -> float:
    """Return the CCSD(T) energy with ccECP in hartree, extrapolated from cc-pVTZ and cc-pVQZ."""
    correlation = {}
    for zeta, basis in (3, "cc-pvtz"), (4, "cc-pvqz"):
        mean_field = scf.RHF(to_mole(system_of(atoms, basis), 0, 0)).run(conv_tol=1e-10)
        solver = cc.CCSD(mean_field).run(conv_tol=1e-8)
        correlation[zeta] = solver.e_corr + solver.ccsd_t()
    return mean_field.e_tot + (4**3 * correlation[4] - 3**3 * correlation[3]) / (4**3 - 3**3)


def ends(atoms: Atoms, step: float, energy: Callable[[Atoms], object]) -> np.ndarray:
    """Return the `energy` with the C=O bond shorter by `step` bohr, and with it longer by as much."""
    moved = [atoms.copy(), atoms.copy()]
    for own, sign in zip(moved, (-1, 1), strict=True):
        own.positions[_OXYGEN, 2] += sign * step * units.Bohr
    return np.array([energy(own) for own in moved])


def mean_force(energies: np.ndarray, step: float) -> float:
    """Return the mean force between the two `energies` of `ends`, in hartree/bohr."""
    return (energies[0] - energies[1]) / (2 * step)


def cures(trial: Trial, known: float) -> Iterator[tuple[str, str]]:
    """Yield the force's error against the `known` force, for each change to the method."""
    larger = replace(trial, basis="cc-pvqz", size="large")
    for name, run in (
        ("VMC", lambda: trial.vmc(_STEPS / 2)),
        ("DMC", lambda: trial.dmc(_STEPS)),
        ("PBE0 orbitals", lambda: replace(trial, xc="pbe0").dmc(_STEPS)),
        ("cc-pVQZ, large Jastrow factor", lambda: larger.dmc(_STEPS / 2)),
        ("DLA", lambda: trial.dmc(_STEPS, localization="dla")),
        ("Reynolds", lambda: trial.dmc(_STEPS, estimator="reynolds")),
        ("time step 0.01", lambda: trial.dmc(2 * _STEPS, time_step=0.01)),
    ):
        yield name, in_thousandths(*force(run(), atom=_OXYGEN) - [known, 0])


def causes(trial: Trial, known: float) -> Iterator[tuple[str, str]]:
    """Yield the parts of that error. They come from energies alone, so no force estimator enters them."""
    atoms = trial.atoms
    with_cores = mean_force(ends(atoms, _NUDGE, coupled_cluster), _NUDGE)
    yield "CCSD(T) with the core potentials", in_thousandths(with_cores - known, 0)
    values, errors = ends(atoms, _STRETCH, lambda own: replace(trial, atoms=own).dmc(_STEPS).energy).T
    above = values - ends(atoms, _STRETCH, coupled_cluster)
    slope = in_thousandths(mean_force(above, _STRETCH), np.hypot(*errors) / (2 * _STRETCH))
    yield "DMC's energies less those of that CCSD(T)", f"{slope}, from {(1e3 * above).round(1)} millihartree"


if __name__ == "__main__":
    reference = ReferenceForces.read(Path(sys.argv[2]))
    frame = reference.frames[int(sys.argv[3])]
    bond = frame.get_distance(_CARBON, _OXYGEN, vector=True)
    known = reference.on(frame)[_OXYGEN] @ bond / np.linalg.norm(bond)
    along_z = Atoms(frame.symbols, frame.positions)
    along_z.rotate(bond, "z")
    for part in cures, causes:
        for name, figure in part(Trial(Path(sys.argv[1]), along_z), known):
            print(f"{name:45}{figure}", flush=True)
