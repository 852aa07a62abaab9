"""This benchmark measures what one sample of the built-in sampler costs, in CPU time on one core.

    python benchmarks/sample_cost.py WORK

For each molecule and for clusters of water, it times the energy alone and with all forces and B, and finds
the memory of a sampling run. It then compares the matrix kernel and a whole sample of benzene with the core's
peak.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from systems import CASES, orbitals_file, water_orbitals
from tabulate import tabulate

from aiida_vmclagrange.engines.qmc.accumulators.derivatives import measure_derivatives
from aiida_vmclagrange.engines.qmc.estimators.vmc import VmcEstimator
from aiida_vmclagrange.engines.qmc.sample import sample_in_rounds
from aiida_vmclagrange.engines.qmc.sampling.metropolis import JUMPS, LOCAL_MOVES, Metropolis
from aiida_vmclagrange.engines.qmc.sampling.pool import keep_freed_memory
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.simd import algebra
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, as_lanes, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import SampleParameters
from aiida_vmclagrange.model.record import Array

CLUSTERS = 1, 2, 5, 10


def seconds(task: Callable[[], object], repeats: int = 2) -> float:
    """Return the CPU time of the fastest of a few runs of the `task`."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return min(times)


def costs(orbitals: Orbitals, jastrow: Jastrow) -> dict[str, float]:
    """Return the microseconds that a sample takes in each kind of walk, with its moves."""
    wavefunction = Wavefunction(orbitals, jastrow, np.float32)
    batch = Walk(Walkers(wavefunction, np.random.SeedSequence(0)), Metropolis(wavefunction))
    steps = 16 * max(1, 1000 // wavefunction.electrons**2)
    batch.advance(wavefunction, 16)
    measure = partial(measure_derivatives, VmcEstimator(wavefunction), ())
    tasks = {
        "moves": partial(batch.advance, wavefunction, steps),
        "energy": partial(batch.mean_energy, wavefunction, steps),
        "forces and B": partial(measure, batch, steps, False),
        "while fitting": partial(measure, batch, steps, True),
    }
    row = {name: 1e6 * seconds(task) / (steps * batch.walkers.count) for name, task in tasks.items()}
    return {"electrons": wavefunction.electrons} | row | {"ratio": row["forces and B"] / row["energy"]}


def megabytes(orbitals: Orbitals, jastrow: Jastrow) -> float:
    """Return the peak memory of all arrays in the first two rounds of a run."""
    tracemalloc.start()
    rounds = sample_in_rounds(orbitals, jastrow, SampleParameters(samples=10**9, seed=1), 1)
    next(rounds), next(rounds)
    rounds.close()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**20


@kernel
def _multiply_adds(memory: Array, repeats: int) -> None:
    """Run six independent chains of multiply-adds in registers, which is as fast as the core can go."""
    values = as_lanes(memory)[0]
    a, b, c, d, e, f, x = values[0], values[1], values[2], values[3], values[4], values[5], values[6]
    for _ in range(repeats):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
    values[0] = a + b + c + d + e + f


@kernel
def _products(panels: Array, values: Array, out: Array, repeats: int) -> None:
    for _ in range(repeats):
        algebra.multiply(panels, as_lanes(values)[0], as_lanes(out)[0])


def against_peak(orbitals: Orbitals, jastrow: Jastrow, microseconds: float) -> None:
    """Print the speed of the matrix kernel, and of a sample that takes so many `microseconds`, in Gflop/s."""
    rng, functions = np.random.default_rng(0), len(jastrow.per_function()[0])
    values = grouped(rng.random((WIDTH, functions), np.float32))
    panels = algebra.in_panels(rng.random((functions,) * 2), np.float32)
    peak = 2 * 6 * WIDTH * 10**7 / seconds(partial(_multiply_adds, values.copy(), 10**7), 5) / 1e9
    out = grouped(np.zeros((WIDTH, functions), np.float32))
    rate = 2 * functions**2 * WIDTH * 10**4 / seconds(partial(_products, panels, values, out, 10**4), 5) / 1e9
    # For each electron: the pair matrix in the moves, forwards and backwards; the coefficients in each
    # attempt, twice forwards and twice backwards; and three outer products for B.
    by_electron = 3 * jastrow.pair.size + (JUMPS + LOCAL_MOVES + 7) * orbitals.occupied[0].size
    whole = 2 * sum(orbitals.electrons) * by_electron / microseconds / 1e3
    print(f"\nGflop/s: peak {peak:.0f}; matrix kernel {rate:.0f} ({rate / peak:.0%});", end=" ")
    print(f"a whole sample of benzene, counting only its matrix products, {whole:.0f} ({whole / peak:.0%})")


if __name__ == "__main__":
    keep_freed_memory()
    rows = []
    for name, case in CASES.items():
        orbitals = read_trexio(orbitals_file(name, Path(sys.argv[1])))
        jastrow = case.cusp_only(orbitals.system)
        rows.append({"microseconds": name} | costs(orbitals, jastrow))
        print(rows[-1], file=sys.stderr)
    benzene = orbitals, jastrow, rows[-1]["forces and B"]
    for count in CLUSTERS:
        orbitals = water_orbitals(count)
        jastrow = CASES["water"].cusp_only(orbitals.system)
        row = {"microseconds": f"{count} H2O"} | costs(orbitals, jastrow)
        rows.append(row | {"MB": megabytes(orbitals, jastrow)})
        print(rows[-1], file=sys.stderr)
    print(tabulate(rows, "keys", floatfmt=".1f"))
    for column in "forces and B", "MB":
        sizes, logs = np.log(CLUSTERS), np.log([row[column] for row in rows[-len(CLUSTERS) :]])
        overall, last = ((logs[-1] - logs[index]) / (sizes[-1] - sizes[index]) for index in (0, -2))
        print(f"{column}: N^{overall:.2f} from first to last cluster, N^{last:.2f} between the last two")
    against_peak(*benzene)
