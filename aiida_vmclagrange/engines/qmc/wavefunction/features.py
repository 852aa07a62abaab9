"""What the derivatives of ln Psi by the Jastrow factor's free parameters are made of.

Electron i has a `value` for each feature: first its share of `d ln Psi / d ln F`, then each chi. Its
`partners` are 1, for the terms of one electron, and then the sum of each chi over the other electrons. So
a change of the parameters is a matrix D (feature, partner), which `ParameterMatrix` forms. It changes the
gradient of ln Psi by `slopes . D . partners`.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes
from aiida_vmclagrange.engines.qmc.wavefunction import two_body
from aiida_vmclagrange.engines.qmc.wavefunction.terms import JastrowTerms, jastrow_terms
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTables, Wavefunction
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array

# In ln Psi itself a pair of electrons counts once, and not for each of the two.
PAIR_SHARE = 0.5


class ParameterMatrix:
    """Between `Jastrow.free_vector()` and matrices (feature, partner). Leading axes are kept."""

    def __init__(self, jastrow: Jastrow) -> None:
        self.size = 1 + len(jastrow.one_body)
        self._rows, self._columns = (1 + indices for indices in jastrow.pair_indices())
        self._off_diagonal = self._rows != self._columns

    def unfold(self, vectors: Array) -> Array:
        matrices = np.zeros((*vectors.shape[:-1], self.size, self.size), vectors.dtype)
        matrices[..., 0], pairs = vectors[..., : self.size], vectors[..., self.size :]
        matrices[..., self._rows, self._columns] = matrices[..., self._columns, self._rows] = pairs
        return matrices

    def _take(self, matrices: Array, rows: Array, columns: Array) -> Array:
        return matrices.reshape(*matrices.shape[:-2], -1).take(rows * self.size + columns, axis=-1)

    def pick(self, matrices: Array) -> Array:
        """The inverse of `unfold`."""
        return np.concatenate([matrices[..., 0], self._take(matrices, self._rows, self._columns)], axis=-1)

    def fold(self, matrices: Array) -> Array:
        """The transpose of `unfold`, which turns a derivative by D into one by the parameters."""
        vectors = self.pick(matrices)
        vectors[..., self.size :] += self._off_diagonal * self._take(matrices, self._columns, self._rows)
        return vectors

    def restricted(self, left: Array, right: Array) -> Array:
        """The matrix of `v -> fold(left @ unfold(v) @ right)`, for symmetric factors."""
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
            share, slope = two_body.by_parameter(boundary, tables.two_body, positions, i)
            out[0, 0, group, i] = PAIR_SHARE * share
            for m in range(len(chi)):
                out[0, 1 + m, group, i] = chi[m]
            for axis in range(3):
                out[1 + axis, 0, group, i] = slope[axis]
                for m in range(len(chi)):
                    out[1 + axis, 1 + m, group, i] = gradients[m, axis]


class Features(NamedTuple):
    """The last three axes are group, electron and lane."""

    values: Array  # (feature, ...)
    slopes: Array  # (3, feature, ...)
    partners: Array  # (partner, ...)

    def log_derivatives(self, layout: ParameterMatrix) -> Array:
        """(sample, parameter)"""
        values, partners = self.values.transpose(1, 3, 0, 2), self.partners.transpose(1, 3, 2, 0)
        products = np.ascontiguousarray(values) @ np.ascontiguousarray(partners)
        products[..., 1:] *= PAIR_SHARE
        return layout.fold(products.reshape(-1, layout.size, layout.size))


def features_at(wavefunction: Wavefunction, positions: Array) -> Features:
    """At the grouped `positions` (electron, 3)."""
    tables = wavefunction.jastrow_tables
    out = wavefunction.empty(4, 1 + len(tables.one_body), len(positions), wavefunction.electrons)
    work = wavefunction.scratch(), jastrow_terms(wavefunction)
    _evaluate(wavefunction.boundary, tables, positions, *work, out)
    partners = out[0].sum(axis=2, keepdims=True) - out[0]
    partners[0] = 1
    return Features(out[0], out[1:], partners)
