"""This module holds a cell's plane waves, and transforms between them and a uniform grid."""

import copy
from typing import Self

import numpy as np
import scipy.fft

from aiida_vmclagrange.model.lattice import simulation_cell, steps_within
from aiida_vmclagrange.model.record import Array

# This is the density's cutoff over the orbitals'. A ratio of 2 would leave no aliasing at all, but the
# orbitals have almost no weight near their cutoff.
_DENSITY_OVER_ORBITALS = 1.4


class PlaneWaves:
    """`PlaneWaves` are the reciprocal lattice vectors G within a sphere, as a basis for real functions.

    A real function's coefficient at -G follows from that at G, so waves with a negative third index are left
    out. A function is stored as a *row*: the real and imaginary part of each coefficient, scaled so that the
    dot product of two rows is the integral of the functions' product over the cell.

    Attributes:
        cell: The lattice vectors as rows, in bohr.
        cutoff: The largest |G| before any deformation, in 1/bohr.
        shape: The number of grid points along each lattice vector.
    """

    def __init__(self, cell: Array, cutoff: float, shape: tuple[int, ...]) -> None:
        self.cell, self.cutoff, self.shape = cell, cutoff, shape
        steps = np.unique(steps_within(2 * np.pi * np.linalg.inv(cell).T, cutoff), axis=0)
        self._steps = steps[steps[:, 2] >= 0]
        self._roots = np.where(self._steps[:, 2] > 0, np.sqrt(2), 1.0)
        self._depth = self._steps[:, 2].max() + 1
        self._places = np.ravel_multi_index(tuple(self._steps.T), (*shape[:2], self._depth), mode="wrap")

    def deformed(self, matrix: Array) -> Self:
        """Return the same waves and grid points in the cell `cell @ matrix`."""
        other = copy.copy(self)
        other.cell = self.cell @ matrix
        return other

    @property
    def volume(self) -> float:
        """The volume of the cell, in bohr^3."""
        return float(abs(np.linalg.det(self.cell)))

    @property
    def vectors(self) -> Array:
        """The wave vectors G, with shape (wave, 3), in 1/bohr."""
        return self._steps @ (2 * np.pi * np.linalg.inv(self.cell).T)

    def phases(self, position: Array) -> Array:
        """Return `exp(-i G . position)` for each wave, which moves a function by `position`."""
        return np.exp(-1j * (self.vectors @ position))

    def rows(self, transforms: Array) -> Array:
        """Return the rows of the lattice sums of functions with the Fourier `transforms` (..., wave)."""
        return np.ascontiguousarray(transforms * (self._roots / np.sqrt(self.volume)), complex).view(float)

    def translation_gradient(self, moving: Array, still: Array) -> Array:
        """Return the gradient (3,) of `sum(moving * still)` as all rows of `moving` move together."""
        products = np.atleast_2d(moving.view(complex).conj() * still.view(complex))
        return -products.imag.sum(axis=0) @ self.vectors

    def on_grid(self, row: Array) -> Array:
        """Return the values (point,) on the grid of the function with this `row`."""
        waves = np.zeros((*self.shape[:2], self._depth), complex)
        waves.reshape(-1)[self._places] = row.view(complex) / (self._roots * np.sqrt(self.volume))
        # The third axis comes last, so that the other two skip the planes outside the sphere.
        waves = scipy.fft.ifft2(waves, axes=(0, 1), norm="forward", overwrite_x=True)
        return scipy.fft.irfft(waves, self.shape[2], norm="forward").ravel()

    def from_grid(self, values: Array) -> Array:
        """Return the row of the function with `values` on the grid. Waves beyond the cutoff are lost."""
        waves = scipy.fft.rfft(values.reshape(self.shape), norm="forward")[..., : self._depth]
        waves = scipy.fft.fft2(waves, axes=(0, 1), norm="forward").reshape(-1)[self._places]
        return (waves * (self._roots * np.sqrt(self.volume))).view(float)


def plane_wave_sets(cell: Array, cutoff: float) -> tuple[PlaneWaves, PlaneWaves]:
    """Return the plane waves of the orbitals, up to `cutoff` in 1/bohr, and those of the density.

    The two sets share one grid.
    """
    vectors, largest = simulation_cell(cell), _DENSITY_OVER_ORBITALS * cutoff
    most = (largest * np.linalg.norm(vectors, axis=1) / (2 * np.pi)).astype(int)
    shape = tuple(scipy.fft.next_fast_len(2 * int(count) + 1, real=True) for count in most)
    return PlaneWaves(vectors, cutoff, shape), PlaneWaves(vectors, largest, shape)
