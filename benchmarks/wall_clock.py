"""This benchmark takes the figures that need a quiet machine: two cores, `--help` and overhead.

python benchmarks/wall_clock.py WORK [cores] [help] [overhead]
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from systems import CASES, orbitals_file

from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.parameters import SampleParameters

COMMAND = str(Path(sys.executable).with_name("aiida-vmclagrange"))
SAMPLES = {"water": 2_000_000, "ethanol": 200_000}


def cores(work: Path) -> None:
    """Time whole sampling runs on one core and on two, with their warm-up and the parent process's work."""
    for name, samples in SAMPLES.items():
        orbitals = read_trexio(orbitals_file(name, work))
        jastrow, times = CASES[name].cusp_only(orbitals.system), []
        for count, size in (1, 1), (1, samples), (2, samples):  # the first only loads the kernels
            start = time.perf_counter()
            sample(orbitals, jastrow, SampleParameters(samples=size, seed=1), count)
            times.append(time.perf_counter() - start)
        print(
            f"{name}: {times[1]:.1f} s on one core, {times[2]:.1f} s on two: {times[1] / times[2]:.2f} times"
        )


def _run(*arguments: object, environment: dict[str, str] | None = None) -> tuple[float, float]:
    """Return the wall time and the CPU time of the command in seconds. The CPU time leaves out its jobs."""
    start, before = time.perf_counter(), os.times()
    subprocess.run([COMMAND, *map(str, arguments)], check=True, capture_output=True, env=environment)
    return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def help_text(_: Path) -> None:
    """Time `--help`."""
    wall, cpu = min(_run("--help") for _ in range(10))
    print(f"--help: {wall:.2f} s ({cpu:.2f} s of CPU)")


def overhead(work: Path) -> None:
    """Time the second of two runs, less its sampling. The optimisation stays in, so this is a bound."""
    environment, report = (
        os.environ | {"AIIDA_PATH": str(work.absolute() / "profile")},
        work / "overhead.json",
    )
    water = Path(__file__).parents[1] / "examples" / "water.xyz"
    for seed in 1, 2:
        wall, _ = _run(
            "run", water, "--seed", time.time_ns() % 10**6 + seed, "--json", report, environment=environment
        )
    sampling = json.loads(report.read_text())["sampling"]["core_seconds"] / len(os.sched_getaffinity(0))
    print(f"water, fast protocol: {wall:.1f} s; without the sampling {wall - sampling:.1f} s")


if __name__ == "__main__":
    parts = {"cores": cores, "help": help_text, "overhead": overhead}
    for part in sys.argv[2:] or parts:
        print(f"load {os.getloadavg()[0]:.1f}")
        parts[part](Path(sys.argv[1]))
