"""The lowest curvature of the SCF energy, which is negative where a solution is unstable.

PySCF's own search starts from one vector that is zero wherever the gradient is. So only rounding lets it
leave a symmetry that the unstable mode breaks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.pyscf.rotations.expansion import Expansion, Kernel
from aiida_vmclagrange.engines.pyscf.rotations.subspace import new_directions
from aiida_vmclagrange.errors import ScfNotConverged
from aiida_vmclagrange.model.record import Array

_MODES = 2
_MOST_ITERATIONS = 200
_COARSE_GRID_LEVEL = 0
# Further from zero than this, in hartree, the coarse grid has the sign of a curvature right.
_CLEARLY_STABLE = 0.03


class Mode(NamedTuple):
    curvature: float
    direction: Array


def softest_mode(point: Expansion, kind: str) -> Mode | None:
    """Among the rotations of a `kind` of `Expansion.apply`; None if there are none."""
    fixed = point.without_free_rotations if kind == "internal" else lambda vectors: vectors
    if point.gaps.size <= len(point.free_rotations) * (kind == "internal"):
        return None
    probes = fixed(_probes(point))

    def search(start: Array, kernel: Kernel | None) -> tuple[Array, Array]:
        return _lowest_eigenpairs(lambda x: fixed(point.apply(x, kind, kernel)), point.gaps, start, fixed)

    if point.is_dft and kind != "complex":
        curvatures, modes = search(probes, _kernel(point, kind, coarse=True))
        if curvatures[0] < _CLEARLY_STABLE:
            curvatures, modes = search(modes, _kernel(point, kind, coarse=False))
    else:
        curvatures, modes = search(probes, None)
    return Mode(float(curvatures[0]), np.copysign(1, modes[0] @ probes[0]) * modes[0])


def _probes(point: Expansion) -> Array:
    """Rotations without any symmetry, mostly across small gaps.

    They are drawn over the AOs, so neither the orbitals' signs nor a small displacement changes them.
    """
    overlap = point.space.overlap
    draws = np.random.default_rng(0).normal(size=(len(point.spins), _MODES, *overlap.shape))
    vectors = point.flatten([s.mixed(overlap @ d @ overlap) for s, d in zip(point.spins, draws, strict=True)])
    return vectors / (point.gaps - point.gaps.min() + 0.2) ** 2


def _kernel(point: Expansion, kind: str, coarse: bool) -> Kernel:
    return point.kernel_on(_COARSE_GRID_LEVEL if coarse else point.level, kind == "unrestricted")


def _lowest_eigenpairs(
    apply: Callable[[Array], Array], diagonal: Array, start: Array, allowed: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Davidson's method in the space onto which `allowed` projects, to a precision that settles the sign."""
    space = images = np.zeros((0, len(diagonal)))
    directions = new_directions(start, space)
    for _ in range(_MOST_ITERATIONS):
        space, images = np.vstack([space, directions]), np.vstack([images, apply(directions)])
        values, weights = np.linalg.eigh(space @ images.T)
        values, weights = values[:_MODES], weights[:, :_MODES].T
        residuals = weights @ images - values[:, None] * (weights @ space)
        unsettled = np.linalg.norm(residuals, axis=1) > np.maximum(0.03 * np.abs(values), 1e-4)
        if not unsettled.any():
            return values, weights @ space
        # A positive preconditioner leads down, and not to whichever eigenvalue is nearest.
        steps = residuals[unsettled] / np.maximum(diagonal - values[0], 0.05)
        directions = new_directions(allowed(steps), space)
        if not len(directions):
            break
    raise ScfNotConverged("its test of stability did not settle")
