"""Closed-shell MP2 with fitted integrals, and its forces, which PySCF has only with exact ones.

Weigend and Haeser, Theor. Chem. Acc. 97, 331 (1997), doi:10.1007/s002140050269. The fitting functions, for
the SCF too, are those of Stoychev, Auer and Neese, J. Chem. Theory Comput. 13, 554 (2017),
doi:10.1021/acs.jctc.6b01041. Indices: P fits; m and n are AOs; i, j and k occupied; a, b and c virtual.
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
    """`(P|mn)` and `(P|Q)`."""

    def __init__(self, mole: Any) -> None:
        self.auxiliary = df.make_auxmol(mole, df.autoaux(mole))
        self.values = lib.unpack_tril(df.incore.aux_e2(mole, self.auxiliary, aosym="s2ij").T)
        self.metric = Metric(self.auxiliary)

    def fit(self, density: Array) -> Array:
        return self.metric.solve(np.tensordot(self.values, density))

    def half_transformed(self, orbitals: Array) -> tuple[Array, Array]:
        """`(P|mk)`, and its fit."""
        half = (self.values.reshape(-1, len(orbitals)) @ orbitals).reshape(-1, *orbitals.shape)
        return half, self.metric.solve(half)

    def contracted(self, factors: Array) -> Array:
        """The sum over P and n of `(P|mn) factors[P, n, k]`."""
        return np.tensordot(factors, self.values, ((0, 1), (0, 1))).T

    def get_veff(self, _: Any, dm: Array, *__: Any, **___: Any) -> Array:
        """PySCF's `get_veff`."""
        weights, vectors = np.linalg.eigh(dm)
        half, fitted = self.half_transformed(vectors[:, weights > 1e-10] * np.sqrt(weights[weights > 1e-10]))
        return np.tensordot(self.fit(dm), self.values, 1) - np.tensordot(half, fitted, ((0, 2), (0, 2))) / 2


class _Amplitudes(NamedTuple):
    """The correlation energy, its derivatives by the Fock matrix, and a quarter of that by `(P|ai)`."""

    energy: float
    by_occupied: Array
    by_virtual: Array
    by_integrals: Array


def _amplitudes(integrals: Array, fitted: Array, gaps: Array) -> _Amplitudes:
    """From `(P|ai)`, its fit and the orbital energies' differences, one occupied orbital at a time."""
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
    """The first `frozen` orbitals are not correlated."""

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
        """The two-electron field of a density over the orbitals, in its occupied columns."""
        orbitals = self._mean_field.mo_coeff
        over_aos = orbitals @ density @ orbitals.T
        coulomb = np.tensordot(self._integrals.fit(over_aos), self._half, 1)
        return orbitals.T @ (coulomb - self._integrals.contracted(over_aos @ self._fitted) / 2)

    def _with_block(self, density: Array, block: Array) -> Array:
        whole, filled = density.copy(), self._filled
        whole[filled:, :filled] = block.reshape(self._gaps.shape)
        whole[:filled, filled:] = whole[filled:, :filled].T
        return whole

    def _relaxed_densities(self, by_integrals: Array) -> tuple[Array, Array]:
        """The change of the density, and the derivative by the orbitals that its Z-vector makes symmetric."""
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
        """Of the amplitudes' term, and of the field of the SCF's `own` density acting on its `partner`."""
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
