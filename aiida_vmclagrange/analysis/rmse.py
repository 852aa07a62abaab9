"""Root-mean-square differences between the forces of several methods, over frames of one molecule."""

import math
from typing import Any, NamedTuple

import numpy as np

from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.record import Array


class Labels(NamedTuple):
    """One method's `forces` (frame, 3N), and their `covariances` (frame, 3N, 3N) if they are sampled."""

    forces: Array
    covariances: Array | None = None

    @classmethod
    def from_runs(cls, runs: list[Forces], part: str) -> "Labels":
        """A run keeps the correlations of its unbiased forces only, so those stand in for any part's."""
        covariances = []
        for run in runs:
            errors, unbiased = (run.forces[name].error.ravel() for name in (part, "unbiased"))
            scale = errors / np.maximum(unbiased, 1e-150)
            covariances.append(run.covariance * np.outer(scale, scale))
        return cls(np.array([run.forces[part].value.ravel() for run in runs]), np.array(covariances))


def _root(square: float, error: float) -> dict[str, float]:
    """The root of a mean square. Its error is the step up, which stays finite at zero."""
    square = max(square, 0.0)
    return {"value": math.sqrt(square), "error": math.sqrt(square + error) - math.sqrt(square)}


def rmse(labels: Labels, reference: Labels) -> dict[str, Any]:
    """The noise of the two must be independent.

    Noise adds its variance to the mean square, and `denoised` has that taken off. The errors are those of
    sampling; `frame_error` is how well these frames fix the RMSE of all such frames.
    """
    differences = labels.forces - reference.forces
    frames, components = differences.shape
    noise = np.zeros((frames, components, components))
    for side in (labels, reference):
        noise += 0.0 if side.covariances is None else side.covariances
    squares = np.mean(differences**2, axis=1)
    # Var(sum d^2) = 4 t.C.t + 2 tr(C C) for true differences t, and d.C.d exceeds t.C.t by tr(C C).
    pure = float(np.sum(noise**2))
    mixed = max(float(np.einsum("fi,fij,fj->", differences, noise, differences)) - pure, 0.0)
    error = math.sqrt(4 * mixed + 2 * pure) / differences.size
    mean = float(squares.mean())
    return {
        "rmse": _root(mean, error),
        "denoised": _root(mean - float(np.einsum("fii->", noise)) / differences.size, error),
        "frame_error": _root(mean, squares.std(ddof=1) / math.sqrt(frames))["error"] if frames > 1 else None,
        "by_frame": np.sqrt(squares).tolist(),
    }


def compare_methods(methods: dict[str, Labels], reference: str) -> dict[str, Any]:
    """Each method against the reference, and the plain RMSE of every pair in the order of `methods`."""
    pairwise = [
        [float(np.sqrt(np.mean((first.forces - second.forces) ** 2))) for second in methods.values()]
        for first in methods.values()
    ]
    rows = [
        {"method": name} | rmse(methods[name], methods[reference]) for name in methods if name != reference
    ]
    return {"rows": rows, "pairwise": {"methods": list(methods), "rmse": pairwise}}
