"""The Jastrow factor that an optimisation job leaves."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_vmclagrange.errors import OptimizationDiverged, OutputCutShort, OutputInconsistent, ProgramFailed
from aiida_vmclagrange.formats.turborvb import convergence, names
from aiida_vmclagrange.formats.turborvb.jastrow import with_parameters
from aiida_vmclagrange.formats.turborvb.log import read_log, read_trace, require_finished
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array


def cusp_only(symbols: tuple[str, ...], parameters: dict[str, Any]) -> Jastrow:
    """Where an optimisation with these parameters starts if it is given no Jastrow factor."""
    return Jastrow.initial(symbols, parameters["size"], parameters["two_body"], parameters["four_body"])


def _read_parameters(path: Path, count: int, iterations: int) -> Array:
    """The parameters after each iteration."""
    record = np.dtype([("length", "<i4"), ("weights", "<f8", 2), ("values", "<f8", count), ("end", "<i4")])
    content = path.read_bytes() if path.is_file() else b""
    if not iterations or len(content) < iterations * record.itemsize:
        raise OutputCutShort(f"{path.name} lacks iterations")
    records = np.frombuffer(content, record, iterations)
    if (records["length"] != record.itemsize - 8).any():
        raise OutputInconsistent("TurboRVB optimised other parameters than those it was given")
    if not np.isfinite(records["values"]).all():
        raise OptimizationDiverged("a parameter is no longer a number")
    return records["values"]


def read_optimization(folder: Path, start: Jastrow, electrons: int) -> tuple[Jastrow, str | None]:
    """The factor averaged over the converged tail and None, or the last one and why it is not converged."""
    log = read_log(folder / names.LOG)
    trace = read_trace(log)
    convergence.require_stable(trace)
    iterations, count = len(trace["energy"]), len(start.vector())
    try:
        require_finished(log)
    except ProgramFailed as failure:
        if iterations and "sing Det" in str(failure):
            raise OptimizationDiverged("a step made the wavefunction vanish") from failure
        raise
    parameters = _read_parameters(folder / names.RECORDS, count, iterations)
    reason = convergence.unsettled(trace, count)
    tail = 1 if reason else convergence.tail_length(iterations)
    jastrow = with_parameters(start, parameters[-tail:].mean(axis=0), electrons)
    history = {name: np.concatenate([start.trace.get(name, []), values]) for name, values in trace.items()}
    return replace(jastrow, trace=history), reason
