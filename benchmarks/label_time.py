"""This script measures the CPU seconds that a label takes, step by step, on one core.

    python benchmarks/label_time.py WORK frames dimer [--seed 1]

`frames` labels one frame of formaldehyde at `balanced`, and then two later frames of its trajectory. `dimer`
runs the acetamide dimer without a Jastrow factor and on few samples, to time its SCF and response. The folder
WORK gets a new profile.
"""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
from collections import Counter
from pathlib import Path

import ase.io
import numpy as np
from ase.build import molecule

STEPS = "scf", "optimize", "sample", "response"
LATER_FRAMES = 2
# How far a coordinate moves between frames, in angstrom. Hydrogen goes so far in 2 fs at room temperature.
STRIDE = 0.03
EXAMPLES = Path(__file__).absolute().parents[1] / "examples"
COMMAND = Path(sys.executable).with_name("aiida-vmclagrange")


def timed(given: argparse.Namespace, *arguments: object, pilot: int | None = None) -> Counter[str]:
    """Run the command with `arguments`, and return the CPU seconds of each step and of the command itself.

    Each job's shell writes down the time of its children. `pilot` sets the samples of the pilot job.
    """
    log, settings = given.work / "times.txt", given.work / "settings.json"
    steps = {
        step: {"options": {"append_text": f"{{ echo {step}; times; }} >> {shlex.quote(str(log))}"}}
        for step in STEPS
    }
    steps["sample"] |= {"samples": pilot} if pilot else {}
    settings.write_text(json.dumps(steps))
    log.write_text("")
    before = sum(os.times()[2:4])
    subprocess.run(
        [COMMAND, *map(str, (*arguments, "--cores", 1, "--seed", given.seed, "--settings", settings))],
        check=True,
        env=os.environ | {"AIIDA_PATH": str(given.work / "profile")},
        stdout=sys.stderr,
    )
    seconds = Counter({"command": sum(os.times()[2:4]) - before})
    lines = log.read_text().splitlines()
    for step, children in zip(lines[::3], lines[2::3], strict=True):
        seconds[step] += sum(60 * int(m) + float(s) for m, s in re.findall(r"(\d+)m([\d.]+)s", children))
    return seconds


def show(title: str, seconds: Counter[str], frames: int = 1) -> None:
    """Print the `seconds` of each step for one of so many `frames`."""
    parts = ", ".join(f"{name} {value / frames:.1f}" for name, value in seconds.items())
    print(f"{title}: {seconds.total() / frames:.1f} s ({parts})", flush=True)


def frames(given: argparse.Namespace) -> None:
    """Time the first and the later frames of a trajectory of formaldehyde."""
    trajectory, rng = [molecule("H2CO") for _ in range(1 + LATER_FRAMES)], np.random.default_rng(0)
    for index, shift in enumerate(rng.normal(0, STRIDE, (len(trajectory), 4, 3)).cumsum(axis=0)):
        trajectory[index].positions += shift
    ase.io.write(path := given.work / "trajectory.xyz", trajectory)
    timed(given, "run", EXAMPLES / "water.xyz", "--force-error", 1)  # makes the profile, and compiles
    label = "label", path, "--protocol", "balanced"
    show("One frame", timed(given, *label, "--frames", 0, "--json", given.work / "first.json"))
    show("A later frame", timed(given, *label, "--json", given.work / "all.json"), LATER_FRAMES)


def dimer(given: argparse.Namespace) -> None:
    """Time the SCF and the response of the acetamide dimer."""
    run = "run", EXAMPLES / "acetamide-dimer.xyz", "--jastrow", "none", "--force-error", 1
    show("The dimer", timed(given, *run, pilot=6400))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=lambda name: Path(name).absolute())
    parser.add_argument("cases", nargs="+", choices=("frames", "dimer"))
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    for case in options.cases:
        {"frames": frames, "dimer": dimer}[case](options)
