"""The built-in sampler, TurboRVB and PyQMC on the same orbitals, each on one core.

    python benchmarks/side_by_side.py WORK water ethanol benzene c-BN --turborvb turborvb-serial.x

For a molecule, both force engines sample the Jastrow factor that the built-in optimiser found. A crystal's
cannot pass between them, so they sample the bare determinant, and then each its own form of the cusp alone.
Those are two wavefunctions, so of the second table only the samples a second compare.

Times are the CPU time of each whole process. Results are kept in the folder WORK; delete one to measure it
again.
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
from systems import CASES, CRYSTALS, SETTINGS, orbitals_file
from tabulate import tabulate

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters

Row = dict[str, Any]


class Effort(NamedTuple):
    """Samples that dwarf each program's warm-up, and the most iterations of TurboRVB's optimiser."""

    builtin: int
    turborvb: int
    pyqmc: int
    turborvb_iterations: int


EFFORTS = {
    "water": Effort(2_000_000, 100_000, 20_000, 60),
    "ethanol": Effort(400_000, 30_000, 3_000, 5),
    "benzene": Effort(250_000, 12_000, 1_500, 0),
    "c-BN": Effort(600_000, 6_000, 0, 0),
}


def _cost_columns(cost: Row) -> Row:
    return {"CPU s": cost["seconds"], "peak MB": cost["megabytes"], "load": cost["load"]}


def optimise(name: str, work: Path, programs: dict[str, str], iterations: int) -> Jastrow:
    """Print each engine's optimisation, and how long the built-in one takes to where TurboRVB was stopped."""
    rows = []

    def run(label: str, engine: str, most: int) -> Jastrow:
        parameters = OptimizeParameters(size=CASES[name].jastrow_size, seed=1, max_iterations=most)
        stem, orbitals = work / f"{name}-{label}-optimize", orbitals_file(name, work)
        record, cost = run_job(stem, f"{engine}.optimize", programs[engine], orbitals, parameters, None)
        jastrow = Jastrow.from_record(record)
        energies, errors = jastrow.trace["energy"], jastrow.trace["energy_error"]
        row = {"optimiser": label, "iterations": len(energies), "converged": cost["finished"]}
        rows.append(row | {"last energy": f"{energies[-1]:.3f} +- {errors[-1]:.3f}"} | _cost_columns(cost))
        return jastrow

    ours = run("builtin", "builtin", SETTINGS.optimize.max_iterations)
    if "turborvb" in programs and iterations:
        lower = ours.trace["energy"] <= run("turborvb", "turborvb", iterations).trace["energy"][-1]
        if lower.any() and not rows[-1]["converged"]:
            run("builtin-as-low", "builtin", int(lower.argmax()) + 1)
    print(f"\n{name}, {len(ours.vector())} parameters")
    print(tabulate(rows, "keys", floatfmt=".1f"), end="\n\n", flush=True)
    return ours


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


def _precisions(part: str, estimates: list[Estimate], costs: list[Row]) -> None:
    """`1 / (mean squared error of a component * CPU seconds)`, and whether the engines agree."""
    errors = np.array([np.sqrt(np.mean(force.error**2)) for force in estimates])
    precisions = 1 / (errors**2 * [cost["seconds"] for cost in costs])
    print(f"{part}: rms errors {errors.round(7)}, precisions {precisions.round(1)}", flush=True)
    if len(estimates) == 2:
        ours, theirs = estimates
        apart = (ours.value - theirs.value) / np.hypot(ours.error, theirs.error)
        print(f"  {precisions[0] / precisions[1]:.0f} times TurboRVB's; they differ by", end=" ")
        print(
            f"{np.sqrt(np.mean(apart**2)):.2f} error bars rms, {np.abs(apart).max():.2f} at most", flush=True
        )


def sample(name: str, work: Path, programs: dict[str, str], jastrow: Jastrow | None) -> None:
    label = name if jastrow else f"{name}-bare"
    runs, costs, rows = [], [], []
    for engine, program in programs.items():
        parameters = SampleParameters(samples=getattr(EFFORTS[name], engine), seed=2)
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
            _precisions(
                f"{part} {quantity}", [result.derivatives[quantity][part] for result in results], costs
            )
    if EFFORTS[name].pyqmc and importlib.util.find_spec("pyqmc"):
        print(tabulate([_pyqmc_row(name, work, EFFORTS[name].pyqmc)], "keys", floatfmt=".1f"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("cases", nargs="+", choices=EFFORTS)
    parser.add_argument("--turborvb", help="the serial binary")
    parser.add_argument("--iterations", type=int, help="the most that TurboRVB's optimiser may take")
    given = parser.parse_args()
    engines = {"builtin": sys.executable} | ({"turborvb": given.turborvb} if given.turborvb else {})
    for case in given.cases:
        if case in CRYSTALS:
            for factor in None, CRYSTALS[case].cusp_only(CRYSTALS[case].system()):
                sample(case, given.work, engines, factor)
            continue
        most = EFFORTS[case].turborvb_iterations if given.iterations is None else given.iterations
        sample(case, given.work, engines, optimise(case, given.work, engines, most))
