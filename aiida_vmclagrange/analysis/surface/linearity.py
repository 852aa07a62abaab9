"""This module decides whether a nearly linear molecule is linear or truly bent. See docs/method/minima.md.

By symmetry, no force bends a linear molecule. Noise does, and a bent molecule has one vibration fewer.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.analysis.surface.hessian import FLAT
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array

# A molecule is nearly linear if it bends by less than this at every atom, in degrees. The noise of a
# relaxation's last step bends it by half of this at most.
_LARGEST_BEND = 45.0
# Within the first distance of the line, in bohr, a Hessian is that of the linear molecule. Fixed atoms have
# to be within the second.
_ON_LINE, _ROUNDING = 0.02, 1e-3
# Where a bend's energy has a quadratic and a quartic term, Newton's step leaves less than this share of the
# bend if the line is a minimum, and more if it is a barrier.
_QUARTIC_REMAINDER = 2 / 3
# Newton's step covers a smaller fraction of the way to the line only near a bent minimum.
_LEAST_PROGRESS = 0.1
# QMC's bend is taken to be at least this share as stiff as DFT's.
_LEAST_STIFFNESS = 0.5
# A force is significant if it is so many error bars from zero.
_SIGMAS = 4.0


class Line(NamedTuple):
    """A `Line` is the linear form of a nearly linear molecule.

    Attributes:
        straight: The geometry with all atoms on the line.
        axis: The unit vector (3,) along the line.
        to_line: The perpendicular displacement (atom, 3) that takes each atom onto the line, in bohr.
        angle: The molecule's largest deviation from 180 degrees at any atom, in degrees.
    """

    straight: Geometry
    axis: Array
    to_line: Array
    angle: float

    @classmethod
    def near(cls, geometry: Geometry, fixed: Sequence[int] = ()) -> Self | None:
        """Return the line of a nearly linear molecule of three or more atoms, or else None.

        The `fixed` atoms, counted from 0, stay where they are. Unless there are several of them, neighbours
        keep their distances.
        """
        positions, held = geometry.positions, list(fixed)
        if geometry.cell is not None or len(positions) < 3:
            return None
        anchors = held or list(range(len(positions)))
        centre = positions[anchors].mean(axis=0)
        offsets = positions - centre
        axis = np.linalg.svd(offsets[held] if len(held) > 1 else offsets)[2][0]
        places = offsets @ axis
        order = np.argsort(places)
        links = np.diff(positions[order], axis=0)
        lengths = np.linalg.norm(links, axis=1)
        cosines = (links[1:] * links[:-1]).sum(axis=1) / (lengths[1:] * lengths[:-1])
        angle = float(np.degrees(np.arccos(min(cosines.min(), 1.0))))
        to_line = np.outer(places, axis) - offsets
        if angle > _LARGEST_BEND or np.abs(to_line[held]).max(initial=0.0) > _ROUNDING:
            return None
        if len(held) < 2:
            places[order] = np.append(0.0, np.cumsum(lengths))
            places -= places[anchors].mean()
        straight = centre + np.outer(places, axis)
        straight[held] = positions[held]
        return cls(geometry._replace(positions=straight), axis, to_line, angle)

    @property
    def is_reached(self) -> bool:
        """Whether all atoms are on the line already."""
        return bool(np.linalg.norm(self.to_line, axis=1).max() < _ON_LINE)

    def are_bends(self, offsets: Array) -> Array:
        """Return for each unit column of `offsets` (3N, n) whether it points mostly across the line."""
        return ((self.axis @ offsets.reshape(*self.to_line.shape, -1)) ** 2).sum(axis=0) < 0.5


def straightened(geometry: Geometry, fixed: Sequence[int] = ()) -> Geometry:
    """Return a nearly linear molecule put on its `Line`, and any other structure as it is."""
    line = Line.near(geometry, fixed)
    return geometry if line is None else line.straight


class Bend:
    """A `Bend` tells how far Newton steps with DFT's or QMC's gradient would straighten a bent molecule.

    The *progress* of a step is the fraction of the way to the line that it covers. The methods take QMC's
    `gradient` (size,) and its `covariance` in the internal coordinates.
    """

    def __init__(self, internals: InternalCoordinates, line: Line, gradient: Array, matrix: Array) -> None:
        """Take the `line` of the origin, and DFT's `gradient` and Hessian `matrix` in the coordinates."""
        across = np.kron(np.eye(len(internals.origin.symbols)), np.eye(3) - np.outer(line.axis, line.axis))
        self.line, self._to_line, self._sideways = line, line.to_line.ravel(), across @ internals.directions
        curvatures, modes = np.linalg.eigh(matrix)
        self._newton = -modes / np.maximum(np.abs(curvatures), FLAT / 10) @ modes.T
        self._dft_step = self._newton @ gradient

    def _progress(self, steps: Array) -> Array:
        return self._to_line @ self._sideways @ steps / (self._to_line @ self._to_line)

    @property
    def dft_progress(self) -> float:
        """The progress of Newton's step with DFT's gradient."""
        return float(self._progress(self._dft_step))

    def _qmc_progress(self, gradient: Array, covariance: Array) -> tuple[float, float]:
        """Return the progress of Newton's step with QMC's gradient, and its error bar."""
        weights = self._progress(self._newton)
        return float(weights @ gradient), float(np.sqrt(weights @ covariance @ weights))

    def leads_to_line(self, gradient: Array, covariance: Array) -> bool:
        """Return whether DFT has its minimum on the line, and QMC's gradient does not contradict that."""
        after_step = self._to_line - self._sideways @ self._dft_step
        remainder = np.linalg.norm(after_step) / np.linalg.norm(self._to_line)
        progress, error = self._qmc_progress(gradient, covariance)
        is_resisted = progress < _LEAST_STIFFNESS * self.dft_progress - _SIGMAS * error
        return bool(remainder < _QUARTIC_REMAINDER and not is_resisted)

    def is_within_noise(self, force_error: float) -> bool:
        """Return whether forces with this error bar cannot tell a minimum here from one on the line."""
        error = force_error * np.linalg.norm(self._progress(self._newton))
        return bool(_SIGMAS * error > _LEAST_STIFFNESS * self.dft_progress)

    def is_held(self, gradient: Array, covariance: Array) -> bool:
        """Return whether QMC's gradient shows a minimum at this bent geometry.

        The covariance is doubled, because the relaxation that led here has left as much noise again.
        """
        progress, error = self._qmc_progress(gradient, 2 * covariance)
        return progress < min(_LEAST_STIFFNESS * self.dft_progress, _SIGMAS * error)


def doubtful_bend(internals: InternalCoordinates, hessian: Hessian) -> Bend | None:
    """Return the `Bend` of a molecule that may be linear although it is given as bent, or else None.

    That is the case if it has one mode fewer than its linear form, and DFT's `hessian` at the origin would
    make it straighter. Only a Hessian on the line can then tell whether the line is a minimum.
    """
    line = Line.near(internals.origin)
    if line is None or InternalCoordinates(line.straight).size == internals.size:
        return None
    bend = Bend(internals, line, *internals.projected(hessian))
    return bend if bend.dft_progress > _LEAST_PROGRESS else None


def is_stable(hessian: Hessian) -> bool:
    """Return whether the Hessian has no clearly negative curvature."""
    return bool(np.linalg.eigvalsh(hessian.matrix)[0] >= -FLAT)
