"""This module reads the Jastrow factor that an optimisation job leaves."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_vmclagrange.errors import (
    OptimizationDiverged,
    OptimizationNotConverged,
    OutputCutShort,
    OutputInconsistent,
    ProgramFailed,
)
from aiida_vmclagrange.formats.turborvb import convergence, names
from aiida_vmclagrange.formats.turborvb.jastrow import with_parameters
from aiida_vmclagrange.formats.turborvb.log import read_log, read_trace, require_finished
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array


def _read_parameters(path: Path, start: Jastrow) -> Array:
    """Return the parameters after each complete iteration, with the shape (iterations, parameters)."""
    content, count = path.read_bytes() if path.is_file() else b"", len(start.free_vector())
    record = np.dtype([("length", "<i4"), ("weights", "<f8", 2), ("values", "<f8", count), ("end", "<i4")])
    records = np.frombuffer(content, record, len(content) // record.itemsize)
    if (records["length"] != record.itemsize - 8).any():
        raise OutputInconsistent("TurboRVB optimised other parameters than those it was given")
    if not np.isfinite(records["values"]).all():
        raise OptimizationDiverged("a parameter is no longer a number")
    return records["values"]


def _averaged(start: Jastrow, parameters: Array, trace: dict[str, Array], electrons: int) -> Jastrow:
    history = {name: np.concatenate([start.trace.get(name, []), values]) for name, values in trace.items()}
    return replace(with_parameters(start, parameters.mean(axis=0), electrons), trace=history)


def read_optimization(folder: Path, start: Jastrow, electrons: int) -> Jastrow:
    """Return the Jastrow factor, with its parameters averaged over the last, converged iterations.

    Args:
        folder: The folder with the job's log and records.
        start: The factor that the job began with. The result keeps its exponents and continues its trace.
        electrons: The total number of electrons.

    Raises:
        StepFailure: The job failed, diverged, or has not converged.
    """
    log = read_log(folder / names.LOG)
    trace = read_trace(log)
    convergence.require_stable(trace)
    iterations, count = len(trace["energy"]), len(start.free_vector())
    try:
        require_finished(log)
    except ProgramFailed as failure:
        if iterations and "sing Det" in str(failure):
            raise OptimizationDiverged("a step made the wavefunction vanish") from failure
        raise
    parameters = _read_parameters(folder / names.RECORDS, start)[:iterations]
    if len(parameters) < iterations:
        raise OutputCutShort(f"{names.RECORDS} holds fewer iterations than the log")
    if reason := convergence.why_unconverged(trace, count):
        raise OptimizationNotConverged(reason)
    return _averaged(start, parameters[-convergence.tail_length(iterations) :], trace, electrons)


def read_last_iteration(folder: Path, start: Jastrow, electrons: int) -> Jastrow:
    """Return the factor after the last complete iteration, with the arguments of `read_optimization`."""
    trace = read_trace(read_log(folder / names.LOG))
    parameters = _read_parameters(folder / names.RECORDS, start)[: len(trace["energy"])]
    if not len(parameters):
        raise OutputCutShort("TurboRVB finished no iteration")
    done = {name: values[: len(parameters)] for name, values in trace.items()}
    return _averaged(start, parameters[-1:], done, electrons)
