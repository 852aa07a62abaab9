"""This module computes the force correction `-sum(B dC/dR)` by the Z-vector method, for many B at once.

C holds the coefficients of the occupied orbitals, and B is the QMC energy's derivative dE/dC. For each
nuclear displacement or strain, the occupied-virtual rotation U that keeps the SCF converged solves
`A U = -r`. The orbital Hessian A is symmetric, so `B . U = -(A^-1 B) . r`, and `A^-1 B` is the Z-vector. The
equations are solved for whichever are fewer: the B, or the displacements and strains.

The Z-vector method is that of Handy and Schaefer, J. Chem. Phys. 81, 5031 (1984), doi:10.1063/1.447489. Its
use in VMC is from Nakano, Battaglia and Hutter, "Fast Evaluation of Unbiased Atomic Forces in ab initio
Variational Monte Carlo via the Lagrangian Technique".
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from aiida_vmclagrange.engines.pyscf.crystal.mean_field import crystal_mean_field
from aiida_vmclagrange.engines.pyscf.response.cpks import CpksEquations
from aiida_vmclagrange.engines.pyscf.response.crystal_cpks import CrystalEquations
from aiida_vmclagrange.engines.pyscf.rotations.krylov import solve_symmetric
from aiida_vmclagrange.engines.pyscf.scf.mean_field import fitted_mean_field, molecule_mean_field
from aiida_vmclagrange.errors import OutputInconsistent, ScfNotConverged
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.model.orbitals import OrbitalGradient, Orbitals
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.model.record import Array

# No element of the orbital gradient may exceed this, in hartree. Density fitting and the grid leave up to
# 1e-4, and the orbitals of another functional leave ten times the limit.
_STATIONARY_TOLERANCE = 5e-4
_NET_FORCE_TOLERANCE = 2e-2
_COARSE_GRID_LEVEL = 1
# The response can do with a coarser grid than the SCF, which changes a correction by 1e-6.
_LEVELS_BELOW_SCF, _LOWEST_TIGHT_LEVEL = 2, 3


def _candidates(orbitals: Orbitals, settings: ScfParameters, coarse: bool) -> Iterator[CpksEquations]:
    """Yield the CPKS equations with ever more costly integrals and grids.

    A user's own basis may be fitted poorly, or need the finer grid.
    """
    system, finest = orbitals.system, _COARSE_GRID_LEVEL if coarse else settings.grid_level
    if system.cell is not None:
        # The stress is sensitive to the waves near the cutoff, so a tight solve keeps the SCF's cutoff.
        yield CrystalEquations(orbitals, crystal_mean_field(system, replace(settings, grid_level=finest)))
        return
    levels = sorted({min(max(finest - _LEVELS_BELOW_SCF, _LOWEST_TIGHT_LEVEL), finest), finest})
    for level, build in product(levels, (fitted_mean_field, molecule_mean_field)):
        yield CpksEquations(orbitals, build(system, replace(settings, grid_level=level)))


def _cheapest_equations(orbitals: Orbitals, settings: ScfParameters, coarse: bool) -> CpksEquations:
    """Return the cheapest equations whose SCF conditions the orbitals meet; if `coarse`, simply the first."""
    for equations in _candidates(orbitals, settings, coarse):
        if coarse or (residual := np.abs(equations.gradient).max(initial=0.0)) <= _STATIONARY_TOLERANCE:
            return equations
        del equations  # Free its integrals before the next ones are built.
    raise ScfNotConverged(f"the orbitals miss the SCF conditions of this functional by {residual:.1e}")


def respond(
    orbitals: Orbitals, gradients: Array, scf_parameters: ScfParameters, parameters: ResponseParameters
) -> Corrections:
    """Return the correction to the forces, and to a crystal's stress, for each B in `gradients`.

    Args:
        orbitals: The converged SCF orbitals.
        gradients: B = dE/dC in hartree, with shape (block, AO, occupied). The AOs are in the order of
            `orbitals`, and the columns of the two spins of an unrestricted determinant stand side by side.
        scf_parameters: The settings of the SCF that gave the orbitals.
        parameters: The settings of the solve.

    Returns:
        The corrections of each block, in hartree/bohr for the forces and hartree/bohr^3 for the stress.

    Raises:
        ScfNotConverged: If the orbitals are no solution of this SCF. A coarse solve does not check that.
        ResponseNotConverged: If the Z-vector equations do not converge.
        OutputInconsistent: If a correction has a large net force. A coarse solve does not check that either.
    """
    equations = _cheapest_equations(orbitals, scf_parameters, parameters.coarse)
    spins = equations.spins
    blocks = OrbitalGradient.from_columns(orbitals, gradients[:, equations.to_pyscf]).spins
    by_spin = [b @ spin.rotation for spin, b in zip(spins, blocks, strict=True)]
    b_vectors = equations.flatten([spin.virtual.T @ b for spin, b in zip(spins, by_spin, strict=True)])
    right_hand_sides, changes = equations.perturbations()

    project, limits = equations.without_free_rotations, (parameters.residual, parameters.max_iterations)

    def apply(trials: Array) -> Array:
        return project(equations.apply_hessian(project(trials)))

    def solve(vectors: Array) -> Array:
        return project(solve_symmetric(apply, equations.gaps, project(vectors), *limits))

    if len(b_vectors) <= len(right_hand_sides):
        relaxation = solve(b_vectors) @ right_hand_sides.T
    else:
        relaxation = b_vectors @ solve(right_hand_sides).T
    corrections: Array = relaxation - equations.flatten(by_spin) @ equations.flatten(changes).T
    forces, by_strain = np.split(corrections, [orbitals.system.positions.size], axis=1)
    scales = np.inf if parameters.coarse else np.linalg.norm(b_vectors, axis=1)
    forces = _without_net_force(forces.reshape(len(gradients), -1, 3), scales)
    if by_strain.size:
        return Corrections.with_stress(forces, -by_strain / orbitals.system.volume)
    return Corrections(forces)


def _without_net_force(forces: Array, scales: Array | float) -> Array:
    """Remove the small net force that comes from holding the integration grid still.

    Raise `OutputInconsistent` if that force is not small against `scales`, the norm of each block's B.
    """
    net = forces.mean(axis=1, keepdims=True)
    if (np.abs(net).max(axis=(1, 2)) > _NET_FORCE_TOLERANCE * scales + 1e-8).any():
        raise OutputInconsistent(f"the correction has a net force of {np.abs(net).max():.1e} per atom")
    return forces - net
