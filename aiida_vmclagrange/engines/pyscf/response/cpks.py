"""This module sets up the coupled-perturbed Kohn-Sham (CPKS) equations of a molecule.

They are those of Pople, Krishnan, Schlegel and Binkley, Int. J. Quantum Chem. 16 (S13), 225 (1979),
doi:10.1002/qua.560160825.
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
    """`CpksEquations` are the SCF conditions of `mean_field`, linearised about the given `orbitals`.

    They read `A U = -r`. A is the orbital Hessian of `Expansion`, U is the rotation of occupied into virtual
    orbitals that keeps the SCF converged under a perturbation, and r comes from `perturbations`.

    Attributes:
        to_pyscf: The indices that put the AOs of `orbitals` into PySCF's order.
    """

    def __init__(self, orbitals: Orbitals, mean_field: Any) -> None:
        self._system = orbitals.system
        self.to_pyscf = np.argsort(ao_order(orbitals.system))
        occupied = [matrix[self.to_pyscf] for matrix in orbitals.occupied]
        space = RetainedSpace.of_orbitals(mean_field.get_ovlp(), np.hstack(occupied))
        super().__init__(mean_field, occupied, space)

    def _integral_derivatives(self, mole: Any) -> list[Array]:
        """Return the nuclear derivatives (atom, 3, AO, AO) of each spin's Fock matrix.

        The semilocal exchange-correlation potential is left out.
        """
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
        """Return the derivatives of each spin's Fock matrix at fixed AO coefficients.

        Each has the shape (perturbation, virtual, occupied).
        """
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
        """Return what each perturbation contributes to the CPKS equations and to the orbitals.

        The perturbations are the 3N nuclear displacements and then, in a crystal, the six strains.

        Returns:
            The right-hand sides r, with shape (perturbation, rotation). Then, for each spin, the part of the
            coefficients' derivative that needs no solve, with shape (perturbation, AO, occupied). That part
            keeps the orbitals orthonormal and inside the retained space.
        """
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
