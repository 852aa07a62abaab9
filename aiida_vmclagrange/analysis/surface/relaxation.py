"""One step of a relaxation: Newton's, with DFT's Hessian and QMC's gradient. See docs/method/minima.md."""

from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.analysis.surface.bonds import MORSE_EXPONENT, BondsAndAngles
from aiida_vmclagrange.analysis.surface.chart import Chart
from aiida_vmclagrange.analysis.surface.hessian import FLAT
from aiida_vmclagrange.analysis.surface.linearity import Bend, Line, straightened
from aiida_vmclagrange.analysis.surface.nearby_hessian import transferred
from aiida_vmclagrange.analysis.surface.significance import p_value_of, principal_errors
from aiida_vmclagrange.model.forces import Estimate, Forces
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array

# Lengths are in bohr, and curvatures in hartree/bohr^2.
_TRUST_RADIUS = 0.4
# How far QMC's minimum is expected to lie from DFT's, along a mode that its forces are too noisy to place.
_PRIOR_WIDTH = 0.3
# Noise that throws many modes further than this lands where the surface is no longer harmonic.
_MAX_SCATTER, _SIGMAS = 0.05, 3.0
# What DFT's curvature may be off by: a share of itself, and an amount.
_MISMATCH, _CURVATURE_ERROR = 0.1, 5e-4
# A bend's is off by about this amount, and so by a larger share, up to this one.
_BEND_ERROR, _BEND_MISMATCH = 0.03, 0.25
# How far a soft mode stays harmonic. Its square pulls on the stiff ones, in hartree/bohr^3.
_HARMONIC_RANGE, _CUBIC_COUPLING, _STIFF = 1.0, 3e-3, 0.1
_SIGNIFICANCE = 0.01
# The last forces are this much finer than those before, which so cost a sixth as much.
_LAST_GAIN, _LARGEST_LAST_GAIN = 2.5, 3.0
_FIRST_FORCE_ERROR = 5e-3
# In a linear molecule, a smaller error bar is the rounding of a quantity that symmetry fixes.
_ROUNDING = 1e-6


class Point(NamedTuple):
    """What a run has measured at the origin of a chart."""

    gradient: Array
    covariance: Array


class Placing(NamedTuple):
    """Where the step to the origin of a chart was taken, and the noise of the forces that it followed."""

    coordinates: Array
    covariance: Array
    was_on_line: bool = False

    @classmethod
    def of(cls, internals: Chart, forces: Forces, geometry: Geometry) -> Self:
        # As if measured at the origin. Carried over from a linear structure, it would hide any force.
        covariance = internals.measured(forces, internals.origin)[1]
        line = Line.near(geometry, internals.freedom.fixed)
        return cls(internals.coordinates_of(geometry), covariance, line is not None and line.is_reached)


class Step(NamedTuple):
    """`noise` and `leftover` are the two parts of the covariance of `coordinates`, as the minimum.

    `chance` is that of the gradient if the point is at the minimum but for the noise in placing it.
    `unplaced` counts the modes along which DFT has more say than QMC.
    A step that `straightens` a molecule ends on its line. If it `leaves_bend` to get there, it cannot be
    the last, because only the line's own Hessian shows that the line is a minimum.
    """

    coordinates: Array
    noise: Array
    systematic: Array
    p_value: float
    is_cut_short: bool
    leaves_saddle: bool
    unresolved: int
    straightens: bool
    leaves_bend: bool

    @property
    def is_stationary(self) -> bool:
        return self.p_value > _SIGNIFICANCE and not (self.is_cut_short or self.leaves_bend)

    def end(self, internals: Chart, deviation: Array | float = 0.0) -> Geometry:
        """Return the geometry to which it leads, or would lead if it were off by `deviation`."""
        geometry = internals.at(self.coordinates + deviation)
        return straightened(geometry, internals.freedom.fixed) if self.straightens else geometry


def _as_morse_bonds(internals: Chart, coordinates: Array) -> Array:
    """Halley's method along each bond, whose third derivative Newton's leaves out."""
    coordinates = coordinates / max(1.0, internals.largest_move(coordinates) / (2 * _TRUST_RADIUS))
    changes = internals.stretches @ coordinates
    better = changes / (1 - 1.5 * MORSE_EXPONENT * np.minimum(changes, 0.3))
    return coordinates + internals.from_stretches @ (better - changes)


def _trusted_fraction(internals: Chart, step: Array, start: Array | float = 0.0) -> float:
    fraction = 1 / max(1.0, internals.largest_move(step) / _TRUST_RADIUS)
    return fraction * internals.valid_fraction(fraction * step, start)


def _without_overshoot(step: Array, back: Array, curvatures: Array) -> Array:
    """A step that undoes most of the last shows too soft a Hessian. The secant says where to stop."""
    fraction = float(curvatures * back @ step) / max(float(curvatures * back @ back), 1e-30)
    return step - back * fraction**2 / (1 + fraction) if fraction > 0.5 else step


def _systematic_variance(along: Array, curvatures: Array, hessian_move: Array) -> Array:
    """The variance that a step leaves in each mode, because the surface is not DFT's parabola.

    The Hessian was `carried` so far along each mode. That counts twice as much as the step's own length,
    since the curvature that a step needs is the one halfway.
    """
    spans = np.hypot(along, 2 * hessian_move)
    # Half of a stiff mode's mismatch stays in it, and half comes from all the others.
    mismatch = np.clip(_BEND_ERROR / curvatures, _MISMATCH, _BEND_MISMATCH)
    own = mismatch**2 - _MISMATCH**2 / 2 + (_CURVATURE_ERROR / curvatures) ** 2
    own += (spans / _HARMONIC_RANGE) ** 2
    from_others = _MISMATCH**2 / 2 * np.mean(curvatures * along**2) / curvatures
    cubic = _CUBIC_COUPLING * (np.abs(along) @ spans) / np.maximum(curvatures, _STIFF)
    return np.minimum(own, 1.0) * along**2 + from_others + cubic**2


