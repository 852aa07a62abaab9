"""This benchmark starts 64 atoms of diamond from the Jastrow factor of 8, on one core.

    python benchmarks/jastrow_transfer.py WORK [FORCE_ERROR]

It optimises both for the target, which is that of `fast` by default, and then samples the large cell briefly
with the correction for the factor's noise. The time of the whole sampling is extrapolated from the error bars
of the biased forces. The memory is the peak of the process that samples.
"""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk
from dmc_runs import Trial
from systems import CRYSTALS, SETTINGS, optimization_of

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import SampleParameters

CASE, SAMPLES = CRYSTALS["c-BN"], 12_800


def _measured(task: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    result = task(*arguments)
    return result, time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def alone(task: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """Return the result of a task, and the CPU seconds and the peak MB of a process of its own."""
    with ProcessPoolExecutor(1) as executor:
        return executor.submit(_measured, task, *arguments).result()


def diamond(work: Path, repeats: int) -> Orbitals:
    """Return the orbitals of so many `repeats` of the cubic cell along each axis."""
    return Trial(work, bulk("C", a=3.567, cubic=True).repeat(repeats), basis=CASE.basis).orbitals


def optimized(orbitals: Orbitals, start: Jastrow | None, target: float) -> tuple[Jastrow, float]:
    """Return the optimised factor and its CPU seconds, and print its iterations."""
    parameters = optimization_of(orbitals.system, size=CASE.jastrow_size, force_error=target, seed=1)
    start = start or parameters.cusp_only(orbitals.system.symbols)
    (jastrow, _), seconds, peak = alone(optimize, orbitals, start, parameters, 1)
    atoms, trace = len(jastrow.symbols), jastrow.trace
    print(f"{atoms} atoms, {jastrow.parameter_count} parameters: {seconds:.0f} s, {peak:.0f} MB")
    print("energy per atom", (trace["energy"] / atoms).round(4), "samples", trace["samples"], flush=True)
    return jastrow, seconds


if __name__ == "__main__":
    work, target = Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else SETTINGS.force_error
    (small, *_), (large, *_) = (alone(diamond, work, repeats) for repeats in (1, 2))
    jastrow, seconds = optimized(large, optimized(small, None, target)[0], target)
    blocks, _, peak = alone(sample, large, jastrow, SampleParameters(SAMPLES, seed=2, optimized=True), 1)
    weights = blocks.sums["weight"]
    error = np.sqrt(np.mean(estimate(blocks.gradients("positions"), weights).error ** 2))
    whole, excess = blocks.core_seconds * (error / target) ** 2, blocks.sums["jastrow_excess"].sum()
    print(f"{SAMPLES} samples: {blocks.core_seconds:.0f} s, {peak:.0f} MB, error {error:.1e}")
    print(f"the excess energy is {excess / weights.sum():.1e}")
    print(f"the sampling would take {whole:.0f} s, and the optimisation {seconds / (seconds + whole):.0%}")
