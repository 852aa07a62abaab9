"""This module minimises the SCF energy by Newton's method in a trust region.

It converges where DIIS wanders or stalls, and it accepts no step that raises the energy by more than rounding
can. PySCF's DIIS discards error vectors whose squares are below 1e-14, so it cannot finish a slow convergence
at a gradient of 1e-7.
"""

import numpy as np

from aiida_vmclagrange.engines.pyscf.rotations.expansion import Expansion
from aiida_vmclagrange.engines.pyscf.rotations.krylov import new_directions
from aiida_vmclagrange.model.record import Array

_SMALLEST_STEP, _LARGEST_STEP = 1e-12, 0.5
_MAX_PRODUCTS = 40
_STEP_RESIDUAL = 0.03
# In a nearly dependent basis, rounding hides changes of the energy below this, in hartree. The gradient then
# decides whether a step is accepted.
_ENERGY_NOISE = 1e-7


def gradient_noise(point: Expansion) -> float:
    """Return the norm of the orbital gradient at `point` that rounding alone can cause, in hartree.

    In a nearly dependent basis the orbitals have large coefficients that cancel. The estimate is three times
    the change of the gradient under a negligible rotation. It is zero for a well-conditioned basis.
    """
    if point.space.well_conditioned:
        return 0.0
    perturbed = point.rotated(np.full_like(point.gradient, _SMALLEST_STEP))
    pairs = zip(point.spins, perturbed.spins, strict=True)
    changes = [ours.virtual_occupied(theirs.fock - ours.fock) for ours, theirs in pairs]
    noise = point.occupation * float(np.linalg.norm([np.linalg.norm(change) for change in changes]))
    return 3 * noise


def descend(point: Expansion, tolerance: float, max_iterations: int) -> Expansion:
    """Take Newton steps from `point`, and return the expansion about the last orbitals that were accepted.

    The steps end when `gradient_norm` is below `tolerance`, after `max_iterations`, or when the trust region
    has collapsed. The caller has to check for convergence.
    """
    radius = _LARGEST_STEP
    for _ in range(max_iterations):
        if point.gradient_norm < tolerance or radius < _SMALLEST_STEP:
            break
        step = _newton_step(point, radius)
        trial = point.rotated(step)
        if not _is_better(trial, point):
            # A long step leaves a curved valley. A short second step leads back into it, further down.
            trial = trial.rotated(_newton_step(trial, float(np.linalg.norm(step)) / 4))
        if _is_better(trial, point):
            point, radius = trial, min(1.5 * radius, _LARGEST_STEP)
        else:
            radius = float(np.linalg.norm(step)) / 3
    return point


def _is_better(trial: Expansion, point: Expansion) -> bool:
    flatter = trial.gradient_norm < point.gradient_norm / 2
    return trial.energy < point.energy + _ENERGY_NOISE * flatter


def _newton_step(point: Expansion, radius: float) -> Array:
    """Return a rotation x, no longer than `radius`, that solves `(A + shift) x = -g` in a Krylov space."""
    gradient, size = point.gradient, float(np.linalg.norm(point.gradient))
    space = products = np.zeros((0, len(gradient)))
    step, residual, shift = np.zeros_like(gradient), gradient, 0.0
    for _ in range(_MAX_PRODUCTS):
        direction = new_directions(residual[None] / (np.maximum(point.gaps, 0.05) + shift), space)
        if not len(direction):
            break
        space, products = np.vstack([space, direction]), np.vstack([products, point.apply_hessian(direction)])
        curvatures, modes = np.linalg.eigh(space @ products.T)
        slopes = modes.T @ space @ gradient
        # A shift that vanishes with the gradient keeps the step away from modes of zero curvature.
        floor, margin = max(-curvatures[0], 0.0), size / 2
        while np.linalg.norm(slopes / (curvatures + floor + margin)) > radius:
            margin *= 1.2
        shift = floor + margin
        weights = -modes @ (slopes / (curvatures + shift))
        step = weights @ space
        residual = gradient + weights @ products + shift * step
        if np.linalg.norm(residual) < _STEP_RESIDUAL * size:
            break
    return step
