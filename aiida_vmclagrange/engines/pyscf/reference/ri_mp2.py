"""This module computes closed-shell MP2 with fitted integrals (RI-MP2), and its analytic forces.

PySCF has MP2 forces only with exact integrals. The method is that of Weigend and Haeser, Theor. Chem. Acc.
97, 331 (1997), doi:10.1007/s002140050269. The fitting functions, which serve the SCF too, are those of
Stoychev, Auer and Neese, J. Chem. Theory Comput. 13, 554 (2017), doi:10.1021/acs.jctc.6b01041.

In the formulas, P and Q are fitting functions, m and n are AOs, i, j and k are occupied orbitals, and a, b
and c are virtual ones.
"""

from typing import Any, NamedTuple

import numpy as np
from pyscf import df, lib, scf

from aiida_vmclagrange.engines.pyscf.integrals.derivatives import overlap_derivatives
from aiida_vmclagrange.engines.pyscf.integrals.fitting import Metric, atom_masks, three_centre_slopes
from aiida_vmclagrange.engines.pyscf.rotations.krylov import solve_symmetric
from aiida_vmclagrange.errors import ScfNotConverged
from aiida_vmclagrange.model.record import Array

_TOLERANCE = 1e-6
_MAX_ITERATIONS = 100


class _Integrals:
    """This class holds the three-centre integrals `(P|mn)` as `values`, and the metric `(P|Q)`."""

    def __init__(self, mole: Any) -> None:
        self.auxiliary = df.make_auxmol(mole, df.autoaux(mole))
        self.values = lib.unpack_tril(df.incore.aux_e2(mole, self.auxiliary, aosym="s2ij").T)
        self.metric = Metric(self.auxiliary)

    def fit(self, density: Array) -> Array:
        """Return the coefficients (P,) that fit the density matrix `density` (AO, AO)."""
        return self.metric.solve(np.tensordot(self.values, density))

    def half_transformed(self, orbitals: Array) -> tuple[Array, Array]:
        """Return `(P|mk)` for the columns k of `orbitals`, and its product with the inverse metric."""
        half = (self.values.reshape(-1, len(orbitals)) @ orbitals).reshape(-1, *orbitals.shape)
        return half, self.metric.solve(half)

    def contracted(self, factors: Array) -> Array:
        """Return the sum over P and n of `(P|mn) factors[P, n, k]`, with shape (m, k)."""
        return np.tensordot(factors, self.values, ((0, 1), (0, 1))).T

    def get_veff(self, _: Any, dm: Array, *__: Any, **___: Any) -> Array:
        """Return the two-electron part `J - K/2` of the Fock matrix, in place of PySCF's `get_veff`."""
        weights, vectors = np.linalg.eigh(dm)
        half, fitted = self.half_transformed(vectors[:, weights > 1e-10] * np.sqrt(weights[weights > 1e-10]))
        return np.tensordot(self.fit(dm), self.values, 1) - np.tensordot(half, fitted, ((0, 2), (0, 2))) / 2


class _Amplitudes(NamedTuple):
    """This tuple holds what the forces need of the MP2 amplitudes.

    Attributes:
        energy: The correlation energy, in hartree.
        by_occupied: Its derivative (i, j) by the Fock matrix, which is a block of the MP2 density matrix.
        by_virtual: Its derivative (a, b) by the Fock matrix, which is another such block.
        by_integrals: A quarter of its derivative (P, a, i) by `(P|ai)`.
    """

    energy: float
    by_occupied: Array
    by_virtual: Array
    by_integrals: Array


def _amplitudes(integrals: Array, fitted: Array, gaps: Array) -> _Amplitudes:
    """Contract the MP2 amplitudes one occupied orbital at a time, so that they are never all stored.

    Args:
        integrals: `(P|ai)` for the correlated orbitals i.
        fitted: Their product with the inverse metric.
        gaps: The differences of orbital energies, with shape (a, i).
    """
    virtuals, actives = gaps.shape
    energy, by_occupied, by_virtual = 0.0, np.zeros((actives, actives)), np.zeros((virtuals, virtuals))
    by_integrals = np.zeros_like(integrals)
    for i in range(actives):
        exchange = np.tensordot(integrals[:, :, i], fitted, (0, 0))
        amplitudes = -exchange / (gaps[:, i, None, None] + gaps)
        adapted = 2 * amplitudes - amplitudes.swapaxes(0, 1)
        energy += np.vdot(adapted, exchange)
        by_occupied -= 2 * np.tensordot(adapted, amplitudes, ((0, 1), (0, 1)))
        by_virtual += 2 * np.tensordot(adapted, amplitudes, ((1, 2), (1, 2)))
        by_integrals[:, :, i] = np.tensordot(fitted, adapted, ((1, 2), (1, 2)))
    return _Amplitudes(float(energy), by_occupied, by_virtual, by_integrals)


