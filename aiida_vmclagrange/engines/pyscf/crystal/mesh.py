"""Plane waves in a cell, and the uniform grid of their Fourier transforms."""

import copy
from typing import Self

import numpy as np
import scipy.fft

from aiida_vmclagrange.model.lattice import simulation_cell, steps_within
from aiida_vmclagrange.model.record import Array

# Twice would leave no aliasing at all, but the orbitals have next to nothing near their cutoff.
_DENSITY_OVER_ORBITALS = 1.4


class PlaneWaves:
    """The waves up to a `cutoff` in 1/bohr, without those that a real function's others imply.

    A real function is a row of real numbers, two for each wave, such that a dot product is an integral.
    """

    def __init__(self, cell: Array, cutoff: float, shape: tuple[int, ...]) -> None:
        self.cell, self.cutoff, self.shape = cell, cutoff, shape
        steps = np.unique(steps_within(2 * np.pi * np.linalg.inv(cell).T, cutoff), axis=0)
        self._steps = steps[steps[:, 2] >= 0]
        self._roots = np.where(self._steps[:, 2] > 0, np.sqrt(2), 1.0)
        self._depth = self._steps[:, 2].max() + 1
        self._places = np.ravel_multi_index(tuple(self._steps.T), (*shape[:2], self._depth), mode="wrap")

    def deformed(self, matrix: Array) -> Self:
        """The same waves and points, in a strained cell."""
        other = copy.copy(self)
        other.cell = self.cell @ matrix
        return other

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @property
    def vectors(self) -> Array:
        return self._steps @ (2 * np.pi * np.linalg.inv(self.cell).T)

    def phases(self, position: Array) -> Array:
        return np.exp(-1j * (self.vectors @ position))

    def rows(self, transforms: Array) -> Array:
        """Of the lattice sums of functions with these Fourier transforms."""
        return np.ascontiguousarray(transforms * (self._roots / np.sqrt(self.volume)), complex).view(float)

    def translation_gradient(self, moving: Array, still: Array) -> Array:
        """The gradient of the sum of these rows' products, as the first ones are shifted together."""
        products = np.atleast_2d(moving.view(complex).conj() * still.view(complex))
        return -products.imag.sum(axis=0) @ self.vectors

    def on_grid(self, row: Array) -> Array:
        waves = np.zeros((*self.shape[:2], self._depth), complex)
        waves.reshape(-1)[self._places] = row.view(complex) / (self._roots * np.sqrt(self.volume))
        # The third axis last, so that the others skip the waves that are not in the sphere.
        waves = scipy.fft.ifft2(waves, axes=(0, 1), norm="forward", overwrite_x=True)
        return scipy.fft.irfft(waves, self.shape[2], norm="forward").ravel()

    def from_grid(self, values: Array) -> Array:
        waves = scipy.fft.rfft(values.reshape(self.shape), norm="forward")[..., : self._depth]
        waves = scipy.fft.fft2(waves, axes=(0, 1), norm="forward").reshape(-1)[self._places]
        return (waves * (self._roots * np.sqrt(self.volume))).view(float)


def plane_wave_sets(cell: Array, cutoff: float) -> tuple[PlaneWaves, PlaneWaves]:
    """Those of the orbitals and of the density, which share a grid."""
    vectors, largest = simulation_cell(cell), _DENSITY_OVER_ORBITALS * cutoff
    most = (largest * np.linalg.norm(vectors, axis=1) / (2 * np.pi)).astype(int)
    shape = tuple(scipy.fft.next_fast_len(2 * int(count) + 1, real=True) for count in most)
    return PlaneWaves(vectors, cutoff, shape), PlaneWaves(vectors, largest, shape)
