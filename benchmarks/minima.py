"""This script measures the accuracy and the cost of `relax` and `vibrations` on one core.

    python benchmarks/minima.py WORK scatter [--seeds 12]
    python benchmarks/minima.py WORK cost H2O|CH3OH --force-error 1e-3 [--seed 1] [--optimizers BFGS FIRE]
    python benchmarks/minima.py WORK water

Results are kept in the folder WORK, and are not computed again. The runs go into the default profile, which
AIIDA_PATH can set apart. `cost` needs a new profile for each seed and error bar, or it would leave out the
Hessians that are there already.
"""

import argparse
import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import ase.io
import numpy as np
from aiida import orm
from ase import Atoms, optimize, units
from ase.build import molecule

from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.api import UnbiasedVMC
from aiida_vmclagrange.cli.main import cli
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.workflows.readout.costs import core_seconds

MOST_STEPS = 15


def result_of(stem: Path, command: str, structure: Path, *options: object) -> Any:
    """Return a command's JSON, which is kept at `stem`. `relax` also writes its structure there as XYZ."""
    if not (report := stem.with_suffix(".json")).exists():
        written = ["--json", report] + ["--output", stem.with_suffix(".xyz")] * (command == "relax")
        cli(list(map(str, [command, structure, "--cores", 1, *written, *options])), standalone_mode=False)
    return json.loads(report.read_text())


def displaced(work: Path, name: str) -> Path:
    """Write the starting structure of the molecule `name` into `work`, and return its path.

    Against the G2 set, O-H is 0.1 bohr longer, the angle 5 degrees wider, and a torsion 15 degrees off.
    """
    atoms = molecule(name)
    oxygen, *ends = {"H2O": (0, 2, 1), "CH3OH": (1, 0, 3)}[name]
    for end in ends:
        atoms.set_distance(oxygen, end, 0.1 * units.Bohr, fix=0, add=True)
    atoms.set_angle(ends[0], oxygen, ends[1], 5, add=True)
    if name == "CH3OH":
        atoms.rotate_dihedral(2, 0, 1, 3, 15, indices=[3])
    ase.io.write(path := work / f"{name}.xyz", atoms)
    return path


def _scatter_over_error(estimates: list[Any]) -> str:
    values, errors = (np.array([np.ravel(own[part]) for own in estimates]) for part in ("value", "error"))
    moves = errors.min(axis=0) > 1e-9
    ratios = values.std(axis=0, ddof=1)[moves] / np.sqrt(np.mean(errors**2, axis=0))[moves]
    return f"{np.sqrt(np.mean(ratios**2)):.2f}, each {ratios.round(2)}"


def scatter(work: Path, seeds: int, force_error: float) -> None:
    """Print the scatter of water's minimum and wavenumbers between seeds, divided by their error bars.

    The vibrations of all seeds are at the first seed's minimum.
    """
    found: dict[str, list[Any]] = {}
    for seed in range(1, seeds + 1):
        options = "--seed", seed, "--force-error", force_error
        minimum = result_of(work / f"minimum-{seed}", "relax", displaced(work, "H2O"), *options)
        spectrum = result_of(work / f"spectrum-{seed}", "vibrations", work / "minimum-1.xyz", *options)
        estimates = {name: spectrum[name] for name in ("wavenumbers", "zero_point_energy")}
        estimates["positions"] = minimum["positions"]
        for name in "bonds", "angles":
            estimates[name] = {part: [own[part] for own in minimum[name]] for part in ("value", "error")}
        for name, estimate in estimates.items():
            found.setdefault(name, []).append(estimate)
    for name, own in found.items():
        print(f"{name}, scatter over error bar: {_scatter_over_error(own)}")


def _bond_miss(atoms: Atoms, minimum: Any) -> float:
    """Return the largest difference between the bonds of `atoms` and those of `minimum`, in bohr."""
    return max(
        abs(atoms.get_distance(*np.subtract(bond["atoms"], 1)) / units.Bohr - bond["value"])
        for bond in minimum["bonds"]
    )


