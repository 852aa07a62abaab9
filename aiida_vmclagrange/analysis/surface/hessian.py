"""This module computes the Hessian of a noise-free energy surface, by finite differences of its gradient."""

from collections.abc import Callable

import numpy as np

from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array

# A surface returns the energy's derivatives at a geometry, for the 3N positions and then a crystal's strains.
Surface = Callable[[Geometry], Array]
_STEP = 0.01
# A smaller curvature than this, in hartree/bohr^2, counts as flat, since DFT's grid leaves its sign open.
FLAT = 3e-4


def gradient_at(internals: InternalCoordinates, surface: Surface, coordinates: Array) -> Array:
    """Return the gradient of `surface` in the internal coordinates, at the given values of those."""
    geometry = internals.at(coordinates)
    return internals.gradient(surface(geometry), geometry)


def central_difference(internals: InternalCoordinates, surface: Surface, step: Array) -> Array:
    """Return `(g(step) - g(-step)) / 2` for the gradient g, which is `H @ step` on a harmonic surface."""
    return (gradient_at(internals, surface, step) - gradient_at(internals, surface, -step)) / 2


def hessian_of(internals: InternalCoordinates, surface: Surface, central: bool = False) -> Hessian:
    """Return the gradient and the Hessian of `surface` at the origin of the internal coordinates.

    Forward differences are good to a per cent, which is enough for the steps of a relaxation. Setting
    `central` takes central differences, which cost twice as much.
    """
    gradient = gradient_at(internals, surface, np.zeros(internals.size))
    steps = _STEP * np.eye(internals.size)
    if central:
        changes = np.array([central_difference(internals, surface, step) for step in steps])
    else:
        changes = np.array([gradient_at(internals, surface, step) - gradient for step in steps])
    matrix = internals.directions @ (changes + changes.T) @ internals.directions.T / (2 * _STEP)
    return Hessian(internals.directions @ gradient, matrix, internals.size)
