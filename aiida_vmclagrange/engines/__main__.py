"""This module runs the job in the current folder, as `python -m aiida_vmclagrange.engines`.

Each step is a function of the job's folder and its request, and returns what goes into the status file. A
step imports its engine only when it runs, since PySCF and Numba take a second each to load.
"""

import gc
import json
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_vmclagrange.engines.pyscf.blas import load_with_fast_kernels
from aiida_vmclagrange.errors import JobKilled, OptimizationNotConverged, OutOfMemory, StepFailure
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.jobs.records import read_record, write_record
from aiida_vmclagrange.jobs.timekeeper import Timekeeper
from aiida_vmclagrange.model.basis import basis_from_json, ecps_from_json
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.hessian import HessianParameters
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import (
    DmcParameters,
    OptimizeParameters,
    ResponseParameters,
    SampleParameters,
    ScfParameters,
)
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.reference import ReferenceParameters


def _jastrow(folder: Path) -> Jastrow | None:
    """Return the job's Jastrow factor, or None if it was given none."""
    path = folder / job_files.JASTROW
    return Jastrow.from_record(read_record(path)) if path.exists() else None


def _system(request: Json) -> System:
    basis, ecps = basis_from_json(request["basis"]), ecps_from_json(request["ecp"])
    cell = np.array(request["cell"]) if "cell" in request else None
    return System.build(request["symbols"], np.array(request["positions"]), cell, basis, ecps)


def _scf(folder: Path, request: Json) -> Json:
    from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge, write_orbitals

    system, parameters = _system(request), ScfParameters.from_parameters(request["parameters"])
    with threadpool_limits(request["cores"]):
        mean_field = converge(system, parameters)
    write_orbitals(system, mean_field, folder / job_files.ORBITALS)
    return {"scf_energy": float(mean_field.e_tot), "scf_checks": mean_field.checks.as_json()}


def _reference(folder: Path, request: Json) -> Json:
    from aiida_vmclagrange.engines.pyscf.reference.methods import reference_forces

    parameters = ReferenceParameters.from_parameters(request["parameters"])
    with threadpool_limits(request["cores"]):
        for result in reference_forces(_system(request), parameters):
            write_record(folder / job_files.reference_file(result.method), result.to_record())
    return {}


def _hessian(folder: Path, request: Json) -> Json:
    from aiida_vmclagrange.engines.pyscf.hessian import dft_hessian

    parameters = HessianParameters.from_parameters(request["parameters"])
    with threadpool_limits(request["cores"]):
        hessian = dft_hessian(_system(request), parameters, Timekeeper(folder, None).report)
    write_record(folder / job_files.RESULT, hessian.to_record())
    return {}


def _response(folder: Path, request: Json) -> Json:
    from aiida_vmclagrange.engines.pyscf.response.z_vector import respond

    orbitals = read_trexio(folder / job_files.ORBITALS)
    gradients = Blocks.from_record(read_record(folder / job_files.BLOCKS)).gradients("orbitals")
    scf = ScfParameters.from_parameters(request["scf_parameters"])
    parameters = ResponseParameters.from_parameters(request["parameters"])
    with threadpool_limits(request["cores"]):
        corrections = respond(orbitals, gradients, scf, parameters)
    write_record(folder / job_files.RESULT, corrections.to_record())
    return {}


def _optimize(folder: Path, request: Json) -> Json:
    from aiida_vmclagrange.engines.qmc.optimize import optimize_in_rounds

    orbitals = read_trexio(folder / job_files.ORBITALS)
    parameters = OptimizeParameters.from_parameters(request["parameters"])
    start = _jastrow(folder) or parameters.cusp_only(orbitals.system.symbols)
    keeper = Timekeeper(folder, request["seconds"])
    with closing(optimize_in_rounds(orbitals, start, parameters, request["cores"])) as rounds:
        for fraction, outcome in rounds:
            keeper.end_round(fraction, partial(replace, outcome.jastrow))
    jastrow, converged = outcome
    if not converged:
        keeper.save(lambda: jastrow)
        devmax = jastrow.trace["devmax"]
        raise OptimizationNotConverged(
            f"it had not settled after {len(devmax)} iterations (devmax {devmax[-1]:.1f})"
        )
    write_record(folder / job_files.RESULT, jastrow.to_record())
    return {}


def _measure(
    folder: Path, request: Json, rounds: Generator[tuple[float, Callable[[], Blocks]], None, None]
) -> Json:
    """Run the `rounds` of VMC or DMC under the job's time limit, and write the blocks of the last one."""
    keeper = Timekeeper(folder, request["seconds"])
    with closing(rounds):
        for fraction, blocks in rounds:
            keeper.end_round(fraction, blocks)
    write_record(folder / job_files.RESULT, blocks().to_record())
    return {}


def _sample(folder: Path, request: Json) -> Json:
    from aiida_vmclagrange.engines.qmc.sample import sample_in_rounds

    wavefunction = read_trexio(folder / job_files.ORBITALS), _jastrow(folder)
    parameters = SampleParameters.from_parameters(request["parameters"])
    neighbours = [read_trexio(folder / name) for name in request["neighbours"]]
    rounds = sample_in_rounds(*wavefunction, parameters, request["cores"], neighbours)
    return _measure(folder, request, rounds)


def _dmc(folder: Path, request: Json) -> Json:
    from aiida_vmclagrange.engines.qmc.diffuse import diffuse_in_rounds

    wavefunction = read_trexio(folder / job_files.ORBITALS), _jastrow(folder)
    parameters = DmcParameters.from_parameters(request["parameters"])
    return _measure(folder, request, diffuse_in_rounds(*wavefunction, parameters, request["cores"]))


def main(folder: Path) -> None:
    """Run the step that the request in `folder` names, and write its results and its status there.

    A `StepFailure` goes into the status file, from which the parser takes the exit code. Running out of
    memory and losing a worker process count as such failures. Any other exception leaves no status file.
    """
    request = json.loads((folder / job_files.REQUEST).read_text())
    try:
        job_files.require_same_release(request)
        in_pyscf = {"scf": _scf, "response": _response, "reference": _reference, "hessian": _hessian}
        step = (in_pyscf | {"optimize": _optimize, "sample": _sample, "dmc": _dmc})[request["step"]]
        if request["step"] in in_pyscf:
            load_with_fast_kernels()
        try:
            job_files.write_status(folder, step(folder, request))
        except MemoryError as error:
            raise OutOfMemory(str(error) or "an allocation failed") from error
        except BrokenExecutor as error:
            raise JobKilled("one of its worker processes ended") from error
    except StepFailure as failure:
        print(f"{failure.summary}: {failure}.")
        job_files.write_status(folder, failure)


if __name__ == "__main__":
    main(Path.cwd())
    gc.freeze()  # The interpreter then exits without a last, slow collection.
