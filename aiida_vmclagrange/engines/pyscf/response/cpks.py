"""The coupled-perturbed Kohn-Sham (CPKS) equations of a molecule, and what drives them.

Pople, Krishnan, Schlegel and Binkley, Int. J. Quantum Chem. 16 (S13), 225 (1979), doi:10.1002/qua.560160825.
"""

from typing import Any, cast

import numpy as np
from pyscf import dft, hessian, scf  # noqa: F401  (adds Hessian to the mean-field classes)

from aiida_vmclagrange.engines.pyscf.integrals.derivatives import overlap_derivatives
from aiida_vmclagrange.engines.pyscf.integrals.ecp import ecp_derivatives, suits_quadrature, without_ecps
from aiida_vmclagrange.engines.pyscf.integrals.fitting import coulomb_derivatives
from aiida_vmclagrange.engines.pyscf.rotations.expansion import Expansion
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import RetainedSpace
from aiida_vmclagrange.engines.pyscf.rotations.xc_kernel import XcKernel
from aiida_vmclagrange.model.integrals import ao_order
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array


class CpksEquations(Expansion):
    """The SCF conditions of a field, linearised about given orbitals."""

    def __init__(self, orbitals: Orbitals, mean_field: Any) -> None:
        self._system = orbitals.system
        self.to_pyscf = np.argsort(ao_order(orbitals.system))
        occupied = [matrix[self.to_pyscf] for matrix in orbitals.occupied]
        space = RetainedSpace.of_orbitals(mean_field.get_ovlp(), np.hstack(occupied))
        super().__init__(mean_field, occupied, space)

    def _integral_derivatives(self, mole: Any) -> list[Array]:
        """Each spin's Fock matrix without the functional's local part: (atom, 3, AO, AO)."""
        mean_field, is_fitted = self.mean_field, hasattr(self.mean_field, "with_df")
        exchange = mean_field._numint.hybrid_coeff(mean_field.xc) if self.is_dft else 1.0
        if exchange or not is_fitted:
            bare = (dft.rks.RKS if self.restricted else dft.uks.UKS)(mole, xc=f"{exchange}*HF")
            bare.grids.level = 0
            bare = bare.density_fit() if is_fitted else bare
            return self.by_spin(bare.Hessian().make_h1(mean_field.mo_coeff, mean_field.mo_occ))
        density = self.occupation * np.sum([spin.occupied @ spin.occupied.T for spin in self.spins], axis=0)
        one_electron = scf.hf.RHF(mole).nuc_grad_method().hcore_generator(mole)
        matrices = coulomb_derivatives(mole, mean_field.with_df.auxmol, density)
        return [matrices + [one_electron(atom) for atom in range(mole.natm)]] * len(self.spins)

    def _fock_derivatives(self) -> list[Array]:
        """Each spin's mixed block, by the 3N displacements at fixed AO coefficients."""
        mole = self.mean_field.mol
        if suits_quadrature(self._system):
            ecps = ecp_derivatives(self._system, mole)
            focks = [ecps + rest for rest in self._integral_derivatives(without_ecps(mole))]
        else:
            focks = self._integral_derivatives(mole)
        acted = [
            f.reshape(-1, mole.nao, mole.nao) @ s.occupied for f, s in zip(focks, self.spins, strict=True)
        ]
        if self.is_dft:
            semilocal = cast(XcKernel, self._xc_kernel).nuclear_derivatives()
            acted = [ours + theirs for ours, theirs in zip(acted, semilocal, strict=True)]
        return [spin.virtual.T @ part for spin, part in zip(self.spins, acted, strict=True)]

    def _overlap_derivatives(self) -> Array:
        return overlap_derivatives(self.mean_field.mol)

    def perturbations(self) -> tuple[Array, list[Array]]:
        """For the 3N displacements: g, and the change that keeps C orthonormal and in the retained space."""
        focks, overlap = self._fock_derivatives(), self._overlap_derivatives()
        changes = [-0.5 * s.occupied @ (s.occupied.T @ overlap @ s.occupied) for s in self.spins]
        direct = [
            matrices - spin.virtual_occupied(overlap) * spin.occupied_energies
            for spin, matrices in zip(self.spins, focks, strict=True)
        ]
        if self.space.dropped:
            dropped, rates = self.space.rotation_rates(overlap)
            for spin, change, right_hand_side in zip(self.spins, changes, direct, strict=True):
                carried, coupling = rates @ spin.occupied, dropped.T @ spin.fock
                change += dropped @ carried
                right_hand_side += (coupling @ spin.virtual).T @ carried
                right_hand_side += (rates @ spin.virtual).swapaxes(1, 2) @ (coupling @ spin.occupied)
        return self.flatten(direct) + self._induced(changes), changes
