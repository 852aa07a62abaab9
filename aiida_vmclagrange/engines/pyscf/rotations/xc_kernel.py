"""This module applies a molecule's exchange-correlation kernel to changes of the occupied orbitals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf.dft.gen_grid import BLKSIZE

from aiida_vmclagrange.model.record import Array

_POINTS_AT_ONCE = 16 * BLKSIZE
# A functional's variables are the density, its gradient (GGA), and the kinetic energy density (meta-GGA).
_VARIABLES = {"LDA": 1, "GGA": 4, "MGGA": 5}
# For each axis, these rows of PySCF's AO values hold the derivative of an AO and of its gradient.
_DERIVATIVE_ROWS = np.array([[1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])


class XcKernel:
    """An `XcKernel` gives the first-order change of the exchange-correlation potential.

    It works with orbitals on the grid. PySCF's own kernel takes density matrices, which costs more by the
    number of AOs per electron.

    Args:
        mean_field: A Kohn-Sham mean field whose orbitals are set.
        occupied: Each spin's occupied orbitals (AO, occupied).
        opposite_spins: Whether the down orbitals of a restricted determinant change by the opposite of the up
            ones, which gives the triplet kernel.
    """

    def __init__(self, mean_field: Any, occupied: list[Array], opposite_spins: bool = False) -> None:
        self._numint, self._mole, self._grids = mean_field._numint, mean_field.mol, mean_field.grids
        self._occupied, weights = occupied, self._grids.weights
        spins, variables = len(occupied), _VARIABLES[self._numint._xc_type(mean_field.xc)]
        self._order, self._kinetic = int(variables > 1), variables == _VARIABLES["MGGA"]
        polarized = int(opposite_spins or spins == 2)
        _, potential, kernel = self._numint.cache_xc_kernel(
            self._mole, self._grids, mean_field.xc, mean_field.mo_coeff, mean_field.mo_occ, polarized
        )
        self._potential = weights * potential.reshape(-1, variables, len(weights))
        if opposite_spins:
            kernel = (kernel[0, :, 0] - kernel[0, :, 1]) / 2
        # One factor 2 comes from the square in the density, and another from the two spins if restricted.
        self._kernel = 4 / spins * weights * kernel.reshape(spins, variables, spins, variables, -1)

    def _blocks(self, order: int) -> Iterator[tuple[slice, Array]]:
        """Yield slices of the grid, each with the AOs' derivatives up to `order`: (derivative, AO, point)."""
        blocks = self._numint.block_loop(self._mole, self._grids, deriv=order, blksize=_POINTS_AT_ONCE)
        stop = 0
        for values, _, weights, _ in blocks:
            start, stop = stop, stop + len(weights)
            yield slice(start, stop), values.reshape(-1, *values.shape[-2:]).transpose(0, 2, 1)

    def _acted(self, potential: Array, orbitals: Array, aos: Array) -> Array:
        """Return the matrix elements (vector, AO, orbital) of potentials between the AOs and orbitals.

        Args:
            potential: The potentials times the grid's weights, with shape (variable, vector, point).
            orbitals: The orbitals on the grid, with shape (derivative, orbital, point).
            aos: The AOs on the grid, with shape (derivative, AO, point).
        """
        points = aos.shape[-1]
        result = np.einsum("xng,xig->nig", potential[:4], orbitals).reshape(-1, points) @ aos[0].T
        for axis in range(1, len(aos)):
            acted = potential[axis, :, None] * orbitals[0]
            if self._kinetic:
                acted += potential[4, :, None] * orbitals[axis] / 2
            result += acted.reshape(-1, points) @ aos[axis].T
        return result.reshape(potential.shape[1], orbitals.shape[1], aos.shape[1]).transpose(0, 2, 1)

    def _respond(self, points: slice, aos: Array, changes: list[Array]) -> list[Array]:
        """Return what one block of grid points adds to the result of `__call__`.

        `changes` holds each spin's orbital changes on the grid, with shape (derivative, vector, orbital,
        point).
        """
        orbitals = [matrix.T @ aos for matrix in self._occupied]
        densities = [_density_changes(*pair, self._kinetic) for pair in zip(orbitals, changes, strict=True)]
        potentials = np.einsum("sxtyg,tyng->sxng", self._kernel[..., points], np.array(densities))
        return [self._acted(*pair, aos) for pair in zip(potentials, orbitals, strict=True)]

    def __call__(self, changes: list[Array]) -> list[Array]:
        """Return, for each spin, the change of the potential's matrix times the occupied orbitals.

        `changes` holds each spin's changes of those orbitals. All have the shape (vector, AO, occupied).
        """
        stacked = [change.transpose(0, 2, 1).reshape(-1, change.shape[1]) for change in changes]
        results = [np.zeros(change.shape) for change in changes]
        for points, aos in self._blocks(self._order):
            on_grid = [
                (matrix @ aos).reshape(len(aos), len(change), change.shape[2], aos.shape[-1])
                for matrix, change in zip(stacked, changes, strict=True)
            ]
            for result, part in zip(results, self._respond(points, aos, on_grid), strict=True):
                result += part
        return results

    def nuclear_derivatives(self) -> list[Array]:
        """Return the nuclear derivatives of each spin's potential matrix, times the occupied orbitals.

        Each has the shape (3N, AO, occupied). The AO coefficients and the grid are held fixed.
        """
        owned = [slice(start, stop) for *_, start, stop in self._mole.aoslice_by_atom()]
        results = [np.zeros((len(owned), 3, *matrix.shape)) for matrix in self._occupied]
        for points, values in self._blocks(self._order + 1):
            aos, slopes = values[: 1 + 3 * self._order], -values[_DERIVATIVE_ROWS[:, : 1 + 3 * self._order]]
            moved = [np.array([c[own].T @ slopes[:, :, own] for own in owned]) for c in self._occupied]
            on_grid = [part.reshape(3 * len(owned), *part.shape[2:]).swapaxes(0, 1) for part in moved]
            for spin, induced in enumerate(self._respond(points, aos, on_grid)):
                result, potential = results[spin], self._potential[spin, :, None, points]
                result += induced.reshape(result.shape)
                # At a fixed potential, the functions on its right move, and then those on its left.
                flat = on_grid[spin].reshape(len(aos), -1, aos.shape[-1])
                right = self._acted(potential, flat, aos)
                result += right.reshape(self._mole.nao, len(owned), 3, result.shape[3]).transpose(1, 2, 0, 3)
                orbitals = self._occupied[spin].T @ aos
                left = np.array([self._acted(potential, orbitals, slope)[0] for slope in slopes])
                for atom, own in enumerate(owned):
                    result[atom, :, own] += left[:, own]
        return [result.reshape(3 * len(owned), *result.shape[2:]) for result in results]


def _density_changes(orbitals: Array, changes: Array, kinetic: bool) -> Array:
    """Return half the change of each of the functional's variables, as (variable, vector, point)."""
    densities = np.einsum("xig,nig->xng", orbitals, changes[0])
    densities[1:] += np.einsum("ig,xnig->xng", orbitals[0], changes[1:])
    if kinetic:
        return np.vstack([densities, np.einsum("xig,xnig->ng", orbitals[1:], changes[1:])[None] / 2])
    return densities
