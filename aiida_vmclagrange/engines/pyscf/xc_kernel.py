"""The exchange-correlation kernel, applied to changes of the occupied orbitals."""

from typing import Any

import numpy as np
from pyscf.dft.gen_grid import BLKSIZE

from aiida_vmclagrange.model.record import Array

_POINTS_AT_ONCE = 16 * BLKSIZE
# The density, its gradient, and the kinetic energy density.
_VARIABLES = {"LDA": 1, "GGA": 4, "MGGA": 5}


class XcKernel:
    """Of a Kohn-Sham `field` with its orbitals set; `occupied` has one matrix if restricted, else two.

    PySCF's own takes density matrices, which costs as many times more as there are AOs per electron.
    With `opposite_spins`, the down orbitals of a restricted field change against the up ones.
    """

    def __init__(self, field: Any, occupied: list[Array], opposite_spins: bool = False) -> None:
        self._field, self._occupied = field, occupied
        spins, variables = len(occupied), _VARIABLES[field._numint._xc_type(field.xc)]
        self._order, self._kinetic = int(variables > 1), variables == _VARIABLES["MGGA"]
        kernel = field._numint.cache_xc_kernel(
            field.mol, field.grids, field.xc, field.mo_coeff, field.mo_occ, int(opposite_spins or spins == 2)
        )[2]
        if opposite_spins:
            kernel = (kernel[0, :, 0] - kernel[0, :, 1]) / 2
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
                _density_changes(own, (matrix @ aos).reshape(len(aos), count, *own.shape[1:]), self._kinetic)
                for own, matrix in zip(orbitals, stacked, strict=True)
            ]
            potentials = np.einsum("sxtyg,tyng->sxng", self._kernel[..., start:stop], np.array(densities))
            for own, potential, result in zip(orbitals, potentials, results, strict=True):
                result += np.einsum("xng,xig->nig", potential[:4], own).reshape(-1, stop - start) @ aos[0].T
                for axis in range(1, len(aos)):
                    acted = potential[axis, :, None] * own[0]
                    if self._kinetic:
                        acted += potential[4, :, None] * own[axis] / 2
                    result += acted.reshape(-1, stop - start) @ aos[axis].T
        return [
            result.reshape(count, *matrix.shape[::-1]).transpose(0, 2, 1)
            for result, matrix in zip(results, self._occupied, strict=True)
        ]


def _density_changes(orbitals: Array, changes: Array, kinetic: bool) -> Array:
    """Half the change of each of the functional's variables: (variable, vector, point)."""
    densities = np.einsum("xig,nig->xng", orbitals, changes[0])
    densities[1:] += np.einsum("ig,xnig->xng", orbitals[0], changes[1:])
    if kinetic:
        return np.vstack([densities, np.einsum("xig,xnig->ng", orbitals[1:], changes[1:])[None] / 2])
    return densities
