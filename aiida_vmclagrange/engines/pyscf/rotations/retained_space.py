"""The part of a nearly dependent basis in which the orbitals may lie."""

from typing import Any, Self

import numpy as np
import scipy.linalg

from aiida_vmclagrange.model.record import Array

# Each dropped function makes the energy step where its eigenvalue crosses the limit, so the limit is
# as low as the rounding of the integrals allows.
SMALLEST_EIGENVALUE = 1e-8
# For orbitals that rounding spoils even so. Recent releases of PySCF have this limit, and earlier ones none.
SAFE_EIGENVALUE = 1e-6
_SINGULAR = 1e-13
_NO_AMPLITUDE = 1e-9


class RetainedSpace:
    """The span of the overlap matrix's eigenvectors, without the first `dropped`."""

    def __init__(self, overlap: Array, smallest: float = SMALLEST_EIGENVALUE) -> None:
        self.overlap = overlap
        self._values, self._vectors = scipy.linalg.eigh(overlap)
        self.dropped = int((self._values <= smallest).sum())
        self.well_conditioned = self._values[0] > SAFE_EIGENVALUE
        self._functions = self._vectors[:, self.dropped :] / np.sqrt(self._values[self.dropped :])

    @classmethod
    def of_orbitals(cls, overlap: Array, occupied: Array) -> Self:
        """The space in which an SCF of any release has found these orbitals."""
        for smallest in (SAFE_EIGENVALUE, SMALLEST_EIGENVALUE):
            space = cls(overlap, smallest)
            if space._amplitude_outside(occupied) < _NO_AMPLITUDE:
                return space
        return cls(overlap, 0.0)

    def _amplitude_outside(self, orbitals: Array) -> float:
        norms = np.sqrt(np.abs(self._values[: self.dropped]))
        return float(np.abs(orbitals.T @ self._vectors[:, : self.dropped] * norms).max(initial=0.0))

    def confine(self, mean_field: Any) -> None:
        """Make PySCF's `field` work in this space, whatever its release would drop."""
        if self.well_conditioned:
            return
        if self._values[0] < _SINGULAR:
            mean_field.init_guess = "1e"  # in some releases the default guess inverts the overlap matrix
        functions = self._functions

        def diagonalize(fock: Array, *_: Any, **__: Any) -> tuple[Array, Array]:
            energies, vectors = scipy.linalg.eigh(functions.T @ fock @ functions)
            return energies, functions @ vectors

        mean_field._eigh, mean_field.check_linear_dependency = diagonalize, lambda *_, **__: functions

    def complement(self, occupied: Array) -> Array:
        """Functions that span the rest of the space. They need not be orthonormal."""
        if self.well_conditioned:
            return _null_space(occupied.T @ self.overlap)
        return self._functions @ _null_space(occupied.T @ self.overlap @ self._functions)

    def rotation_rates(self, overlap_changes: Array) -> tuple[Array, Array]:
        """The space turns as the overlap changes, and takes coefficients C along by `dropped @ rates @ C`.

        Returns `dropped` (AO, function) and `rates` (change, function, AO), by perturbation theory.
        """
        dropped, kept = np.split(self._vectors, [self.dropped], axis=1)
        gaps = self._values[self.dropped :] - self._values[: self.dropped, None]
        return dropped, (dropped.T @ overlap_changes @ kept / gaps) @ kept.T


def _null_space(matrix: Array) -> Array:
    return scipy.linalg.null_space(matrix) if matrix.size else np.eye(matrix.shape[1])