class RiMp2:
    """An `RiMp2` runs density-fitted Hartree-Fock and MP2 for the closed-shell molecule `mole`.

    The lowest `frozen` orbitals are not correlated.

    Attributes:
        energy: The total energy, in hartree.
    """

    def __init__(self, mole: Any, frozen: int) -> None:
        self._mole, self._integrals = mole, _Integrals(mole)
        self._mean_field = mean_field = scf.hf.RHF(mole)
        mean_field.get_veff = self._integrals.get_veff
        mean_field.run(conv_tol=1e-9, conv_tol_grad=_TOLERANCE, max_cycle=_MAX_ITERATIONS, chkfile=None)
        if not mean_field.converged:
            raise ScfNotConverged(f"Hartree-Fock for RI-MP2 needs more than {_MAX_ITERATIONS} iterations")
        self._filled, self._frozen = mole.nelectron // 2, frozen
        self._occupied, self._virtual = np.split(mean_field.mo_coeff, [self._filled], axis=1)
        self._gaps = mean_field.mo_energy[self._filled :, None] - mean_field.mo_energy[: self._filled]
        self._half, self._fitted = self._integrals.half_transformed(self._occupied)
        integrals, fitted = (self._virtual.T @ part[..., frozen:] for part in (self._half, self._fitted))
        self._pairs = _amplitudes(integrals, fitted, self._gaps[:, frozen:])
        self.energy = float(mean_field.e_tot + self._pairs.energy)

    def _induced(self, density: Array) -> Array:
        """Return the occupied columns of `J - K/2` for a density matrix, both in the orbital basis."""
        orbitals = self._mean_field.mo_coeff
        over_aos = orbitals @ density @ orbitals.T
        coulomb = np.tensordot(self._integrals.fit(over_aos), self._half, 1)
        return orbitals.T @ (coulomb - self._integrals.contracted(over_aos @ self._fitted) / 2)

    def _with_block(self, density: Array, block: Array) -> Array:
        """Return a copy of `density` whose virtual-occupied block is `block`, with its transpose opposite."""
        whole, filled = density.copy(), self._filled
        whole[filled:, :filled] = block.reshape(self._gaps.shape)
        whole[:filled, filled:] = whole[filled:, :filled].T
        return whole

    def _relaxed_densities(self, by_integrals: Array) -> tuple[Array, Array]:
        """Solve MP2's Z-vector equations, and return two matrices in the AO basis.

        The first is MP2's relaxed change of the density matrix. The second is the energy's derivative by the
        orbitals, which the Z-vector makes symmetric: twice the energy-weighted density matrix.
        """
        orbitals, energies = self._mean_field.mo_coeff, self._mean_field.mo_energy
        core, active, filled = slice(self._frozen), slice(self._frozen, self._filled), self._filled
        lagrangian, density = np.zeros((2, len(energies), len(energies)))
        lagrangian[:, active] = orbitals.T @ self._integrals.contracted(by_integrals)
        on_virtuals = np.tensordot(self._half[..., active], self._pairs.by_integrals, ((0, 2), (0, 2)))
        lagrangian[:, filled:] = 4 * orbitals.T @ on_virtuals
        density[active, active], density[filled:, filled:] = self._pairs.by_occupied, self._pairs.by_virtual
        density[core, active] = lagrangian[core, active] / (2 * (energies[active] - energies[core, None]))
        density[active, core] = density[core, active].T
        source = (lagrangian.T - lagrangian)[filled:, :filled] / 2 - 2 * self._induced(density)[filled:]

        def apply(vectors: Array) -> Array:
            induced = [self._induced(self._with_block(0 * density, row))[filled:].ravel() for row in vectors]
            return self._gaps.ravel() * vectors + 2 * np.array(induced)

        z_vector = solve_symmetric(
            apply, self._gaps.ravel(), source.reshape(1, -1), _TOLERANCE, _MAX_ITERATIONS
        )
        density = self._with_block(density, z_vector)
        lagrangian += 2 * energies[:, None] * density + np.diag(2 * energies * self._mean_field.mo_occ)
        lagrangian[:, :filled] += 4 * self._induced(density)
        return orbitals @ density @ orbitals.T, orbitals @ lagrangian @ orbitals.T

    def _two_electron_gradient(self, by_integrals: Array, hf: Array, partner: Array) -> Array:
        """Return the part (atom, 3) of the gradient that comes from the two-electron integrals.

        It has the term of the amplitudes, and the interaction of the Hartree-Fock density matrix `hf` with
        the density matrix `partner`.
        """
        mole, auxiliary = self._mole, self._integrals.auxiliary
        by_half = -2 * partner @ self._fitted
        by_half[..., self._frozen :] += by_integrals
        hf_fit, partner_fit = self._integrals.fit(hf), self._integrals.fit(partner)
        by_metric = np.tensordot(by_half, self._fitted, ((1, 2), (1, 2))) / 2 + np.outer(partner_fit, hf_fit)
        metric = np.einsum("kpq,pq->pk", auxiliary.intor("int2c2e_ip1"), by_metric + by_metric.T)
        gradient = atom_masks(auxiliary) @ metric
        for atom, block, slopes in three_centre_slopes(mole, auxiliary):
            weights = by_half[block] @ self._occupied.T
            weights += np.multiply.outer(hf_fit[block], partner) + np.multiply.outer(partner_fit[block], hf)
            by_function = np.einsum("kpnm,pnm->mk", slopes, weights + weights.swapaxes(1, 2))
            gradient -= atom_masks(mole) @ by_function
            gradient[atom] += by_function.sum(axis=0)
        return gradient

    def forces(self) -> Array:
        """Return the forces (atom, 3), in hartree/bohr."""
        by_integrals = 4 * self._virtual @ self._pairs.by_integrals
        (change, lagrangian), hf = self._relaxed_densities(by_integrals), self._mean_field.make_rdm1()
        gradients = scf.hf.RHF(self._mole).nuc_grad_method()
        one_electron = gradients.hcore_generator(self._mole)
        return -(
            gradients.grad_nuc()
            + [np.tensordot(one_electron(atom), hf + change) for atom in range(self._mole.natm)]
            - np.tensordot(overlap_derivatives(self._mole), lagrangian).reshape(-1, 3) / 2
            + self._two_electron_gradient(by_integrals, hf, change + hf / 2)
        )
