"""This module gives the derivatives of ln Psi by the Jastrow factor's free parameters, in factorised form.

Each electron has a vector of *features*: first its share of `d ln Psi / d ln F`, then each function chi at
its position. It also has a vector of *partners*: first 1, for the terms of one electron, then the sum of each
chi over the other electrons. So a change of the parameters is a matrix D (feature, partner), which
`ParameterMatrix` forms. It changes the gradient of ln Psi by an electron by `slopes . D . partners`, where
the slopes are the gradients of that electron's features.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes
from aiida_vmclagrange.engines.qmc.wavefunction import two_body
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTables, JastrowTerms, Wavefunction
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array

# In ln Psi itself a pair of electrons counts once, and not for each of the two.
PAIR_SHARE = 0.5


class ParameterMatrix:
    """A `ParameterMatrix` converts between `Jastrow.free_vector()` and matrices (feature, partner).

    All its methods keep any leading axes. `size` is the number of features, which is also that of partners.
    """

    def __init__(self, jastrow: Jastrow) -> None:
        self.size = 1 + len(jastrow.one_body)
        self._rows, self._columns = (1 + indices for indices in jastrow.pair_indices())
        self._off_diagonal = self._rows != self._columns

    def unfold(self, vectors: Array) -> Array:
        """Return the matrix for each vector of parameters, with each pair coefficient in both its places."""
        matrices = np.zeros((*vectors.shape[:-1], self.size, self.size), vectors.dtype)
        matrices[..., 0], pairs = vectors[..., : self.size], vectors[..., self.size :]
        matrices[..., self._rows, self._columns] = matrices[..., self._columns, self._rows] = pairs
        return matrices

    def _take(self, matrices: Array, rows: Array, columns: Array) -> Array:
        return matrices.reshape(*matrices.shape[:-2], -1).take(rows * self.size + columns, axis=-1)

    def pick(self, matrices: Array) -> Array:
        """Return the vector of parameters in each matrix. This is the inverse of `unfold`."""
        return np.concatenate([matrices[..., 0], self._take(matrices, self._rows, self._columns)], axis=-1)

    def fold(self, matrices: Array) -> Array:
        """Turn derivatives by a matrix into those by the parameters. This is the transpose of `unfold`."""
        vectors = self.pick(matrices)
        vectors[..., self.size :] += self._off_diagonal * self._take(matrices, self._columns, self._rows)
        return vectors

    def restricted(self, left: Array, right: Array) -> Array:
        """Return the matrix of the map `v -> fold(left @ unfold(v) @ right)`, for symmetric factors."""
        rows = np.concatenate([np.arange(self.size), self._rows])
        columns = np.pad(self._columns, (self.size, 0))
        mirrored = np.pad(self._off_diagonal, (self.size, 0))
        places = (rows, columns, np.ones_like(mirrored)), (columns, rows, mirrored)
        terms = (
            left[np.ix_(a, c)] * right[np.ix_(b, d)] * np.outer(first, second)
            for a, b, first in places
            for c, d, second in places
        )
        return sum(terms, np.zeros(()))


@kernel
def _evaluate(
    boundary: Boundary,
    tables: JastrowTables,
    all_positions: Array,
    scratch: Scratch,
    memory: JastrowTerms,
    results: Array,
) -> None:
    work, terms, out = as_lanes(scratch), as_lanes(memory), as_lanes(results)
    chi, gradients = terms.chi[0], terms.chi_gradients[0]
    for group in range(len(all_positions)):
        positions = as_lanes(all_positions)[group]
        for i in range(len(positions)):
            point = vector(positions, i)
            boundary.basis_derivatives(tables.basis, point, work, chi, gradients, terms.chi_laplacians[0])
            share, slope = two_body.parameter_derivatives(boundary, tables.two_body, positions, i)
            out[0, 0, group, i] = PAIR_SHARE * share
            for m in range(len(chi)):
                out[0, 1 + m, group, i] = chi[m]
            for axis in range(3):
                out[1 + axis, 0, group, i] = slope[axis]
                for m in range(len(chi)):
                    out[1 + axis, 1 + m, group, i] = gradients[m, axis]


class Features(NamedTuple):
    """`Features` holds those of every electron in some samples.

    The last three axes of each array are the group, the electron and the lane.
    """

    values: Array  # (feature, ...)
    slopes: Array  # (3, feature, ...)
    partners: Array  # (partner, ...)

    def log_derivatives(self, layout: ParameterMatrix) -> Array:
        """Return O = d ln Psi / dp for each free parameter p, as (sample, parameter)."""
        values, partners = self.values.transpose(1, 3, 0, 2), self.partners.transpose(1, 3, 2, 0)
        products = np.ascontiguousarray(values) @ np.ascontiguousarray(partners)
        products[..., 1:] *= PAIR_SHARE
        return layout.fold(products.reshape(-1, layout.size, layout.size))


def features_at(wavefunction: Wavefunction, positions: Array) -> Features:
    """Return the features at the grouped `positions` (electron, 3)."""
    out = wavefunction.empty(4, 1 + wavefunction.jastrow_functions, len(positions), wavefunction.electrons)
    work = wavefunction.basis_work().scratch, wavefunction.jastrow_terms()
    _evaluate(wavefunction.boundary, wavefunction.tables.jastrow, positions, *work, out)
    partners = out[0].sum(axis=2, keepdims=True) - out[0]
    partners[0] = 1
    return Features(out[0], out[1:], partners)
