"""This module drops the nearly dependent combinations from a basis, by canonical orthogonalisation."""

from typing import Any, Self

import numpy as np
import scipy.linalg

from aiida_vmclagrange.model.record import Array

# The energy jumps wherever an eigenvalue of the overlap matrix crosses this limit, so the limit is as low as
# the rounding of the integrals allows.
SMALLEST_EIGENVALUE = 1e-8
# This higher limit serves where rounding still spoils the orbitals. Recent releases of PySCF use it, and
# earlier ones drop nothing.
SAFE_EIGENVALUE = 1e-6
_SINGULAR = 1e-13
_NO_AMPLITUDE = 1e-9


class RetainedSpace:
    """A `RetainedSpace` is the span of the overlap matrix's eigenvectors with eigenvalues above `smallest`.

    Attributes:
        overlap: The overlap matrix (AO, AO).
        dropped: The number of eigenvectors that are left out.
        well_conditioned: Whether every eigenvalue is above `SAFE_EIGENVALUE`.
    """

    def __init__(self, overlap: Array, smallest: float = SMALLEST_EIGENVALUE) -> None:
        self.overlap = overlap
        self._values, self._vectors = scipy.linalg.eigh(overlap)
        self.dropped = int((self._values <= smallest).sum())
        self.well_conditioned = self._values[0] > SAFE_EIGENVALUE
        self._functions = self._vectors[:, self.dropped :] / np.sqrt(self._values[self.dropped :])

    @classmethod
    def of_orbitals(cls, overlap: Array, occupied: Array) -> Self:
        """Return the space in which an SCF found the orbitals `occupied` (AO, occupied).

        Stored orbitals do not say which limit their SCF used. This takes the highest limit that leaves them
        no amplitude outside the space.
        """
        for smallest in (SAFE_EIGENVALUE, SMALLEST_EIGENVALUE):
            space = cls(overlap, smallest)
            if space._amplitude_outside(occupied) < _NO_AMPLITUDE:
                return space
        return cls(overlap, 0.0)

    def _amplitude_outside(self, orbitals: Array) -> float:
        norms = np.sqrt(np.abs(self._values[: self.dropped]))
        return float(np.abs(orbitals.T @ self._vectors[:, : self.dropped] * norms).max(initial=0.0))

    def confine(self, mean_field: Any) -> None:
        """Make `mean_field` keep its orbitals in this space, whatever PySCF itself would drop."""
        if self.well_conditioned:
            return
        if self._values[0] < _SINGULAR:
            mean_field.init_guess = "1e"  # Some releases' default guess inverts the overlap matrix.
        functions = self._functions

        def diagonalize(fock: Array, *_: Any, **__: Any) -> tuple[Array, Array]:
            energies, vectors = scipy.linalg.eigh(functions.T @ fock @ functions)
            return energies, functions @ vectors

        mean_field._eigh, mean_field.check_linear_dependency = diagonalize, lambda *_, **__: functions

    def complement(self, occupied: Array) -> Array:
        """Return a basis (AO, virtual) of the part of the space that is orthogonal to `occupied`.

        The basis need not be orthonormal.
        """
        if self.well_conditioned:
            return _null_space(occupied.T @ self.overlap)
        return self._functions @ _null_space(occupied.T @ self.overlap @ self._functions)

    def rotation_rates(self, overlap_changes: Array) -> tuple[Array, Array]:
        """Return how the space rotates when the overlap matrix changes, by first-order perturbation theory.

        Args:
            overlap_changes: The derivatives of the overlap matrix, with shape (perturbation, AO, AO).

        Returns:
            The dropped eigenvectors `dropped` (AO, function), and `rates` (perturbation, function, AO).
            Coefficients C stay in the space if they change by `dropped @ rates @ C`.
        """
        dropped, kept = np.split(self._vectors, [self.dropped], axis=1)
        gaps = self._values[self.dropped :] - self._values[: self.dropped, None]
        return dropped, (dropped.T @ overlap_changes @ kept / gaps) @ kept.T


def _null_space(matrix: Array) -> Array:
    return scipy.linalg.null_space(matrix) if matrix.size else np.eye(matrix.shape[1])
