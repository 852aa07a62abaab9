"""This module takes one step of a relaxation: a Newton step with DFT's Hessian and QMC's gradient.

docs/method/minima.md explains the method. Lengths are in bohr, gradients in hartree/bohr and curvatures in
hartree/bohr^2. Vectors and matrices are in the internal coordinates `internals`, whose origin is the geometry
of the latest run.
"""

from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.analysis.surface.bonds import MORSE_EXPONENT, BondsAndAngles
from aiida_vmclagrange.analysis.surface.hessian import FLAT
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.linearity import Bend, Line, straightened
from aiida_vmclagrange.analysis.surface.nearby_hessian import transferred
from aiida_vmclagrange.analysis.surface.significance import p_value_of, principal_errors
from aiida_vmclagrange.model.forces import Estimate, Forces
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array

# No atom moves further than this in one step.
_TRUST_RADIUS = 0.4
# QMC's minimum is expected to lie within this distance of DFT's along a mode, before any force is known.
_PRIOR_WIDTH = 0.3
# Noise that scatters many modes further than this leads to where the surface is not harmonic. So an
# intermediate step follows DFT along such a mode, unless QMC differs by so many error bars.
_MAX_SCATTER, _SIGMAS = 0.05, 3.0
# DFT's curvature is taken to be wrong by this fraction of itself, and by this amount besides.
_MISMATCH, _CURVATURE_ERROR = 0.1, 5e-4
# The curvature of a bend is wrong by about this amount. That is a larger fraction, up to the one given here.
_BEND_ERROR, _BEND_MISMATCH = 0.03, 0.25
# A soft mode stays harmonic over this distance. Its square then pulls on the other modes with this cubic
# force constant, in hartree/bohr^3, and they resist with at least this curvature.
_HARMONIC_RANGE, _CUBIC_COUPLING, _STIFF = 1.0, 3e-3, 0.1
_SIGNIFICANCE = 0.01
# The last run's error bar is planned to be this many times smaller than that of the run before, which
# therefore costs a sixth as much. The factor may be as large as the second number.
_LAST_GAIN, _LARGEST_LAST_GAIN = 2.5, 3.0
_FIRST_FORCE_ERROR = 5e-3
# In a linear molecule, a smaller error bar is the rounding of a quantity that symmetry fixes.
_ROUNDING = 1e-6


class MeasuredGradient(NamedTuple):
    """This is the `gradient` (size,) that QMC has measured at the origin, with its `covariance`."""

    gradient: Array
    covariance: Array


class PreviousStep(NamedTuple):
    """This describes the previous step, which led to the origin.

    Attributes:
        coordinates: The geometry from which that step was taken.
        covariance: The covariance of the gradient that it followed.
        was_on_line: Whether the molecule was linear there.
    """

    coordinates: Array
    covariance: Array
    was_on_line: bool = False

    @classmethod
    def of(cls, internals: InternalCoordinates, forces: Forces, geometry: Geometry) -> Self:
        """Describe the step that was taken from `geometry`, where a run had measured `forces`."""
        # The forces are transformed as if measured at the origin. Transformed from a linear structure, their
        # covariance would be so large as to hide any force.
        covariance = internals.measured(forces, internals.origin)[1]
        line = Line.near(geometry, internals.freedom.fixed)
        return cls(internals.coordinates_of(geometry), covariance, line is not None and line.is_reached)


