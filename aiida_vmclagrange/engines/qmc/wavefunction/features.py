"""This module gives the derivatives O of ln Psi by the Jastrow factor's free parameters, in factorised form.

The first parameters each multiply one *feature*: the shared ones those of `shared_features.py`, and the
atomic one-body coefficients the functions chi. The others form the symmetric matrix `pair`, which couples an
electron's chi to its *partners*, the sums of each chi over the other electrons. The *slopes* are the
features' gradients by one electron.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.shared_features import SharedFeatures
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array

# In ln Psi itself a pair of electrons counts once, and not for each of the two.
PAIR_SHARE = 0.5


class ParameterMatrix:
    """A `ParameterMatrix` converts between `Jastrow.free_vector()` and the features' factors and `pair`.

    All its methods keep any leading axes.

    Attributes:
        shared: The number of shared features, which come first.
        functions: The number of atomic features, which is also that of partners.
        features: The number of all features.
        is_full: Whether every element of `pair` is free.
    """

    def __init__(self, jastrow: Jastrow) -> None:
        self.shared, self.functions = len(jastrow.shared_vector()), len(jastrow.one_body)
        self.features, self.is_full = self.shared + self.functions, jastrow.four_body
        self._rows, self._columns = jastrow.pair_indices()
        self._off_diagonal = self._rows != self._columns

    def unfold(self, vectors: Array) -> tuple[Array, Array]:
        """Return the features' factors and the symmetric matrix `pair`."""
        matrices = np.zeros((*vectors.shape[:-1], self.functions, self.functions), vectors.dtype)
        pairs = vectors[..., self.features :]
        matrices[..., self._rows, self._columns] = matrices[..., self._columns, self._rows] = pairs
        return vectors[..., : self.features], matrices

    def _take(self, matrices: Array, rows: Array, columns: Array) -> Array:
        flat = matrices.reshape(*matrices.shape[:-2], self.functions**2)
        return flat.take(rows * self.functions + columns, axis=-1)

    def pick(self, factors: Array, matrices: Array) -> Array:
        """Return the vectors of parameters. This is the inverse of `unfold`."""
        return np.concatenate([factors, self._take(matrices, self._rows, self._columns)], axis=-1)

    def fold(self, factors: Array, matrices: Array) -> Array:
        """Turn derivatives by factors and matrices into those by the parameters. This transposes `unfold`."""
        vectors = self.pick(factors, matrices)
        vectors[..., self.features :] += self._off_diagonal * self._take(matrices, self._columns, self._rows)
        return vectors

    def restricted(self, left: Array, right: Array) -> Array:
        """Return the matrix of the map `pair -> left @ pair @ right` on the free elements, folded."""
        everywhere = np.ones_like(self._off_diagonal)
        places = (self._rows, self._columns, everywhere), (self._columns, self._rows, self._off_diagonal)
        terms = (
            left[np.ix_(a, c)] * right[np.ix_(b, d)] * np.outer(first, second)
            for a, b, first in places
            for c, d, second in places
        )
        return sum(terms, np.zeros(()))

    def log_derivatives(self, shared: Array, chi: Array) -> Array:
        """Return O (sample, parameter), given its grouped `shared` part and `chi` (electron, function)."""
        chi = np.ascontiguousarray(by_walker(chi[:, :, : self.functions]))
        totals = chi.sum(axis=1, keepdims=True)
        products = chi.swapaxes(1, 2) @ (PAIR_SHARE * (totals - chi))
        return self.fold(np.hstack([by_walker(shared), totals[:, 0]]), products)


@kernel
def _functions(
    boundary: Boundary,
    basis: Basis,
    all_positions: Array,
    scratch: Scratch,
    spare: Array,
    chi: Array,
    slopes: Array,
) -> None:
    for group in range(len(all_positions)):
        positions, out, gradients = (
            as_lanes(all_positions)[group],
            as_lanes(chi)[group],
            as_lanes(slopes)[group],
        )
        for i in range(len(positions)):
            point = vector(positions, i)
            boundary.basis_derivatives(basis, point, as_lanes(scratch), out[i], gradients[i], as_lanes(spare))


class Features(NamedTuple):
    """`Features` holds O and its gradients on some samples. A last axis `...` is (group, electron, lane).

    Attributes:
        logs: O itself, as (sample, parameter).
        slopes: The features' gradients by each electron, (3, feature, ...).
        partners: The partners of each electron, (partner, ...).
        nuclear: The shared features' gradients by the nuclei, grouped (feature, atom, 3).
    """

    logs: Array
    slopes: Array
    partners: Array
    nuclear: Array

    def factors(self, change: Array, matrix: Array) -> Array:
        """Return what multiplies each slope (feature, ...) for a change of the parameters, given unfolded."""
        factors = np.empty(self.slopes.shape[1:], self.slopes.dtype)
        factors[...] = change[:, None, None, None]
        factors[len(change) - len(matrix) :] += np.tensordot(matrix, self.partners, 1)
        return factors


class FeatureEvaluator:
    """A `FeatureEvaluator` evaluates O for one wavefunction, at grouped positions (electron, 3).

    Attributes:
        layout: The arrangement of the parameters.
        shared: The evaluator of the shared features.
    """

    def __init__(self, wavefunction: Wavefunction) -> None:
        assert wavefunction.jastrow is not None
        self._wavefunction, self._scratch = wavefunction, wavefunction.basis_work().scratch
        self.layout, self.shared = ParameterMatrix(wavefunction.jastrow), SharedFeatures(wavefunction)

    def _functions(self, positions: Array) -> tuple[Array, Array]:
        wavefunction, shape = self._wavefunction, (*positions.shape[:2], self._wavefunction.jastrow_functions)
        spare, chi, gradients = (wavefunction.empty(*own) for own in (shape[2:], shape, (*shape, 3)))
        tables = wavefunction.boundary, wavefunction.tables.jastrow.basis
        _functions(*tables, positions, self._scratch, spare, chi, gradients)
        return chi, gradients

    def logs(self, positions: Array, chi: Array | None = None) -> Array:
        """Return O as (sample, parameter). `chi` is that of `LocalValues`, if it is known."""
        chi = self._functions(positions)[0] if chi is None else chi
        return self.layout.log_derivatives(self.shared(positions, chi)[0], chi)

    def __call__(self, positions: Array) -> Features:
        """Return O and its gradients."""
        (chi, gradients), layout = self._functions(positions), self.layout
        values, by_electrons, by_nuclei = self.shared(positions, chi, gradients)
        slopes = self._wavefunction.empty(3, layout.features, *positions.shape[:2])
        slopes[:, : layout.shared] = by_electrons.transpose(3, 1, 0, 2, 4)
        slopes[:, layout.shared :] = gradients[:, :, : layout.functions].transpose(3, 2, 0, 1, 4)
        atomic = np.ascontiguousarray(np.moveaxis(chi[:, :, : layout.functions], 2, 0))
        partners = atomic.sum(axis=2, keepdims=True) - atomic
        return Features(layout.log_derivatives(values, chi), slopes, partners, by_nuclei)
