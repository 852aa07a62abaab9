"""The one-, three- and four-body terms of the Jastrow exponent, and their derivatives.

To electron i they are `chi(r_i) . field_i`, with `field_i = one_body + pair . sum_{j != i} chi(r_j)`.
"""

import numpy as np

from aiida_vmclagrange.engines.vmc import gaussians
from aiida_vmclagrange.engines.vmc.ecp import Quadrature
from aiida_vmclagrange.engines.vmc.wavefunction import Wavefunction
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array


def _of_the_others(values: Array) -> Array:
    return values.sum(axis=0) - values


class ManyBodyTerms:
    """`gradient` and `laplacian` of the terms, and their `changes` at the quadrature points."""

    def __init__(self, wavefunction: Wavefunction, positions: Array, quadrature: Quadrature) -> None:
        self._tables, self._positions, self._quadrature = wavefunction.jastrow_tables, positions, quadrature
        self._chi = gaussians.evaluate(self._tables.basis, positions, 5)
        values = self._chi[:, 0]
        self._fields = self._tables.one_body[:, None] + self._tables.pair @ _of_the_others(values)
        derivatives = np.einsum("icmw,imw->icw", self._chi[:, 1:], self._fields)
        self.gradient, self.laplacian = derivatives[:, :3], derivatives[:, 3]
        self._visit_fields = quadrature.gather(self._fields)
        self._steps = gaussians.evaluate(self._tables.basis, quadrature.points, 1)[:, 0]
        self._steps -= quadrature.gather(values)
        self.changes = np.einsum("qmv,mv->qv", self._steps, self._visit_fields)

    def log_by_offsets(self) -> Array:
        return gaussians.offset_gradients(self._tables.basis, self._chi, self._fields)

    def log_by_parameters(self, jastrow: Jastrow, radii: Array) -> Array:
        """(walker, parameter), in the order of `Jastrow.vector` after ln F."""
        values = self._chi[:, 0]
        atoms, shells = jastrow.per_function()
        by_function = np.einsum("imw,imw->wm", radii[:, atoms] ** 2, values * self._fields)
        by_exponent = -by_function @ np.diag(jastrow.exponents)[shells]
        by_walker = np.ascontiguousarray(values.transpose(2, 0, 1))
        totals = by_walker.sum(axis=1)
        products = by_walker.transpose(0, 2, 1) @ (totals[:, None] - by_walker)
        rows, columns = jastrow.pair_indices()
        by_pair = products.reshape(len(totals), -1).take(rows * len(atoms) + columns, axis=1)
        return np.hstack([by_exponent, totals, by_pair * np.where(rows == columns, 0.5, 1.0)])

    def pull_back(self, bar_gradient: Array, bar_changes: Array) -> tuple[Array, Array]:
        """Adjoints of the offsets of the electrons, and of the quadrature points, from the atoms."""
        basis, quadrature = self._tables.basis, self._quadrature
        bar_fields = quadrature.scatter(np.einsum("qv,qmv->mv", bar_changes, self._steps))
        bar_fields += np.einsum("icw,icmw->imw", bar_gradient, self._chi[:, 1:4]) - 0.5 * self._chi[:, 4]
        left_behind = quadrature.scatter(bar_changes.sum(axis=0))[:, None] * self._fields
        seeds = np.empty_like(self._chi)
        np.subtract(self._tables.pair @ _of_the_others(bar_fields), left_behind, out=seeds[:, 0])
        np.multiply(bar_gradient[:, :, None], self._fields[:, None], out=seeds[:, 1:4])
        np.multiply(-0.5, self._fields, out=seeds[:, 4])
        point_seeds = bar_changes[:, None, None] * self._visit_fields
        return (
            gaussians.pull_back(basis, self._positions, seeds),
            gaussians.pull_back(basis, quadrature.points, point_seeds),
        )
