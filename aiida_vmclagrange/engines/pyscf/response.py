"""The Z-vector response: `-sum(B dC/dR)` for many B at once.

With U the occupied-virtual rotation that keeps the SCF converged, `A U = -g` for each nuclear
displacement, and the correction holds `B . U = -(A^-1 B) . g`. A is symmetric, so it is inverted on
whichever side has fewer vectors: the Z-vectors of the B, or the 3N displacements.

A is the matrix of the coupled-perturbed Kohn-Sham (CPKS) equations: Pople, Krishnan, Schlegel and Binkley,
Int. J. Quantum Chem. 16 (S13), 225 (1979), doi:10.1002/qua.560160825. The Z-vector: Handy and Schaefer,
J. Chem. Phys. 81, 5031 (1984), doi:10.1063/1.447489. For VMC: Nakano, Battaglia and Hutter, "Fast Evaluation
of Unbiased Atomic Forces in ab initio Variational Monte Carlo via the Lagrangian Technique".
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from pyscf import dft, hessian, scf  # noqa: F401  (adds Hessian to the mean-field classes)

from aiida_vmclagrange.engines.pyscf.core_quadrature import core_derivatives, suits_quadrature, without_cores
from aiida_vmclagrange.engines.pyscf.expansion import Expansion
from aiida_vmclagrange.engines.pyscf.fitting import coulomb_derivatives
from aiida_vmclagrange.engines.pyscf.retained_space import RetainedSpace, overlap_derivatives
from aiida_vmclagrange.engines.pyscf.scf import fitted_field, mean_field
from aiida_vmclagrange.engines.pyscf.subspace import solve_symmetric
from aiida_vmclagrange.errors import OutputInconsistent, ScfNotConverged
from aiida_vmclagrange.model.integrals import ao_order
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.settings import ResponseSettings, ScfSettings

# Fitting and the grid leave up to 1e-4, and another functional ten times this.
_STATIONARY_TOLERANCE = 5e-4
_NET_FORCE_TOLERANCE = 2e-2
_COARSE_GRID_LEVEL = 1
# A first-order change needs no grid as fine as the orbitals do: this moves a correction by 1e-6.
_LEVELS_BELOW_SCF, _LOWEST_TIGHT_LEVEL = 2, 3


class _CpksEquations(Expansion):
    """The SCF conditions of a field, linearised about given orbitals."""

    def __init__(self, orbitals: Orbitals, field: Any) -> None:
        self._system = orbitals.system
        self.to_pyscf = np.argsort(ao_order(orbitals.system))
        occupied = [matrix[self.to_pyscf] for matrix in orbitals.occupied]
        super().__init__(field, occupied, RetainedSpace.of_orbitals(field.get_ovlp(), np.hstack(occupied)))

    def _integral_derivatives(self, mole: Any) -> list[Array]:
        """Each spin's Fock matrix without the functional's local part: (atom, 3, AO, AO)."""
        field, is_fitted = self.field, hasattr(self.field, "with_df")
        exchange = field._numint.hybrid_coeff(field.xc) if self.is_dft else 1.0
        if exchange or not is_fitted:
            bare = (dft.rks.RKS if self.restricted else dft.uks.UKS)(mole, xc=f"{exchange}*HF")
            bare.grids.level = 0
            bare = bare.density_fit() if is_fitted else bare
            return self.by_spin(bare.Hessian().make_h1(field.mo_coeff, field.mo_occ))
        density = self.filling * np.sum([spin.occupied @ spin.occupied.T for spin in self.spins], axis=0)
        one_electron = scf.hf.RHF(mole).nuc_grad_method().hcore_generator(mole)
        matrices = coulomb_derivatives(mole, field.with_df.auxmol, density)
        return [matrices + [one_electron(atom) for atom in range(mole.natm)]] * len(self.spins)

    def _fock_derivatives(self) -> list[Array]:
        """Each spin's mixed block, by the 3N displacements at fixed AO coefficients."""
        mole = self.field.mol
        if suits_quadrature(self._system):
            cores = core_derivatives(self._system, mole)
            focks = [cores + rest for rest in self._integral_derivatives(without_cores(mole))]
        else:
            focks = self._integral_derivatives(mole)
        acted = [
            f.reshape(-1, mole.nao, mole.nao) @ s.occupied for f, s in zip(focks, self.spins, strict=True)
        ]
        if self.is_dft:
            acted = [ours + theirs for ours, theirs in zip(acted, self._xc_kernel.by_nuclei(), strict=True)]
        return [spin.virtual.T @ part for spin, part in zip(self.spins, acted, strict=True)]

    def displacements(self) -> tuple[Array, list[Array]]:
        """For the 3N displacements: g, and the change that keeps C orthonormal and in the retained space."""
        mole = self.field.mol
        focks = self._fock_derivatives()
        overlap = overlap_derivatives(mole)
        changes = [-0.5 * s.occupied @ (s.occupied.T @ overlap @ s.occupied) for s in self.spins]
        direct = [
            matrices - spin.mixed(overlap) * spin.occupied_energies
            for spin, matrices in zip(self.spins, focks, strict=True)
        ]
        if self.space.dropped:
            dropped, rates = self.space.turning(overlap)
            for spin, change, drive in zip(self.spins, changes, direct, strict=True):
                carried, coupling = rates @ spin.occupied, dropped.T @ spin.fock
                change += dropped @ carried
                drive += (coupling @ spin.virtual).T @ carried
                drive += (rates @ spin.virtual).swapaxes(1, 2) @ (coupling @ spin.occupied)
        return self.flatten(direct) + self._induced(changes), changes


