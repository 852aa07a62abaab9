"""The local energy of a batch of walkers, and its derivatives in one backward pass."""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.vmc import ecp
from aiida_vmclagrange.engines.vmc.determinant import DeterminantTerms
from aiida_vmclagrange.engines.vmc.many_body import ManyBodyTerms
from aiida_vmclagrange.engines.vmc.two_body import TwoBodyTerms
from aiida_vmclagrange.engines.vmc.wavefunction import Wavefunction
from aiida_vmclagrange.model.record import Array


class Gradient(NamedTuple):
    """Partial derivatives by the electrons (electron, 3, walker) and the nuclei (atom, 3, walker)."""

    electrons: Array
    nuclei: Array


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...cw,...cw->...w", vectors, vectors))


class LocalEnergy:
    """Everything measured at `positions` (electron, 3, walker), with the ECP `grids` held fixed."""

    def __init__(self, wavefunction: Wavefunction, positions: Array, grids: Array) -> None:
        self._wavefunction = wavefunction
        self._offsets = positions[:, None] - wavefunction.nuclei[:, :, None]
        self._radii = _lengths(self._offsets)
        self._pair_offsets = positions[wavefunction.pairs[0]] - positions[wavefunction.pairs[1]]
        self._pair_radii = _lengths(self._pair_offsets)
        self._quadrature = quadrature = ecp.Quadrature(
            wavefunction.potentials, positions, self._offsets, self._radii, grids
        )
        self.determinant = determinant = DeterminantTerms(wavefunction, positions, quadrature)
        self._jastrow_gradient, self._jastrow_ratios = (
            np.zeros_like(positions),
            np.ones_like(determinant.ratios),
        )
        laplacian = determinant.laplacian
        if wavefunction.jastrow is not None:
            self._two = TwoBodyTerms(
                wavefunction, positions, self._pair_offsets, self._pair_radii, quadrature
            )
            self._many = ManyBodyTerms(wavefunction, positions, quadrature)
            self._jastrow_gradient = gradient = self._two.gradient + self._many.gradient
            self._jastrow_ratios = np.exp(self._two.changes + self._many.changes)
            laplacian = laplacian + self._two.laplacian + self._many.laplacian
            laplacian += (gradient * (gradient + 2 * determinant.gradient)).sum(axis=1)
        self._drift = determinant.gradient + self._jastrow_gradient
        self._ratios = determinant.ratios * self._jastrow_ratios
        self._projections = quadrature.weights * self._ratios
        attraction, self._attraction_slopes = self._attraction()
        self.energy = wavefunction.repulsion - 0.5 * laplacian.sum(axis=0) + attraction.sum(axis=(0, 1))
        self.energy += (1 / self._pair_radii).sum(axis=0)
        self.energy += quadrature.scatter_to_walkers(self._projections.sum(axis=0))

    def _attraction(self) -> tuple[Array, Array]:
        """The local potential of each nucleus at each electron, and its radial slope."""
        radii, charges = self._radii, self._wavefunction.charges
        atoms = np.broadcast_to(np.arange(len(charges))[:, None], radii.shape).flatten()
        core = ecp.radial(self._wavefunction.potentials.local, atoms, radii.ravel()).reshape(2, *radii.shape)
        coulomb = charges[:, None] / radii
        return core[0] - coulomb, core[1] + coulomb / radii

    def log_gradient(self) -> Gradient:
        """Of ln Psi."""
        offsets = self.determinant.log_by_offsets()
        if self._wavefunction.jastrow is not None:
            offsets = offsets + self._many.log_by_offsets()
        return Gradient(self._drift, -offsets.sum(axis=0))

    def log_by_parameters(self) -> Array:
        """d ln Psi / d `Jastrow.vector()`, (walker, parameter)."""
        assert self._wavefunction.jastrow is not None
        rest = self._many.log_by_parameters(self._wavefunction.jastrow, self._radii)
        return np.column_stack([self._two.log_by_parameter(), rest])

    def energy_gradient(self) -> Gradient:
        """Of the local energy. `bar_x` is its derivative by x."""
        wavefunction, quadrature = self._wavefunction, self._quadrature
        bar_offsets, bar_point_offsets = self.determinant.pull_back(
            -self._jastrow_gradient, quadrature.weights * self._jastrow_ratios
        )
        bar_offsets += (self._attraction_slopes / self._radii)[:, :, None] * self._offsets
        bar_electrons = wavefunction.onto_electrons(self._pair_offsets * (-1 / self._pair_radii**3)[:, None])
        bar_points = np.zeros_like(quadrature.points)
        if wavefunction.jastrow is not None:
            of_electrons, of_points = self._many.pull_back(-self._drift, self._projections)
            bar_offsets += of_electrons
            bar_point_offsets += of_points
            of_electrons, bar_points = self._two.pull_back(-self._drift, self._projections)
            bar_electrons += of_electrons
        bar_offsets += quadrature.scatter(bar_point_offsets.sum(axis=0))
        quadrature.pull_back(self._ratios, bar_points + bar_point_offsets.sum(axis=1), bar_offsets)
        nuclei = wavefunction.repulsion_gradient[:, :, None] - bar_offsets.sum(axis=0)
        return Gradient(bar_electrons + bar_offsets.sum(axis=1), nuclei)

    def warped_gradients(self) -> tuple[Array, Array]:
        """dE_L/dR and d ln Psi/dR, (atom, 3, walker), when each nucleus drags the electrons near it.

        The second includes half the logarithm of that map's Jacobian.
        """
        inverse_squares = 1 / self._radii**2
        shares = inverse_squares**2
        shares /= shares.sum(axis=1, keepdims=True)
        slopes = (-4 * shares * inverse_squares)[:, :, None] * self._offsets
        energy, log = self.energy_gradient(), self.log_gradient()
        dragged = np.stack([energy.electrons, log.electrons - 0.5 * slopes.sum(axis=1)])
        by_energy, by_log = np.einsum("iaw,kicw->kacw", shares, dragged)
        return energy.nuclei + by_energy, log.nuclei + by_log + 0.5 * slopes.sum(axis=0)