def _bend_to_undo(
    internals: Chart, of_dft: Array, matrix: Array, point: Point, before: Placing | None
) -> Bend | None:
    """Return the bend of a molecule whose minimum is linear, if nothing leads downhill from here."""
    if (line := Line.near(internals.origin, internals.freedom.fixed)) is None:
        return None
    bend, has_left_line = Bend(internals, line, of_dft, matrix), before is not None and before.was_on_line
    return bend if line.is_reached or (not has_left_line and bend.leads_to_line(*point)) else None


def next_step(
    internals: Chart,
    hessian: Hessian,
    computed_at: Geometry,
    point: Point,
    before: Placing | None = None,
    may_end: bool = True,
) -> Step:
    """A last step estimates the minimum. Another only places the next run, and is spared the worst noise."""
    estimate = _step(internals, hessian, computed_at, point, before, max_scatter=np.inf)
    if may_end and estimate.is_stationary:
        return estimate
    damped = _step(internals, hessian, computed_at, point, before, _MAX_SCATTER)
    return damped._replace(is_cut_short=damped.is_cut_short or (may_end and estimate.is_cut_short))


def _step(
    internals: Chart,
    hessian: Hessian,
    computed_at: Geometry,
    point: Point,
    before: Placing | None,
    max_scatter: float,
) -> Step:
    of_dft, matrix = transferred(internals, hessian, computed_at)
    signed, modes = np.linalg.eigh(matrix)
    curvatures = np.maximum(np.abs(signed), FLAT)
    gradient, covariance = modes.T @ point.gradient, modes.T @ point.covariance @ modes
    earlier_noise = 0.0 if before is None else modes.T @ before.covariance @ modes
    p_value = p_value_of(gradient, covariance + earlier_noise)
    downhill = signed < -FLAT
    bend = None if downhill.any() else _bend_to_undo(internals, of_dft, matrix, point, before)
    # Symmetry places the bends of a linear molecule, so their forces and their noise have no say.
    offsets = internals.directions @ modes
    is_measured = np.full(internals.size, True) if bend is None else ~bend.line.are_bends(offsets)

    # A Wiener filter, without which the noise would throw a soft mode about.
    noise = covariance * np.outer(is_measured / curvatures, is_measured / curvatures)
    gain = np.linalg.inv(np.eye(internals.size) + noise / _PRIOR_WIDTH**2)
    expected = -(modes.T @ of_dft) / curvatures
    beyond_dft, scatter = -gradient / curvatures - expected, np.sqrt(np.diag(noise))
    is_noise = (scatter > max_scatter) & (np.abs(beyond_dft) < _SIGMAS * scatter)
    along = expected + gain @ np.where(is_noise | ~is_measured, 0.0, beyond_dft)
    if before is not None and p_value < _SIGNIFICANCE:
        along = _without_overshoot(along, before.coordinates @ modes, curvatures)
    is_level = np.abs(gradient) < _SIGMAS * np.sqrt(np.diag(covariance))
    along[downhill] = np.copysign(_TRUST_RADIUS, along[downhill])

    step = _as_morse_bonds(internals, modes @ along)
    shortening = 1 / _trusted_fraction(internals, step)
    # Where a step is cut short, what is left of it is left too.
    systematic = _systematic_variance(along, curvatures, internals.coordinates_of(computed_at) @ modes)
    systematic += (along * (1 - 1 / shortening)) ** 2 + along**2 * downhill
    return Step(
        coordinates=step / shortening,
        noise=modes @ gain @ noise @ modes.T,
        systematic=modes * (systematic * is_measured) @ modes.T,
        p_value=p_value,
        is_cut_short=bool(shortening > 1 or downhill.any()),
        leaves_saddle=bool((downhill & is_level).any()),
        unresolved=int(np.sum(np.linalg.eigvalsh(gain) < 0.5)),
        straightens=bend is not None,
        leaves_bend=bend is not None and not bend.line.is_reached,
    )


def first_force_error(target: float) -> float:
    return max(_LAST_GAIN * target, _FIRST_FORCE_ERROR)


def next_force_error(target: float, last: float, largest_force: float, step: Step) -> float:
    """For the run after `step`, which came from forces whose error bar was `last`."""
    expected = max(last, largest_force * _MISMATCH)
    if step.is_cut_short:
        return max(target, last)
    if expected <= _LARGEST_LAST_GAIN * target:
        return target
    # Noise below what the step after it leaves would be paid for in vain.
    return max(target, min(last, max(_LAST_GAIN * target, _MISMATCH * expected)))


def estimated_geometry(internals: Chart, step: Step) -> tuple[BondsAndAngles, dict[str, Estimate]]:
    """Each quantity moves with the coordinates. The angles of a linear molecule have no error bar."""
    shape = BondsAndAngles(reached := step.end(internals))
    values = shape.measured(reached)
    squares = {name: np.zeros_like(value) for name, value in values.items()}
    deviations = principal_errors(step.noise + step.systematic)
    for deviation in (*deviations, *-deviations):
        # Beyond the trust radius the change is taken as linear.
        fraction = _trusted_fraction(internals, deviation, step.coordinates)
        for name, value in shape.measured(step.end(internals, fraction * deviation)).items():
            squares[name] += ((value - values[name]) / fraction) ** 2 / 2
    least = _ROUNDING if step.straightens else 0.0
    errors = {name: np.sqrt(own) * (own > least**2) for name, own in squares.items()}
    return shape, {name: Estimate(value, errors[name]) for name, value in values.items()}