def _cheapest_equations(orbitals: Orbitals, settings: ScfSettings, coarse: bool) -> _CpksEquations:
    """With the cheapest integrals and grid whose SCF conditions the orbitals meet.

    A basis of the user's own may be fitted poorly, or need the finer grid.
    """
    system, finest = orbitals.system, settings.grid_level
    if coarse:
        return _CpksEquations(
            orbitals, fitted_field(system, replace(settings, grid_level=_COARSE_GRID_LEVEL))
        )
    levels = sorted({min(max(finest - _LEVELS_BELOW_SCF, _LOWEST_TIGHT_LEVEL), finest), finest})
    for level, make_field in product(levels, (fitted_field, mean_field)):
        equations = _CpksEquations(orbitals, make_field(system, replace(settings, grid_level=level)))
        if (residual := np.abs(equations.gradient).max(initial=0.0)) <= _STATIONARY_TOLERANCE:
            return equations
        del equations  # it holds the integrals
    raise ScfNotConverged(f"the orbitals miss the SCF conditions of this functional by {residual:.1e}")


def force_corrections(
    orbitals: Orbitals, gradients: Array, scf_parameters: ScfSettings, parameters: ResponseSettings
) -> Array:
    """The correction (B, atom, 3) for each B in `gradients`."""
    equations = _cheapest_equations(orbitals, scf_parameters, parameters.coarse)
    spins = equations.spins
    by_spin = [
        b @ s.rotation for s, b in zip(spins, orbitals.split(gradients[:, equations.to_pyscf]), strict=True)
    ]
    sources = equations.flatten([spin.virtual.T @ b for spin, b in zip(spins, by_spin, strict=True)])
    drives, changes = equations.displacements()

    def solve(vectors: Array) -> Array:
        fixed = equations.without_free_rotations
        solution = solve_symmetric(
            lambda trials: fixed(equations.apply(fixed(trials))),
            equations.gaps,
            fixed(vectors),
            parameters.residual,
            parameters.max_iterations,
        )
        return fixed(solution)

    relaxation = solve(sources) @ drives.T if len(sources) <= len(drives) else sources @ solve(drives).T
    forces: Array = relaxation - equations.flatten(by_spin) @ equations.flatten(changes).T
    scales = np.inf if parameters.coarse else np.linalg.norm(sources, axis=1)
    return _without_net_force(forces.reshape(len(gradients), -1, 3), scales)


def _without_net_force(forces: Array, scales: Array | float) -> Array:
    """Remove the small net force that comes from holding the integration grid still."""
    net = forces.mean(axis=1, keepdims=True)
    if (np.abs(net).max(axis=(1, 2)) > _NET_FORCE_TOLERANCE * scales + 1e-8).any():
        raise OutputInconsistent(f"the correction has a net force of {np.abs(net).max():.1e} per atom")
    return forces - net
