"""A Hessian from a nearby geometry: when it still serves, and what it is in the chart of this one."""

import numpy as np

from aiida_vmclagrange.analysis.surface.bonds import MORSE_EXPONENT, TOUCHING, Bonds
from aiida_vmclagrange.analysis.surface.chart import Chart
from aiida_vmclagrange.analysis.surface.linearity import Line
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array

# In bohr. Within each, what is carried over is off by about as much as DFT's curvature is anyway.
_ANY_MOVE = 0.02
# A molecule may go further: in its bonds, between the ends of a bend or a hydrogen bond, and along a torsion.
_BOND_RANGE, _CONTACT_RANGE, _TWIST_RANGE = 0.04, 0.08, 0.25
_LEAST_OVERLAP = 0.98
# The share by which a molecule's distance from a line may change.
_BEND_RANGE = 0.05


def _largest_change(bonds: Bonds, before: Geometry, after: Geometry) -> float:
    return float(np.abs(bonds.lengths(after) - bonds.lengths(before)).max(initial=0.0))


def _has_same_directions(internals: Chart, geometry: Geometry) -> bool:
    """Near a line, what was a turn of the whole soon becomes a bend."""
    overlaps = internals.directions.T @ Chart(geometry, internals.freedom).directions
    return bool(np.linalg.svd(overlaps, compute_uv=False).min() > _LEAST_OVERLAP)


def _has_same_bend(internals: Chart, geometry: Geometry) -> bool:
    """Near a line, the curvature of a soft bend may grow as the square of its angle."""
    here, there = (Line.near(own, internals.freedom.fixed) for own in (internals.origin, geometry))
    if here is None or there is None or (here.is_reached and there.is_reached):
        return True
    return abs(here.angle - there.angle) < _BEND_RANGE * here.angle


def serves(hessian: Hessian, computed_at: Geometry, internals: Chart) -> bool:
    """Whether it is as good as a new one."""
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


def _softening(internals: Chart, matrix: Array, move: Array) -> Array:
    """What a matrix loses on a move, to first order, if each bond is a Morse curve."""
    stiffnesses = np.diag(internals.from_stretches.T @ matrix @ internals.from_stretches)
    losses = 3 * MORSE_EXPONENT * stiffnesses * (internals.stretches @ move)
    return internals.stretches.T * losses @ internals.stretches


def transferred(internals: Chart, hessian: Hessian, computed_at: Geometry) -> tuple[Array, Array]:
    """The gradient and the matrix at the chart's origin. The modes turn with the bonds that they move."""
    own = Chart(computed_at, internals.freedom)
    gradient, matrix = own.projected(hessian)
    move = own.coordinates_of(internals.origin)
    softening = _softening(own, matrix, move)
    gradient = gradient + (matrix - softening / 2) @ move
    change = internals.from_gradients_of(own)
    return change @ gradient, change @ (matrix - softening) @ change.T
