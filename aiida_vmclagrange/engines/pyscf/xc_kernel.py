"""The exchange-correlation kernel, applied to changes of the occupied orbitals."""

from typing import Any

import numpy as np
from pyscf.dft.gen_grid import BLKSIZE

from aiida_vmclagrange.model.record import Array

_POINTS_AT_ONCE = 16 * BLKSIZE


class XcKernel:
    """Of a Kohn-Sham `field` with its orbitals set; `occupied` has one matrix if restricted, else two.

    PySCF's own takes density matrices, which costs as many times more as there are AOs per electron.
    """

    def __init__(self, field: Any, occupied: list[Array]) -> None:
        self._field, self._occupied = field, occupied
        self._order = {"LDA": 0, "GGA": 1}[field._numint._xc_type(field.xc)]
        spins, variables = len(occupied), 1 + 3 * self._order
        kernel = field._numint.cache_xc_kernel(
            field.mol, field.grids, field.xc, field.mo_coeff, field.mo_occ, spins - 1
        )[2]
        # A density is a square, and a restricted one holds both spins.
        self._kernel = (
            4 / spins * field.grids.weights * kernel.reshape(spins, variables, spins, variables, -1)
        )

    def __call__(self, changes: list[Array]) -> list[Array]:
        """For each spin's changes (vector, AO, orbital), the change of the potential times the orbitals."""
        field, count = self._field, len(changes[0])
        stacked = [change.transpose(0, 2, 1).reshape(-1, change.shape[1]) for change in changes]
        results = [np.zeros_like(matrix) for matrix in stacked]
        stop = 0
        for values, _, weights, _ in field._numint.block_loop(
            field.mol, field.grids, deriv=self._order, blksize=_POINTS_AT_ONCE
        ):
            start, stop = stop, stop + len(weights)
            aos = values.reshape(-1, *values.shape[-2:]).transpose(0, 2, 1)
            orbitals = [matrix.T @ aos for matrix in self._occupied]
            densities = [
                _density_changes(own, (matrix @ aos).reshape(len(aos), count, *own.shape[1:]))
                for own, matrix in zip(orbitals, stacked, strict=True)
            ]
            potentials = np.einsum("sxtyg,tyng->sxng", self._kernel[..., start:stop], np.array(densities))
            for own, potential, result in zip(orbitals, potentials, results, strict=True):
                result += np.einsum("xng,xig->nig", potential, own).reshape(-1, stop - start) @ aos[0].T
                for axis in range(1, len(aos)):
                    result += (potential[axis, :, None] * own[0]).reshape(-1, stop - start) @ aos[axis].T
        return [
            result.reshape(count, *matrix.shape[::-1]).transpose(0, 2, 1)
            for result, matrix in zip(results, self._occupied, strict=True)
        ]


def _density_changes(orbitals: Array, changes: Array) -> Array:
    """The sum of each orbital times its change, and its gradient: (component, vector, point)."""
    densities = np.einsum("xig,nig->xng", orbitals, changes[0])
    densities[1:] += np.einsum("ig,xnig->xng", orbitals[0], changes[1:])
    return densities
