"""This script compares the built-in sampler with TurboRVB and PyQMC on the same orbitals, each on one core.

    python benchmarks/side_by_side.py WORK water ethanol benzene c-BN --turborvb turborvb-serial.x

For a molecule, both VMC engines sample the Jastrow factor that the built-in optimiser finds, in the form
`paper`. The built-in sampler corrects for that factor's noise, as it does in a run.

A crystal's factor cannot pass between the
engines. So they sample its bare determinant, and then each its own form of the cusp term alone. Those are two
different wavefunctions, so only the samples per second can be compared in the second table.

Times are the CPU time of each whole process, so the kernels should be compiled first, by a run with a small
`--share` in another folder. Results are kept in the folder WORK; delete one to measure it again.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cheap_response import assembled
from jobs import METERED, run_job
from systems import CASES, CRYSTALS, orbitals_file
from tabulate import tabulate

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters

Row = dict[str, Any]


class Effort(NamedTuple):
    """An `Effort` says how much work each program does on one system.

    Attributes:
        builtin: The samples of the built-in sampler. Like the next two, they far outweigh the warm-up.
        turborvb: The samples of TurboRVB.
        pyqmc: The samples of PyQMC, or 0 to leave it out.
        force_error: About the largest error bar that `builtin` samples give, in hartree/bohr. The Jastrow
            factor is optimised as in a run with that target.
    """

    builtin: int
    turborvb: int
    pyqmc: int
    force_error: float | None


EFFORTS = {
    "water": Effort(2_000_000, 100_000, 20_000, 5e-4),
    "ethanol": Effort(400_000, 24_000, 3_000, 2e-3),
    "benzene": Effort(250_000, 12_000, 1_500, 3e-3),
    "c-BN": Effort(600_000, 6_000, 0, None),
}


def _cost_columns(cost: Row) -> Row:
    return {"CPU s": cost["seconds"], "peak MB": cost["megabytes"], "load": cost["load"]}


def optimise(name: str, work: Path) -> Jastrow:
    """Return the built-in optimiser's Jastrow factor for the molecule `name`, and print what it cost."""
    parameters = OptimizeParameters(
        size=CASES[name].jastrow_size, seed=1, force_error=EFFORTS[name].force_error
    )
    stem, orbitals = work / f"{name}-builtin-optimize", orbitals_file(name, work)
    record, cost = run_job(stem, "builtin.optimize", sys.executable, orbitals, parameters, None)
    jastrow = Jastrow.from_record(record)
    row = {"parameters": jastrow.parameter_count, "iterations": len(jastrow.trace["energy"])}
    row |= {"converged": cost["finished"]} | _cost_columns(cost)
    print(f"\n{name}", tabulate([row], "keys", floatfmt=".1f"), sep="\n", end="\n\n", flush=True)
    return jastrow


def _pyqmc_row(name: str, work: Path, samples: int) -> Row:
    report = work / f"{name}-pyqmc.json"
    if not report.exists():
        command = [sys.executable, Path(__file__).with_name("pyqmc_energy.py"), orbitals_file(name, work)]
        subprocess.run([*METERED, report, *map(str, command), str(samples)], check=True)
    cost = json.loads(report.read_text())
    return {
        "sampler": "pyqmc, energy",
        "samples": samples,
        "a second": samples / cost["seconds"],
    } | _cost_columns(cost)


def _print_efficiencies(part: str, estimates: list[Estimate], costs: list[Row]) -> None:
    """Print `1 / (mean squared error * CPU seconds)` for each engine, and how far their values differ."""
    errors = np.array([np.sqrt(np.mean(force.error**2)) for force in estimates])
    efficiencies = 1 / (errors**2 * [cost["seconds"] for cost in costs])
    print(f"{part}: rms errors {errors.round(7)}, efficiencies {efficiencies.round(1)}", flush=True)
    if len(estimates) == 2:
        ours, theirs = estimates
        apart = (ours.value - theirs.value) / np.hypot(ours.error, theirs.error)
        print(f"  {efficiencies[0] / efficiencies[1]:.0f} times TurboRVB's; they differ by", end=" ")
        print(
            f"{np.sqrt(np.mean(apart**2)):.2f} error bars rms, {np.abs(apart).max():.2f} at most", flush=True
        )


def sample(name: str, work: Path, programs: dict[str, str], jastrow: Jastrow | None, share: float) -> None:
    """Print the speed and the efficiency of each engine on the system `name`.

    Args:
        name: A key of `EFFORTS`.
        work: The folder that keeps the results.
        programs: The executable of each engine.
        jastrow: The Jastrow factor, or None for the bare determinant.
        share: The fraction of the samples in `EFFORTS` to take.
    """
    label = name if jastrow else f"{name}-bare"
    runs, costs, rows = [], [], []
    for engine, program in programs.items():
        # TurboRVB cannot correct for the factor's noise, and is not charged with an estimate of it.
        corrects = engine == "builtin" and name in CASES
        samples = round(share * getattr(EFFORTS[name], engine))
        parameters = SampleParameters(samples=samples, seed=2, optimized=corrects)
        stem, orbitals = work / f"{label}-{engine}-sample", orbitals_file(name, work)
        record, cost = run_job(stem, f"{engine}.sample", program, orbitals, parameters, jastrow)
        blocks = Blocks.from_record(record)
        energy, error = estimate(blocks.energies(), blocks.sums["weight"])
        row = {"sampler": engine, "samples": blocks.samples, "a second": blocks.samples / cost["seconds"]}
        rows.append(row | {"energy": f"{energy:.4f} +- {error:.4f}"} | _cost_columns(cost))
        runs.append(blocks)
        costs.append(cost)
    print(tabulate(rows, "keys", floatfmt=".1f"))
    results = assembled(read_trexio(orbitals_file(name, work)), runs)
    for quantity, part in product(("forces", "pressure"), ("biased", "unbiased")):
        if quantity in results[0].derivatives:
            _print_efficiencies(
                f"{part} {quantity}", [result.derivatives[quantity][part] for result in results], costs
            )
    if EFFORTS[name].pyqmc and importlib.util.find_spec("pyqmc"):
        print(tabulate([_pyqmc_row(name, work, EFFORTS[name].pyqmc)], "keys", floatfmt=".1f"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("cases", nargs="+", choices=EFFORTS)
    parser.add_argument("--turborvb", help="the path of TurboRVB's serial binary")
    parser.add_argument("--share", type=float, default=1.0, help="the fraction of the usual samples to take")
    given = parser.parse_args()
    engines = {"builtin": sys.executable} | ({"turborvb": given.turborvb} if given.turborvb else {})
    for case in given.cases:
        if case in CRYSTALS:
            for factor in None, CRYSTALS[case].cusp_only(CRYSTALS[case].system(), form="paper"):
                sample(case, given.work, engines, factor, given.share)
        else:
            sample(case, given.work, engines, optimise(case, given.work), given.share)
