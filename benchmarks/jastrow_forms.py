"""This benchmark compares the forms of the Jastrow factor, on one core.

    python benchmarks/jastrow_forms.py WORK water.xyz 6e5 [--protocol fast] [--forms paper dtn dtn+4]

The structure is a file of `examples`, or a name in ASE's G2 set. Each form is optimised from the cusps alone
for the protocol's target, and then gets so many samples. `dtn+4` has four-body terms, as `paper` always has.
The efficiency is `1 / (mean squared error of the unbiased forces x CPU seconds)`, optimisation included.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from cheap_response import assembled
from systems import Case
from tabulate import tabulate
from threadpoolctl import threadpool_limits

from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters
from aiida_vmclagrange.workflows.inputs.protocols import resolve

FORMS = {"paper": ("paper", True), "dtn": ("dtn", False), "dtn+4": ("dtn", True)}


def measured(orbitals: Orbitals, parameters: OptimizeParameters, samples: int) -> dict[str, object]:
    """Return one row of the table."""
    start = time.process_time()
    jastrow = optimize(orbitals, parameters.cusp_only(orbitals.system.symbols), parameters, 1).jastrow
    middle = time.process_time()
    blocks = sample(orbitals, jastrow, SampleParameters(samples, seed=2, optimized=True), 1)
    end = time.process_time()
    (result,), weight = assembled(orbitals, [blocks]), blocks.sums["weight"].sum()
    return {
        "parameters": len(jastrow.free_vector()),
        "energy": f"{result.energy.value:.4f} +- {result.energy.error:.4f}",
        "variance": blocks.sums["energy_squared"].sum() / weight - result.energy.value**2,
        "optimisation, s": middle - start,
        "sampling, s": end - middle,
        "efficiency": 1 / (np.mean(result.forces["unbiased"].error ** 2) * (end - start)),
    }


def main(given: argparse.Namespace) -> None:
    settings = resolve(given.protocol)
    case, rows = Case.of(given.structure, settings), []
    orbitals, target = case.orbitals(given.work), given.force_error or settings.force_error
    # This compiles or loads the kernels, so that no row is charged with that.
    sample(orbitals, case.cusp_only(orbitals.system), SampleParameters(1, optimized=True), 1)
    for name in given.forms:
        form, four_body = FORMS[name]
        choice = {"form": form, "four_body": four_body, "force_error": target, "seed": 1}
        parameters = case.optimization(orbitals.system, **choice)
        rows.append({given.structure: name} | measured(orbitals, parameters, int(given.samples)))
    print(tabulate(rows, "keys", floatfmt=".4g"), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("structure")
    parser.add_argument("samples", type=float)
    parser.add_argument("--protocol", default="balanced")
    parser.add_argument("--force-error", type=float, help="another target than the protocol's")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    with threadpool_limits(1):
        main(parser.parse_args())