def _with_ase(report: Path, optimizer: str, start: Path, force_error: float, seed: int) -> Any:
    """Relax with an optimiser of ASE until no atom's force is above three error bars, and return its cost."""
    if not report.exists():
        atoms: Any = ase.io.read(start)
        atoms.calc, runs = UnbiasedVMC(force_error=force_error, seed=seed, cores=1), set()
        search = getattr(optimize, optimizer)(atoms)
        search.attach(lambda: runs.add(atoms.calc.results["uuid"]))
        converged = search.run(fmax=3 * force_error * units.Hartree / units.Bohr, steps=MOST_STEPS)
        hours = sum(core_seconds(orm.load_node(run)) for run in runs) / 3600
        ase.io.write(report.with_suffix(".xyz"), Atoms(atoms.symbols, atoms.positions))
        report.write_text(json.dumps({"core_hours": hours, "runs": list(runs), "converged": bool(converged)}))
    return json.loads(report.read_text())


def cost(work: Path, name: str, force_error: float, seed: int, optimizers: list[str]) -> None:
    """Print the core time of `relax` and of ASE's optimisers, in units of one run at the minimum."""
    start, options = displaced(work, name), ("--seed", seed, "--force-error", force_error)
    minimum = result_of(work / f"{name}-relax", "relax", start, *options)
    single = result_of(work / f"{name}-run", "run", work / f"{name}-relax.xyz", *options)
    hours = core_seconds(orm.load_node(single["uuid"])) / 3600
    found = {"relax": minimum} | {
        optimizer: _with_ase(work / f"{name}-{optimizer}.json", optimizer, start, force_error, seed)
        for optimizer in optimizers
    }
    print(f"A single point takes {3600 * hours:.0f} s.")
    for method, own in found.items():
        miss = _bond_miss(ase.io.read(work / f"{name}-{method}.xyz"), minimum)
        print(
            f"{method}: {len(own['runs'])} runs, {own['core_hours'] / hours:.1f} single points, "
            f"converged: {own['converged']}, bonds up to {miss:.4f} bohr from those of relax"
        )


@contextmanager
def _biased_forces() -> Iterator[None]:
    """Make the studies follow the biased forces, which get the correlations of the unbiased ones."""
    measured = InternalCoordinates.measured

    def without_correction(internals: InternalCoordinates, forces: Forces, geometry: Geometry) -> Any:
        biased = forces.forces["biased"]
        scale = np.ravel(biased.error / forces.forces["unbiased"].error)
        covariance = forces.covariance * np.outer(scale, scale)
        return measured(
            internals, replace(forces, forces={"unbiased": biased}, covariance=covariance), geometry
        )

    with mock.patch.object(InternalCoordinates, "measured", without_correction):
        yield


def water(work: Path) -> None:
    """Print water's structure and wavenumbers in unbiased DMC, unbiased VMC and biased VMC."""
    start, rows = Path(__file__).parents[1] / "examples" / "water.xyz", []
    for seed, (name, method, force_error) in enumerate(
        [("unbiased-dmc", "dmc", 1e-3), ("unbiased-vmc", "vmc", 7e-4), ("biased-vmc", "vmc", 7e-4)], start=1
    ):
        options = "--protocol", "balanced", "--method", method, "--force-error", force_error, "--seed", seed
        with _biased_forces() if name.startswith("biased") else nullcontext():
            minimum = result_of(work / name, "relax", start, *options)
            spectrum = result_of(work / f"{name}-modes", "vibrations", work / f"{name}.xyz", *options)
        bonds = [
            f"{units.Bohr * own['value']:.4f} +- {units.Bohr * own['error']:.4f}" for own in minimum["bonds"]
        ]
        angle = "{value:.2f} +- {error:.2f}".format(**minimum["angles"][0])
        modes = [
            f"{value:.0f} +- {error:.0f}"
            for value, error in zip(*spectrum["wavenumbers"].values(), strict=True)
        ]
        rows.append(" | ".join([name, *bonds, angle, *modes]))
    print(*rows, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("work", type=Path)
    parser.add_argument("study", choices=["scatter", "cost", "water"])
    parser.add_argument("molecule", nargs="?", choices=["H2O", "CH3OH"], default="H2O")
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--optimizers", nargs="*", default=["BFGS", "FIRE"])
    parser.add_argument("--force-error", type=float, default=2e-3)
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    open_profile(None, print)
    {
        "scatter": lambda: scatter(given.work, given.seeds, given.force_error),
        "cost": lambda: cost(given.work, given.molecule, given.force_error, given.seed, given.optimizers),
        "water": lambda: water(given.work),
    }[given.study]()