class Step(NamedTuple):
    """A `Step` is one step of a relaxation, whose end is also an estimate of the minimum.

    Attributes:
        coordinates: The end of the step.
        noise: The covariance of that estimate which comes from the noise of the forces.
        systematic: The covariance which comes from the difference between QMC's surface and DFT's parabola.
        p_value: The probability of so large a gradient if the origin is the minimum, given the noise of this
            run and of the run that led here.
        is_cut_short: Whether the step was shortened, or goes down a negative curvature.
        leaves_saddle: Whether it goes down a negative curvature along which the force vanishes.
        unresolved: The number of modes along which the forces are so noisy that DFT weighs more than QMC.
        straightens: Whether the step ends with the molecule on its line.
        leaves_bend: Whether it starts from a bent geometry to get there. It then cannot be the last step,
            because only a Hessian on the line shows that the line is a minimum.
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
        """Whether the gradient is zero within its noise, and this step may be the last."""
        return self.p_value > _SIGNIFICANCE and not (self.is_cut_short or self.leaves_bend)

    def end(self, internals: InternalCoordinates, deviation: Array | float = 0.0) -> Geometry:
        """Return the geometry at the end of the step, with `deviation` added to its coordinates."""
        geometry = internals.at(self.coordinates + deviation)
        return straightened(geometry, internals.freedom.fixed) if self.straightens else geometry


def _as_morse_bonds(internals: InternalCoordinates, coordinates: Array) -> Array:
    """Correct a Newton step for the third derivative of each bond's Morse curve, by Halley's method."""
    coordinates = coordinates / max(1.0, internals.largest_move(coordinates) / (2 * _TRUST_RADIUS))
    changes = internals.stretches @ coordinates
    better = changes / (1 - 1.5 * MORSE_EXPONENT * np.minimum(changes, 0.3))
    return coordinates + internals.from_stretches @ (better - changes)


def _trusted_fraction(internals: InternalCoordinates, step: Array, start: Array | float = 0.0) -> float:
    """Return the fraction of a step from `start` that stays within the trust radius and has a geometry."""
    fraction = 1 / max(1.0, internals.largest_move(step) / _TRUST_RADIUS)
    return fraction * internals.valid_fraction(fraction * step, start)


def _without_overshoot(step: Array, back: Array, curvatures: Array) -> Array:
    """Shorten a step that undoes most of the last, which shows too soft a Hessian, by the secant method.

    `back` leads to where the last step started. All three arguments are by mode.
    """
    fraction = float(curvatures * back @ step) / max(float(curvatures * back @ back), 1e-30)
    return step - back * fraction**2 / (1 + fraction) if fraction > 0.5 else step


def _systematic_variance(along: Array, curvatures: Array, hessian_move: Array) -> Array:
    """Return the variance that a step leaves in each mode, because QMC's surface is not DFT's parabola.

    The step goes `along` each mode, and the Hessian was computed `hessian_move` away. That distance counts
    twice as much as the step's own length, since a step needs the curvature at its midpoint.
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
    internals: InternalCoordinates,
    of_dft: Array,
    matrix: Array,
    point: MeasuredGradient,
    before: PreviousStep | None,
) -> Bend | None:
    """Return the `Bend` of a molecule that should be put on its line or kept there, or else None."""
    if (line := Line.near(internals.origin, internals.freedom.fixed)) is None:
        return None
    bend, has_left_line = Bend(internals, line, of_dft, matrix), before is not None and before.was_on_line
    return bend if line.is_reached or (not has_left_line and bend.leads_to_line(*point)) else None


def next_step(
    internals: InternalCoordinates,
    hessian: Hessian,
    computed_at: Geometry,
    point: MeasuredGradient,
    before: PreviousStep | None = None,
    may_end: bool = True,
) -> Step:
    """Return the step from the origin towards QMC's minimum.

    A last step is the best estimate of the minimum. Any other only chooses the geometry of the next run, so
    it follows DFT along the modes where QMC's forces are mostly noise.

    Args:
        internals: The coordinates around the geometry of the latest run.
        hessian: DFT's gradient and Hessian.
        computed_at: The geometry at which `hessian` was computed.
        point: QMC's gradient at the origin.
        before: The previous step, or None if this is the first.
        may_end: Whether the forces have met their target, so that this step may be the last.
    """
    estimate = _step(internals, hessian, computed_at, point, before, max_scatter=np.inf)
    if may_end and estimate.is_stationary:
        return estimate
    damped = _step(internals, hessian, computed_at, point, before, _MAX_SCATTER)
    return damped._replace(is_cut_short=damped.is_cut_short or (may_end and estimate.is_cut_short))


def _step(
    internals: InternalCoordinates,
    hessian: Hessian,
    computed_at: Geometry,
    point: MeasuredGradient,
    before: PreviousStep | None,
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
    # Symmetry fixes the bends of a linear molecule, so their forces and their noise are ignored.
    offsets = internals.directions @ modes
    is_measured = np.full(internals.size, True) if bend is None else ~bend.line.are_bends(offsets)

    # A Wiener filter weighs QMC's step against DFT's. Without it the noise would scatter a soft mode widely.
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
    # The part of a step that is cut off counts as an error of the minimum too.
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
    """Return the error bar for the forces of the first run, given the `target` for those of the last."""
    return max(_LAST_GAIN * target, _FIRST_FORCE_ERROR)


def next_force_error(target: float, last: float, largest_force: float, step: Step) -> float:
    """Return the error bar that the forces of the next run should have.

    Args:
        target: The error bar that the forces of the relaxation's last run must meet.
        last: The largest error bar of the latest forces.
        largest_force: The largest component of the latest forces.
        step: The step that was taken from them.
    """
    expected = max(last, largest_force * _MISMATCH)
    if step.is_cut_short:
        return max(target, last)
    if expected <= _LARGEST_LAST_GAIN * target:
        return target
    # It is wasteful to make the noise smaller than the error that the following step will leave anyway.
    return max(target, min(last, max(_LAST_GAIN * target, _MISMATCH * expected)))


def estimated_geometry(
    internals: InternalCoordinates, step: Step
) -> tuple[BondsAndAngles, dict[str, Estimate]]:
    """Return the bonds and angles at the end of a step, and an estimate of each quantity that they measure.

    The error bars propagate both covariances of the step. The angles of a linear molecule have none.
    """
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
