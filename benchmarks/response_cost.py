"""This script compares the CPU time of all the responses of a run with that of its SCF, on one core.

    python benchmarks/response_cost.py CO CH3CH2OH examples/acetamide-dimer.xyz [--cp2k BINARY]

A molecule is a file, or a name in ASE's collection. Its run goes into the default profile, and has a short
pilot, so that it takes several rounds.
"""

import argparse
import json
import re
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any

import ase.io
from ase.build import molecule
from tabulate import tabulate

from aiida_vmclagrange.calcjobs.engines import CP2K, PYSCF
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.runtime.logs import reports_of
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs.codes import local_computer, new_code
from aiida_vmclagrange.workflows.readout.provenance import estimates_of, jobs_of

COST = "cost.json"


def metered_code(cp2k: str | None, folder: Path) -> Any:
    """Return a code whose jobs write down their cost: the binary `cp2k`, or PySCF if that is None."""
    engine = CP2K if cp2k else PYSCF
    script = folder / engine.name
    words = (
        sys.executable,
        str(Path(__file__).resolve().with_name("metered.py")),
        COST,
        cp2k or sys.executable,
    )
    script.write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
    script.chmod(0o755)
    return new_code(engine, f"metered-{engine.name}", local_computer(), str(script)).store()


def run(name: str, code: Any, **options: Any) -> Any:
    """Run the molecule `name` with `code` for the SCF and the response, and return the WorkChain node."""
    atoms = ase.io.read(name) if Path(name).exists() else molecule(name)
    settings = {"sample": {"samples": 3000}}
    builder = ForcesWorkChain.get_builder_from_protocol(
        atoms, scf_code=code, cores=1, seed=1, overrides=settings, **options
    )
    node = run_here(builder)
    assert node.is_finished_ok, node.exit_message
    return node


def row(node: Any) -> dict[str, object]:
    """Return the cost of a run's SCF in seconds, and that of each response in units of it."""

    def seconds(job: Any) -> float:
        return json.loads(Path(job.get_remote_workdir(), COST).read_text())["seconds"]

    scf = sum(map(seconds, jobs_of(node, "scf")))
    responses = [seconds(job) / scf for job in jobs_of(node, "response")]
    return {
        "atoms": len(node.inputs.structure.sites),
        "SCF s": scf,
        "rounds": len(jobs_of(node, "sample")),
        "each response, in SCFs": " + ".join(f"{cost:.1f}" for cost in responses),
        "all": sum(responses),
        "flaw": " ".join(re.findall(r"off by (\S+)", str(reports_of(node, *estimates_of(node))))),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("molecules", nargs="+")
    parser.add_argument("--cp2k")
    parser.add_argument("--jastrow", default="small")
    parser.add_argument("--force-error", type=float, default=6e-3)
    given = parser.parse_args()
    open_profile(None, print)
    with tempfile.TemporaryDirectory() as folder:
        code = metered_code(given.cp2k, Path(folder))
        for name in given.molecules:
            node = run(name, code, jastrow=given.jastrow, force_error=given.force_error)
            print(tabulate([{"molecule": name} | row(node)], "keys", floatfmt=".1f"), flush=True)
