"""This module finds the lowest eigenvalue of the orbital Hessian, which is negative for an unstable SCF.

PySCF's own stability analysis starts from one vector that is zero wherever the gradient is. It therefore
finds a mode that breaks a symmetry only through rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.pyscf.rotations.expansion import Expansion, Kernel
from aiida_vmclagrange.engines.pyscf.rotations.krylov import new_directions
from aiida_vmclagrange.errors import ScfNotConverged
from aiida_vmclagrange.model.record import Array

_MODES = 2
_MAX_ITERATIONS = 200
_COARSE_GRID_LEVEL = 0
# A curvature above this on the coarse grid, in hartree, is positive on the fine grid too.
_CLEARLY_STABLE = 0.03


class Mode(NamedTuple):
    """A `Mode` is an eigenpair of the orbital Hessian A.

    Attributes:
        curvature: The eigenvalue, in hartree.
        direction: The normalised eigenvector, as a flat vector of rotation angles.
    """

    curvature: float
    direction: Array


def softest_mode(point: Expansion, kind: str) -> Mode | None:
    """Return the orbital Hessian's lowest mode at `point`, or None if there is nothing to rotate.

    `kind` is "internal", "unrestricted" or "complex", as in `Expansion.apply_hessian`. The `free_rotations`
    are left out of the internal ones.
    """
    project = point.without_free_rotations if kind == "internal" else lambda vectors: vectors
    if point.gaps.size <= len(point.free_rotations) * (kind == "internal"):
        return None
    guesses = project(_start_vectors(point))

    def search(start: Array, kernel: Kernel | None) -> tuple[Array, Array]:
        apply = partial(point.apply_hessian, kind=kind, kernel=kernel)
        return _lowest_eigenpairs(lambda x: project(apply(x)), point.gaps, start, project)

    if point.is_dft and kind != "complex":
        curvatures, modes = search(guesses, _kernel(point, kind, coarse=True))
        if curvatures[0] < _CLEARLY_STABLE:
            curvatures, modes = search(modes, _kernel(point, kind, coarse=False))
    else:
        curvatures, modes = search(guesses, None)
    return Mode(float(curvatures[0]), np.copysign(1, modes[0] @ guesses[0]) * modes[0])


def _start_vectors(point: Expansion) -> Array:
    """Return random rotations without any symmetry, weighted towards small gaps.

    They are drawn in the AO basis, so neither the orbitals' signs nor a small displacement changes them.
    """
    overlap = point.space.overlap
    draws = np.random.default_rng(0).normal(size=(len(point.spins), _MODES, *overlap.shape))
    blocks = [s.virtual_occupied(overlap @ d @ overlap) for s, d in zip(point.spins, draws, strict=True)]
    return point.flatten(blocks) / (point.gaps - point.gaps.min() + 0.2) ** 2


def _kernel(point: Expansion, kind: str, coarse: bool) -> Kernel:
    return point.kernel_on(_COARSE_GRID_LEVEL if coarse else point.level, kind == "unrestricted")


def _lowest_eigenpairs(
    apply: Callable[[Array], Array], diagonal: Array, start: Array, project: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the lowest eigenvalues, and their eigenvectors as rows, by Davidson's method.

    The search stays in the range of `project`. It stops at a precision that is enough to settle the sign.
    """
    space = products = np.zeros((0, len(diagonal)))
    directions = new_directions(start, space)
    for _ in range(_MAX_ITERATIONS):
        space, products = np.vstack([space, directions]), np.vstack([products, apply(directions)])
        values, weights = np.linalg.eigh(space @ products.T)
        values, weights = values[:_MODES], weights[:, :_MODES].T
        residuals = weights @ products - values[:, None] * (weights @ space)
        unsettled = np.linalg.norm(residuals, axis=1) > np.maximum(0.03 * np.abs(values), 1e-4)
        if not unsettled.any():
            return values, weights @ space
        # A positive preconditioner leads to the lowest eigenvalue, not to whichever is nearest.
        steps = residuals[unsettled] / np.maximum(diagonal - values[0], 0.05)
        directions = new_directions(project(steps), space)
        if not len(directions):
            break
    raise ScfNotConverged("the stability analysis found no converged eigenvalue")
