"""This module solves symmetric linear equations whose right-hand sides share one Krylov space."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from aiida_vmclagrange.errors import NotFinite, ResponseNotConverged
from aiida_vmclagrange.model.record import Array


def solve_symmetric(
    apply: Callable[[Array], Array], diagonal: Array, targets: Array, tolerance: float, max_iterations: int
) -> Array:
    """Return the solution x of `apply(x) = targets`, with one row for each right-hand side.

    SciPy's solvers take one vector at a time, while here a product costs nearly the same for many.

    Args:
        apply: A function that multiplies each row of its argument by the symmetric matrix.
        diagonal: An approximation of the matrix's diagonal, for the preconditioner.
        targets: The right-hand sides, with shape (vector, size).
        tolerance: The threshold for the norm of each residual, relative to that of its right-hand side.
        max_iterations: The largest number of calls of `apply`.

    Raises:
        ResponseNotConverged: If a residual stays above the threshold.
        NotFinite: If a residual is not finite.
    """
    scales = np.maximum(np.linalg.norm(targets, axis=1), 1e-8)
    preconditioner = 1 / np.maximum(np.abs(diagonal), 0.05)
    space = products = np.zeros((0, targets.shape[1]))
    solution, residuals = np.zeros_like(targets), targets
    for iteration in range(max_iterations + 1):
        errors = np.linalg.norm(residuals, axis=1) / scales
        if not np.isfinite(errors).all():
            raise NotFinite("the residual of the response equations is not finite")
        if errors.max() < tolerance:
            return solution
        directions = new_directions(residuals[errors >= tolerance] * preconditioner, space)
        if iteration == max_iterations or not len(directions):
            break
        space, products = np.vstack([space, directions]), np.vstack([products, apply(directions)])
        weights = np.linalg.lstsq(space @ products.T, space @ targets.T, rcond=None)[0].T
        solution, residuals = weights @ space, targets - weights @ products
    raise ResponseNotConverged(f"the residual is {errors.max():.1e} after {iteration} iterations")


def new_directions(candidates: Array, space: Array) -> Array:
    """Return orthonormal rows that span what the rows of `candidates` add to the orthonormal `space`."""
    candidates = candidates / np.linalg.norm(candidates, axis=1, keepdims=True)
    for _ in range(2):  # Normalising a small remainder magnifies its rounding, so project twice.
        candidates = candidates - candidates @ space.T @ space
        _, sizes, vectors = scipy.linalg.svd(candidates, full_matrices=False)
        candidates = vectors[sizes > 1e-7]
        if not len(candidates):
            break
    return candidates
