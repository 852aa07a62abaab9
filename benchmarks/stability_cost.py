"""This script compares the CPU time of the stability tests with that of their SCF, on one core.

python benchmarks/stability_cost.py H2O:cc-pvdz:lda C6H6:cc-pvdz:hf
"""

import sys
import time
from collections import Counter
from unittest import mock

from ase.build import molecule
from systems import system_of
from tabulate import tabulate

from aiida_vmclagrange.engines.pyscf.rotations.expansion import Expansion
from aiida_vmclagrange.engines.pyscf.scf import solution
from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge
from aiida_vmclagrange.engines.pyscf.scf.stability import Mode, softest_mode
from aiida_vmclagrange.model.parameters import ScfParameters


def measure(name: str, basis: str, xc: str) -> dict[str, object]:
    """Return the CPU seconds of the SCF and of each kind of test, for a molecule in ASE's collection."""
    seconds: Counter[str] = Counter()

    def timed(point: Expansion, kind: str) -> Mode | None:
        began = time.process_time()
        mode = softest_mode(point, kind)
        seconds[f"{kind} s"] += time.process_time() - began
        return mode

    system, began = system_of(molecule(name), basis), time.process_time()
    with mock.patch.object(solution, "softest_mode", timed):
        converge(system, ScfParameters(xc))
    scf = time.process_time() - began - seconds.total()
    return {
        "molecule": name,
        "basis": basis,
        "xc": xc,
        "SCF s": scf,
        **seconds,
        "in SCFs": seconds.total() / scf,
    }


if __name__ == "__main__":
    print(tabulate([measure(*argument.split(":")) for argument in sys.argv[1:]], "keys", floatfmt=".2f"))
