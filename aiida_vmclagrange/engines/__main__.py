"""`python -m aiida_vmclagrange.engines` runs the request in the current folder.

Each step imports what it needs, since PySCF and Numba take a second each.
"""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_vmclagrange.errors import OptimizationNotConverged, ProgramUnsuitable, StepFailure
from aiida_vmclagrange.formats import job_files
from aiida_vmclagrange.formats.records import read_record, write_record
from aiida_vmclagrange.formats.trexio_file import read_trexio
from aiida_vmclagrange.model.basis import basis_from_json, ecps_from_json
from aiida_vmclagrange.model.blocks import Blocks, Corrections
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import System

Request = dict[str, Any]


def _progress_writer(folder: Path) -> Callable[[float], None]:
    """The clock starts at the first call, after compilation and warm-up."""
    calls: list[float] = []

    def write(fraction: float) -> None:
        calls[1:] = [time.monotonic()]
        left = (calls[-1] - calls[0]) * (1 - fraction) / fraction if fraction else None
        job_files.write_progress(folder, fraction, left)

    return write


def _jastrow(folder: Path) -> Jastrow | None:
    path = folder / job_files.JASTROW
    return Jastrow.from_record(read_record(path)) if path.exists() else None


def _scf(folder: Path, request: Request) -> dict[str, Any]:
    from aiida_vmclagrange.engines.pyscf.scf import run_scf

    basis, ecps = basis_from_json(request["basis"]), ecps_from_json(request["ecp"])
    system = System.build(request["symbols"], np.array(request["positions"]), None, basis, ecps)
    with threadpool_limits(request["cores"]):
        return {"scf_energy": run_scf(system, request["parameters"], folder / job_files.ORBITALS)}


def _response(folder: Path, request: Request) -> dict[str, Any]:
    from aiida_vmclagrange.engines.pyscf.response import force_corrections

    orbitals = read_trexio(folder / job_files.ORBITALS)
    gradients = Blocks.from_record(read_record(folder / job_files.BLOCKS)).gradients("orbitals")
    with threadpool_limits(request["cores"]):
        forces = force_corrections(orbitals, gradients, request["scf_parameters"], request["parameters"])
    write_record(folder / job_files.RESULT, Corrections(forces).to_record())
    return {}


def _optimize(folder: Path, request: Request) -> dict[str, Any]:
    from aiida_vmclagrange.engines.vmc.optimize import optimize

    orbitals, parameters = read_trexio(folder / job_files.ORBITALS), request["parameters"]
    start = _jastrow(folder) or Jastrow.initial(
        orbitals.system.symbols, parameters["size"], parameters["two_body"], parameters["four_body"]
    )
    jastrow, converged = optimize(orbitals, start, parameters, request["cores"], _progress_writer(folder))
    write_record(folder / job_files.RESULT, jastrow.to_record())
    if not converged:
        devmax = jastrow.trace["devmax"]
        raise OptimizationNotConverged(
            f"it had not settled after {len(devmax)} iterations (devmax {devmax[-1]:.1f})"
        )
    return {}


def _sample(folder: Path, request: Request) -> dict[str, Any]:
    from aiida_vmclagrange.engines.vmc.sample import sample

    orbitals = read_trexio(folder / job_files.ORBITALS)
    blocks = sample(
        orbitals, _jastrow(folder), request["parameters"], request["cores"], _progress_writer(folder)
    )
    write_record(folder / job_files.RESULT, blocks.to_record())
    return {}


def main(folder: Path) -> None:
    request = json.loads((folder / job_files.REQUEST).read_text())
    try:
        if request["version"] != job_files.VERSION:
            raise ProgramUnsuitable(
                "the computer has another release of aiida-vmclagrange than the submitter"
            )
        step = {"scf": _scf, "optimize": _optimize, "sample": _sample, "response": _response}[request["step"]]
        job_files.write_status(folder, step(folder, request))
    except StepFailure as failure:
        print(f"{failure.summary}: {failure}.")
        job_files.write_status(folder, failure)


if __name__ == "__main__":
    main(Path.cwd())
