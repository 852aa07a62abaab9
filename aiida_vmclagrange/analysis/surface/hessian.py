"""The Hessian of a surface without noise, from differences of its gradient."""

from collections.abc import Callable

import numpy as np

from aiida_vmclagrange.analysis.surface.chart import Chart
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array

# Gives the derivatives of the energy, as a `Chart` takes them.
Surface = Callable[[Geometry], Array]
_STEP = 0.01
# In hartree/bohr^2. DFT's grid leaves the sign of a smaller curvature open.
FLAT = 3e-4


def gradient_at(internals: Chart, surface: Surface, coordinates: Array) -> Array:
    geometry = internals.at(coordinates)
    return internals.gradient(surface(geometry), geometry)


def central_difference(internals: Chart, surface: Surface, step: Array) -> Array:
    """Half the gradient's change from one end of a step to the other."""
    return (gradient_at(internals, surface, step) - gradient_at(internals, surface, -step)) / 2


def hessian_of(internals: Chart, surface: Surface, central: bool = False) -> Hessian:
    """Forward differences are good to a per cent, which is enough to precondition a step."""
    gradient = gradient_at(internals, surface, np.zeros(internals.size))
    steps = _STEP * np.eye(internals.size)
    if central:
        changes = np.array([central_difference(internals, surface, step) for step in steps])
    else:
        changes = np.array([gradient_at(internals, surface, step) - gradient for step in steps])
    matrix = internals.directions @ (changes + changes.T) @ internals.directions.T / (2 * _STEP)
    return Hessian(internals.directions @ gradient, matrix, internals.size)
