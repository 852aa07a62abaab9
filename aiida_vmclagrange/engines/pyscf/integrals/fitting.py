"""This module holds the density fitting of the two-electron integrals, and their nuclear derivatives.

An `auxiliary` is the PySCF `Mole` of the fitting functions P and Q. The method is that of Dunlap, Connolly
and Sabin, J. Chem. Phys. 71, 3396 (1979), doi:10.1063/1.438728.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import df

from aiida_vmclagrange.model.record import Array

_NUMBERS_AT_ONCE = 20_000_000
# Eigenvectors of the Coulomb metric below this eigenvalue are dropped, as in PySCF.
_SMALLEST_EIGENVALUE = 1e-7


def with_fitted_integrals(mean_field: Any) -> Any:
    """Return a density-fitted version of `mean_field`, with its three-centre integrals built.

    Unless it is told to build them, PySCF computes them again for each Coulomb matrix.
    """
    fitted = mean_field.density_fit()
    fitted.with_df.build()
    return fitted


class Metric:
    """A `Metric` solves linear equations in the Coulomb metric `(P|Q)` of the fitting functions.

    It applies the inverse square root twice, since the explicit inverse would lose too many digits.
    """

    def __init__(self, auxiliary: Any) -> None:
        values, vectors = scipy.linalg.eigh(auxiliary.intor("int2c2e", hermi=1))
        kept = values > _SMALLEST_EIGENVALUE
        self._root = vectors[:, kept] / np.sqrt(values[kept])

    def solve(self, integrals: Array) -> Array:
        """Return the fit's coefficients `(P|Q)^-1 integrals`, where the first axis of `integrals` is Q."""
        return np.tensordot(self._root, np.tensordot(self._root.T, integrals, 1), 1)


def three_centre_slopes(mole: Any, auxiliary: Any) -> Iterator[tuple[int, slice, Array]]:
    """Yield the integrals `(grad m, n|P)` in blocks that fit into memory.

    Yields:
        The index of an atom, a slice of the fitting functions P on that atom, and the integrals with shape
        (3, P, n, m).
    """
    starts = auxiliary.ao_loc_nr()
    shells = max(1, _NUMBERS_AT_ONCE // (3 * mole.nao**2 * int(np.diff(starts).max())))
    for atom, (first, last, _, _) in enumerate(auxiliary.aoslice_by_atom()):
        for low in range(first, last, shells):
            high = min(low + shells, last)
            block = 0, mole.nbas, 0, mole.nbas, low, high
            slopes = df.incore.aux_e2(mole, auxiliary, "int3c2e_ip1", comp=3, shls_slice=block)
            yield atom, slice(starts[low], starts[high]), slopes.transpose(0, 3, 2, 1)


def atom_masks(mole: Any) -> Array:
    """Return an array (atom, function) that is 1 where the function sits on the atom, and 0 elsewhere."""
    counts = np.diff(mole.aoslice_by_atom()[:, 2:]).ravel()
    return np.repeat(np.eye(mole.natm), counts, axis=1)


def coulomb_derivatives(mole: Any, auxiliary: Any, density: Array) -> Array:
    """Return the fitted Coulomb matrix's derivatives by the nuclear coordinates, as (atom, 3, AO, AO).

    The total density matrix `density` (AO, AO) is held fixed, while its fit follows the atoms.
    """
    integrals, metric = df.incore.aux_e2(mole, auxiliary, aosym="s2ij"), Metric(auxiliary)
    lower = np.tril_indices(mole.nao)
    fit = metric.solve((2 * density - np.diag(np.diag(density)))[lower] @ integrals)
    ours, theirs = atom_masks(mole), atom_masks(auxiliary)
    # `misfits` is the change of the fit's equations, and `halves` is half the change of the matrix at a fixed
    # fit. Moving P is the same as moving both AOs the other way.
    metric_slopes = auxiliary.intor("int2c2e_ip1")
    misfits = theirs[:, None] * (metric_slopes @ fit) + np.einsum("aq,kqp->akp", theirs * fit, metric_slopes)
    halves = np.zeros((mole.natm, 3, mole.nao, mole.nao))
    for atom, block, slopes in three_centre_slopes(mole, auxiliary):
        halves[atom] += np.einsum("kpnm,p->kmn", slopes, fit[block])
        by_function = 2 * np.einsum("kpnm,nm->kpm", slopes, density)
        misfits[:, :, block] -= (by_function @ ours.T).transpose(2, 0, 1)
        misfits[atom, :, block] += by_function.sum(axis=2)
    halves -= ours[:, None, :, None] * halves.sum(axis=0)
    matrices = halves + halves.swapaxes(2, 3)
    fit_changes = metric.solve(misfits.transpose(2, 0, 1))
    matrices[..., lower[0], lower[1]] += np.tensordot(fit_changes, integrals, (0, 1))
    matrices[..., lower[1], lower[0]] = matrices[..., lower[0], lower[1]]
    return matrices
