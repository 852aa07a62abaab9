"""This module decides whether a nearby geometry's Hessian can be reused, and transfers it to this one."""

import numpy as np

from aiida_vmclagrange.analysis.surface.bonds import MORSE_EXPONENT, TOUCHING, Bonds
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.linearity import Line
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array

# A Hessian can be reused after any move of this length, in bohr. Within this limit and the next ones, the
# transfer errs by about as much as DFT's curvature does anyway.
_ANY_MOVE = 0.02
# A molecule may move further. These limits are for its bonds, for its near contacts such as the ends of an
# angle or of a hydrogen bond, and for the move of any atom, as along a torsion.
_BOND_RANGE, _CONTACT_RANGE, _TWIST_RANGE = 0.04, 0.08, 0.25
_LEAST_OVERLAP = 0.98
# The bend of a nearly linear molecule may change by this fraction.
_BEND_RANGE = 0.05


def _largest_change(bonds: Bonds, before: Geometry, after: Geometry) -> float:
    return float(np.abs(bonds.lengths(after) - bonds.lengths(before)).max(initial=0.0))


def _has_same_directions(internals: InternalCoordinates, geometry: Geometry) -> bool:
    """Return whether both have the same free motions. Near a line, a rotation turns into a bend."""
    overlaps = internals.directions.T @ InternalCoordinates(geometry, internals.freedom).directions
    return bool(np.linalg.svd(overlaps, compute_uv=False).min() > _LEAST_OVERLAP)


def _has_same_bend(internals: InternalCoordinates, geometry: Geometry) -> bool:
    """Return whether both are bent alike. A soft bend's curvature may grow as the square of its angle."""
    here, there = (Line.near(own, internals.freedom.fixed) for own in (internals.origin, geometry))
    if here is None or there is None or (here.is_reached and there.is_reached):
        return True
    return abs(here.angle - there.angle) < _BEND_RANGE * here.angle


def is_reusable(hessian: Hessian, computed_at: Geometry, internals: InternalCoordinates) -> bool:
    """Return whether a Hessian from the geometry `computed_at` is as good as a new one at the origin."""
    if hessian.freedoms != internals.size:
        return False
    largest_move, here = internals.largest_move(internals.coordinates_of(computed_at)), internals.origin
    return largest_move < _ANY_MOVE or (
        here.cell is None
        and largest_move < _TWIST_RANGE
        and _largest_change(Bonds.of(here), computed_at, here) < _BOND_RANGE
        and _largest_change(Bonds.of(here, TOUCHING), computed_at, here) < _CONTACT_RANGE
        and _has_same_directions(internals, computed_at)
        and _has_same_bend(internals, computed_at)
    )


def _softening(internals: InternalCoordinates, matrix: Array, move: Array) -> Array:
    """Return what the Hessian `matrix` loses on a `move`, to first order, if each bond is a Morse curve."""
    stiffnesses = np.diag(internals.from_stretches.T @ matrix @ internals.from_stretches)
    losses = 3 * MORSE_EXPONENT * stiffnesses * (internals.stretches @ move)
    return internals.stretches.T * losses @ internals.stretches


def transferred(
    internals: InternalCoordinates, hessian: Hessian, computed_at: Geometry
) -> tuple[Array, Array]:
    """Estimate DFT's gradient (size,) and Hessian (size, size) at the origin, from those at `computed_at`.

    The modes rotate with the bonds that they move, and each bond softens as a Morse curve does.
    """
    own = InternalCoordinates(computed_at, internals.freedom)
    gradient, matrix = own.projected(hessian)
    move = own.coordinates_of(internals.origin)
    softening = _softening(own, matrix, move)
    gradient = gradient + (matrix - softening / 2) @ move
    change = internals.from_gradients_of(own)
    return change @ gradient, change @ (matrix - softening) @ change.T
