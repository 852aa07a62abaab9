"""The determinants' share of the local energy and of its derivatives."""

import numpy as np

from aiida_vmclagrange.engines.vmc import gaussians
from aiida_vmclagrange.engines.vmc.ecp import Quadrature
from aiida_vmclagrange.engines.vmc.wavefunction import Wavefunction
from aiida_vmclagrange.model.record import Array


def invert(wavefunction: Wavefunction, values: Array) -> Array:
    """For orbital values (electron, orbital, walker), d ln D / d values: the transposed inverses."""
    inverse = np.zeros_like(values)
    for spin in wavefunction.spins:
        count = spin.stop - spin.start
        inverse[spin, :count] = np.linalg.inv(values[spin, :count].transpose(2, 0, 1)).transpose(2, 1, 0)
    return inverse


class DeterminantTerms:
    """`gradient` and `laplacian` are those of D, over D; `ratios` are D's at the quadrature points."""

    def __init__(self, wavefunction: Wavefunction, positions: Array, quadrature: Quadrature) -> None:
        self._wavefunction, self._positions, self._quadrature = wavefunction, positions, quadrature
        self._basis, coefficients = wavefunction.determinant.basis, wavefunction.electron_coefficients
        self._aos = gaussians.evaluate(self._basis, positions, 5)
        self._orbitals = coefficients[:, None] @ self._aos
        self.values = self._orbitals[:, 0]
        self.inverse = invert(wavefunction, self.values)
        derivatives = np.einsum("ickw,ikw->icw", self._orbitals[:, 1:], self.inverse)
        self.gradient, self.laplacian = derivatives[:, :3], derivatives[:, 3]
        self._ao_rows = coefficients.transpose(0, 2, 1) @ self.inverse  # d ln D / d AO values
        self._visit_rows = quadrature.gather(self._ao_rows)
        self._point_aos = gaussians.evaluate(self._basis, quadrature.points, 1)[:, 0]
        self.ratios = np.einsum("qmv,mv->qv", self._point_aos, self._visit_rows)

    def log_by_offsets(self) -> Array:
        return gaussians.offset_gradients(self._basis, self._aos, self._ao_rows)

    def log_by_coefficients(self) -> Array:
        """d ln D / dC as (walker, AO, the columns of `Orbitals.occupied` side by side)."""
        aos, inverse = self._aos[:, 0].transpose(2, 1, 0), self.inverse.transpose(2, 0, 1)
        aos, inverse = np.ascontiguousarray(aos), np.ascontiguousarray(inverse)
        if self._wavefunction.restricted:
            return aos @ inverse
        spins = self._wavefunction.spins
        return np.concatenate([aos[..., s] @ inverse[:, s, : s.stop - s.start] for s in spins], axis=2)

    def pull_back(self, bar_gradient: Array, bar_ratios: Array) -> tuple[Array, Array]:
        """Adjoints of the offsets of the electrons, and of the quadrature points, from the atoms.

        The energy is `tr(A^-1 K)`, with A the orbital values and K the Hamiltonian acting on them.
        """
        coefficients = self._wavefunction.electron_coefficients
        projected = self._quadrature.scatter(np.einsum("qv,qmv->mv", bar_ratios, self._point_aos))
        acted = coefficients @ projected - 0.5 * self._orbitals[:, 4]
        acted += np.einsum("icw,ickw->ikw", bar_gradient, self._orbitals[:, 1:4])
        bar_values = np.empty_like(acted)
        for spin in self._wavefunction.spins:
            mixed = np.einsum("ilw,jlw->ijw", self.inverse[spin], acted[spin])
            bar_values[spin] = -np.einsum("ijw,jkw->ikw", mixed, self.inverse[spin])
        seeds = np.empty_like(self._aos)
        np.matmul(coefficients.transpose(0, 2, 1), bar_values, out=seeds[:, 0])
        np.multiply(bar_gradient[:, :, None], self._ao_rows[:, None], out=seeds[:, 1:4])
        np.multiply(-0.5, self._ao_rows, out=seeds[:, 4])
        point_seeds = bar_ratios[:, None, None] * self._visit_rows
        return (
            gaussians.pull_back(self._basis, self._positions, seeds),
            gaussians.pull_back(self._basis, self._quadrature.points, point_seeds),
        )
