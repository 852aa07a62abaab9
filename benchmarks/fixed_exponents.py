"""What it costs in energy to keep the Jastrow factor's exponents fixed.

    python benchmarks/fixed_exponents.py WORK RELEASE H2O --protocol fast

RELEASE is a checkout of commit 5625b49, whose optimiser moves the exponents. The other parameters are then
minimised twice: with the exponents that it found, and with the fixed ones.
"""

import argparse
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from systems import Case

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.pyscf.scf import run_scf
from aiida_vmclagrange.engines.vmc.optimize import optimize
from aiida_vmclagrange.engines.vmc.sample import sample
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.settings import SampleSettings
from aiida_vmclagrange.workflows.inputs.protocols import resolve

FORCE_ERROR = 5e-4  # leaves both energies equally far above their minima, by 1e-4 hartree
IN_RELEASE = """
import sys
from pathlib import Path
from aiida_vmclagrange.engines.vmc.optimize import optimize
from aiida_vmclagrange.formats.trexio_file import read_trexio
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.workflows.settings import resolve

orbitals, settings = read_trexio(Path(sys.argv[1])), resolve(sys.argv[2])["optimize"]
start = Jastrow.initial(orbitals.system.symbols, settings["size"], "pade", True)
print(optimize(orbitals, start, settings | {"seed": 1}, 1).jastrow.exponents.tolist())
"""


def main(given: argparse.Namespace) -> None:
    settings = resolve(given.protocol)
    case = Case(given.molecule, settings.basis, settings.optimize.size)
    given.work.mkdir(parents=True, exist_ok=True)
    run_scf(case.system(), case.scf, path := given.work.absolute() / f"{case.g2_name}-{case.basis}.h5")
    orbitals = read_trexio(path)
    start = case.cusp_only(orbitals.system)
    command = [sys.executable, "-c", IN_RELEASE, path, given.protocol]
    moved = np.array(json.loads(subprocess.check_output(command, cwd=given.release)))
    for seed, (name, exponents) in enumerate({"fixed": start.exponents, "optimised": moved}.items()):
        parameters = replace(settings.optimize, force_error=FORCE_ERROR, seed=2 * seed)
        jastrow, converged = optimize(orbitals, replace(start, exponents=exponents), parameters, 1)
        assert converged
        blocks = sample(orbitals, jastrow, SampleSettings(given.samples, seed=2 * seed + 1), 1)
        energy = estimate(blocks.energies(), blocks.sums["weight"])
        print(f"{name} exponents {exponents.round(2)}: {energy.value:.5f} +- {energy.error:.5f} hartree")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("release", type=Path)
    parser.add_argument("molecule", help="its name in ASE's G2 set")
    parser.add_argument("--protocol", default="fast")
    parser.add_argument("--samples", type=int, default=4_000_000)
    main(parser.parse_args())
