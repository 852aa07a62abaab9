"""This script compares DMC's force with the slope of its energy.

    python benchmarks/dmc_slope.py WORK Cl2|CO JOBS [--reynolds] [SETTING=VALUE ...]

The mean force by Simpson's rule is compared with the difference of the energies at the ends. The rule's own
error is taken from the SCF's curve, which has nearly the same shape, and VMC checks that this suffices.
Figures are in millihartree and millihartree/bohr.
"""

import sys
from pathlib import Path

import numpy as np
import yaml
from ase import Atoms, units
from dmc_runs import Trial, in_thousandths
from systems import system_of
from tabulate import tabulate

from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge
from aiida_vmclagrange.model.forces import Forces

BONDS = {"Cl2": (3.2, 3.8, 4.4), "CO": (1.73, 2.13, 2.53)}  # bohr
_STEPS = 8e6, 12e6, 8e6  # in each job
_SIMPSON, _NUDGE = np.array([1, 4, 1]) / 6, 2e-3


def dimer(formula: str, bond: float) -> Atoms:
    """Return the diatomic molecule along z, with a `bond` in bohr."""
    return Atoms(formula, [[0, 0, 0], [0, 0, bond * units.Bohr]])


def simpson_error(formula: str, trial: Trial) -> float:
    """Return by how much Simpson's rule exceeds the SCF's true mean force, in hartree/bohr."""

    def energy(bond: float) -> float:
        return converge(system_of(dimer(formula, bond), trial.basis), trial.scf).e_tot

    energies = np.array([[energy(bond - _NUDGE), energy(bond + _NUDGE)] for bond in BONDS[formula]])
    forces = (energies[:, 0] - energies[:, 1]) / (2 * _NUDGE)
    return float(_SIMPSON @ forces + (energies[-1] - energies[0]).mean() / np.ptp(BONDS[formula]))


def force(result: Forces, part: str = "unbiased", atom: int = 1) -> np.ndarray:
    """Return the value and the error bar of the z force on `atom`, in hartree/bohr."""
    return np.array(result.forces[part])[:, atom, 2]


def hybrid(reynolds: Forces, vmc: Forces, part: str = "unbiased") -> np.ndarray:
    """Return the value and the error bar of the hybrid estimator: twice Reynolds' force less VMC's."""
    (mixed, mixed_error), (variational, error) = force(reynolds, part), force(vmc, part)
    return np.array([2 * mixed - variational, np.hypot(2 * mixed_error, error)])


def off_slope(forces: list[np.ndarray], results: list[Forces], span: float, rule_error: float) -> str:
    """Return the mean force less the slope of the energy, as text in millihartree/bohr.

    Args:
        forces: The value and the error bar of the force at each of the three bond lengths.
        results: The runs whose first and last energies give the slope.
        span: The distance between the first and the last bond length, in bohr.
        rule_error: The result of `simpson_error`.
    """
    first, last, (values, errors) = results[0].energy, results[-1].energy, np.transpose(forces)
    slope = (first.value - last.value) / span + rule_error
    error = np.linalg.norm([*_SIMPSON * errors, first.error / span, last.error / span])
    return in_thousandths(_SIMPSON @ values - slope, error)


if __name__ == "__main__":
    work, formula, jobs = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    bonds = BONDS[formula]
    given = [argument.split("=") for argument in sys.argv[4:] if "=" in argument]
    changes = {name: yaml.safe_load(value) for name, value in given}
    runs = [(Trial(work, dimer(formula, bond)), steps) for bond, steps in zip(bonds, _STEPS, strict=True)]
    vd = [trial.dmc(steps, jobs, **changes) for trial, steps in runs]
    vmc = [trial.vmc(steps / 3) for trial, steps in runs]
    reynolds = [
        trial.dmc(steps, estimator="reynolds", **changes) for trial, steps in runs if "--reynolds" in sys.argv
    ]
    for name, results in ("VMC", vmc), ("Reynolds", reynolds), ("VD", vd):
        for bond, own in zip(bonds, results, strict=False):
            print(name, bond, in_thousandths(*own.energy), in_thousandths(*force(own)), int(own.core_seconds))
    rule, rows = (np.ptp(bonds), simpson_error(formula, runs[1][0])), []
    for part in "unbiased", "biased":
        estimates = [
            ([force(own, part) for own in vmc], vmc),
            ([force(own, part) for own in vd], vd),
            ([force(own, part) for own in reynolds], vd),
            ([hybrid(*pair, part) for pair in zip(reynolds, vmc, strict=False)], vd),
        ]
        rows.append([part, *(off_slope(*estimate, *rule) for estimate in estimates if estimate[0])])
    print(tabulate(rows, ["mean force less slope", "VMC", "VD", "Reynolds", "hybrid"]))
