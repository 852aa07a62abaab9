"""This module judges whether TurboRVB's optimisation has converged or diverged.

A trace holds `energy`, `energy_error` and `devmax` for each iteration. devmax is the largest component of
the energy's gradient by the parameters, in units of its own error bar.
"""

import math

import numpy as np

from aiida_vmclagrange.errors import OptimizationDiverged
from aiida_vmclagrange.model.record import Array

# The run is stopped once devmax was below its threshold in QUIET of the last WINDOW iterations, or
# once the error of the energy is BLOW_UP times the first.
WINDOW, QUIET, BLOW_UP = 28, 24, 20

_LONGEST_TAIL, _SHORTEST_TAIL = 16, 4
_DRIFT_IN_ERRORS = 3
_RISE_IN_ERRORS = 8


def devmax_threshold(parameters: int) -> float:
    """Return the devmax below which the gradient by that many parameters counts as noise.

    The largest of n standard normal deviates is about sqrt(2 ln 2n). The threshold is 1 more, and at least 4.
    """
    return max(4.0, 1 + math.sqrt(2 * math.log(2 * parameters)))


def tail_length(iterations: int) -> int:
    """Return how many of the last iterations are judged, and averaged if they pass."""
    return max(1, min(_LONGEST_TAIL, iterations // 2))


def require_stable(trace: dict[str, Array]) -> None:
    """Raise `OptimizationDiverged` if the trace is not finite, or if its energy or error has risen far."""
    if not all(np.isfinite(values).all() for values in trace.values()):
        raise OptimizationDiverged("the energy or its gradient is no longer a number")
    energy, error = trace["energy"], trace["energy_error"]
    if not energy.size:
        return
    if error[-1] > BLOW_UP * error[0]:
        raise OptimizationDiverged(f"the error of the energy grew from {error[0]:.2g} to {error[-1]:.2g}")
    best, last = np.argmin(energy + 2 * error), np.median(energy[-3:])
    if last - energy[best] > _RISE_IN_ERRORS * np.hypot(error[best], error[0]):
        raise OptimizationDiverged(f"the energy rose from {energy[best]:.4f} to {last:.4f} hartree")


def why_unconverged(trace: dict[str, Array], parameters: int) -> str | None:
    """Return why the last iterations are not converged, or None if they are. `parameters` is a count."""
    iterations = len(trace["energy"])
    tail = tail_length(iterations)
    if tail < _SHORTEST_TAIL:
        return f"{iterations} iterations are too few to tell"
    devmax, threshold = np.median(trace["devmax"][-tail:]), devmax_threshold(parameters)
    if devmax > threshold:
        return f"devmax is {devmax:.1f} after {iterations} iterations, and noise stays below {threshold:.1f}"
    earlier, later = np.array_split(trace["energy"][-tail:], 2)
    error = np.sqrt(np.mean(trace["energy_error"][-tail:] ** 2) * (1 / len(earlier) + 1 / len(later)))
    drift = later.mean() - earlier.mean()
    if abs(drift) > _DRIFT_IN_ERRORS * error:
        return f"the energy still moved by {drift:.4f} hartree within the last {tail} iterations"
    return None
