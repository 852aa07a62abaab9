"""The exchange-correlation kernel, applied to changes of the occupied orbitals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf.dft.gen_grid import BLKSIZE

from aiida_vmclagrange.model.record import Array

_POINTS_AT_ONCE = 16 * BLKSIZE
# The density, its gradient, and the kinetic energy density.
_VARIABLES = {"LDA": 1, "GGA": 4, "MGGA": 5}
# Where PySCF has the derivative along each axis of an AO, and of the components of its gradient.
_DERIVATIVE_ROWS = np.array([[1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])


class XcKernel:
    """Of a Kohn-Sham `field` with its orbitals set; `occupied` has one matrix if restricted, else two.

    PySCF's own takes density matrices, which costs as many times more as there are AOs per electron.
    With `opposite_spins`, the down orbitals of a restricted field change against the up ones.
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
        # A density is a square, and a restricted one holds both spins.
        self._kernel = 4 / spins * weights * kernel.reshape(spins, variables, spins, variables, -1)

    def _blocks(self, order: int) -> Iterator[tuple[slice, Array]]:
        """Some of the grid's points, and the AOs there: (derivative, AO, point)."""
        blocks = self._numint.block_loop(self._mole, self._grids, deriv=order, blksize=_POINTS_AT_ONCE)
        stop = 0
        for values, _, weights, _ in blocks:
            start, stop = stop, stop + len(weights)
            yield slice(start, stop), values.reshape(-1, *values.shape[-2:]).transpose(0, 2, 1)

    def _acted(self, potential: Array, orbitals: Array, aos: Array) -> Array:
        """Potentials (variable, vector, point) between AOs and orbitals: (vector, AO, orbital)."""
        points = aos.shape[-1]
        result = np.einsum("xng,xig->nig", potential[:4], orbitals).reshape(-1, points) @ aos[0].T
        for axis in range(1, len(aos)):
            acted = potential[axis, :, None] * orbitals[0]
            if self._kinetic:
                acted += potential[4, :, None] * orbitals[axis] / 2
            result += acted.reshape(-1, points) @ aos[axis].T
        return result.reshape(potential.shape[1], orbitals.shape[1], aos.shape[1]).transpose(0, 2, 1)

    def _respond(self, points: slice, aos: Array, changes: list[Array]) -> list[Array]:
        """`changes` are those of each spin's orbitals at the points: (derivative, vector, orbital, point)."""
        orbitals = [matrix.T @ aos for matrix in self._occupied]
        densities = [_density_changes(*pair, self._kinetic) for pair in zip(orbitals, changes, strict=True)]
        potentials = np.einsum("sxtyg,tyng->sxng", self._kernel[..., points], np.array(densities))
        return [self._acted(*pair, aos) for pair in zip(potentials, orbitals, strict=True)]

    def __call__(self, changes: list[Array]) -> list[Array]:
        """For each spin's changes (vector, AO, orbital), the change of the potential times the orbitals."""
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
        """Each spin's potential matrix by the 3N displacements on a fixed grid, times the orbitals."""
        owned = [slice(start, stop) for *_, start, stop in self._mole.aoslice_by_atom()]
        results = [np.zeros((len(owned), 3, *matrix.shape)) for matrix in self._occupied]
        for points, values in self._blocks(self._order + 1):
            aos, slopes = values[: 1 + 3 * self._order], -values[_DERIVATIVE_ROWS[:, : 1 + 3 * self._order]]
            moved = [np.array([c[own].T @ slopes[:, :, own] for own in owned]) for c in self._occupied]
            on_grid = [part.reshape(3 * len(owned), *part.shape[2:]).swapaxes(0, 1) for part in moved]
            for spin, induced in enumerate(self._respond(points, aos, on_grid)):
                result, potential = results[spin], self._potential[spin, :, None, points]
                result += induced.reshape(result.shape)
                # The potential itself stays, while the functions on its right, and then on its left, move.
                flat = on_grid[spin].reshape(len(aos), -1, aos.shape[-1])
                right = self._acted(potential, flat, aos)
                result += right.reshape(self._mole.nao, len(owned), 3, result.shape[3]).transpose(1, 2, 0, 3)
                orbitals = self._occupied[spin].T @ aos
                left = np.array([self._acted(potential, orbitals, slope)[0] for slope in slopes])
                for atom, own in enumerate(owned):
                    result[atom, :, own] += left[:, own]
        return [result.reshape(3 * len(owned), *result.shape[2:]) for result in results]


def _density_changes(orbitals: Array, changes: Array, kinetic: bool) -> Array:
    """Half the change of each of the functional's variables: (variable, vector, point)."""
    densities = np.einsum("xig,nig->xng", orbitals, changes[0])
    densities[1:] += np.einsum("ig,xnig->xng", orbitals[0], changes[1:])
    if kinetic:
        return np.vstack([densities, np.einsum("xig,xnig->ng", orbitals[1:], changes[1:])[None] / 2])
    return densities
