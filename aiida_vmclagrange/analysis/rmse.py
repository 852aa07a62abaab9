"""This module compares the forces of several methods by their root-mean-square error (RMSE) over frames."""

import math
from typing import Any, NamedTuple

import numpy as np

from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.record import Array


class Labels(NamedTuple):
    """A `Labels` holds one method's forces on all the frames of a molecule.

    Attributes:
        forces: The forces (frame, 3N), in hartree/bohr.
        covariances: Their covariances (frame, 3N, 3N), or None for a deterministic method.
    """

    forces: Array
    covariances: Array | None = None

    @classmethod
    def from_runs(cls, runs: list[Forces], part: str) -> "Labels":
        """Return the "biased" or "unbiased" `part` of the forces of `runs`, which has one run for each frame.

        A run stores the covariance of its unbiased forces only, so that is rescaled to the part's error bars.
        """
        covariances = []
        for run in runs:
            errors, unbiased = (run.forces[name].error.ravel() for name in (part, "unbiased"))
            scale = errors / np.maximum(unbiased, 1e-150)
            covariances.append(run.covariance * np.outer(scale, scale))
        return cls(np.array([run.forces[part].value.ravel() for run in runs]), np.array(covariances))


def _root(square: float, error: float) -> dict[str, float]:
    """Return the root of a mean square, and as its error bar the upward one, which stays finite at zero."""
    square = max(square, 0.0)
    return {"value": math.sqrt(square), "error": math.sqrt(square + error) - math.sqrt(square)}


def rmse(labels: Labels, reference: Labels) -> dict[str, Any]:
    """Return the RMSE of `labels` against `reference`, whose noise must be independent of theirs.

    Returns:
        A dictionary in hartree/bohr. `rmse` is the plain RMSE. `denoised` is the RMSE after the variance of
        the noise is taken off the mean square. Each has a value, and an error bar from the sampling.
        `by_frame` lists the plain RMSE of each frame. `frame_error` is the standard error that comes from
        having only these frames, and is None for one frame.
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
    """Compare the forces of `methods`, which are keyed by their titles.

    Returns:
        A dictionary whose `rows` have the `rmse` of each other method against the one named `reference`, and
        whose `pairwise` has the plain RMSE of every pair, in the order of `methods`.
    """
    pairwise = [
        [float(np.sqrt(np.mean((first.forces - second.forces) ** 2))) for second in methods.values()]
        for first in methods.values()
    ]
    rows = [
        {"method": name} | rmse(methods[name], methods[reference]) for name in methods if name != reference
    ]
    return {"rows": rows, "pairwise": {"methods": list(methods), "rmse": pairwise}}
