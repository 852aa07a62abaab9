"""The Z-vector response: `-sum(B dC/dR)` for many B at once.

With U the occupied-virtual rotation that keeps the SCF converged, `A U = -g` for each nuclear
displacement or strain, and the correction holds `B . U = -(A^-1 B) . g`. A is symmetric, so it is inverted on
whichever side has fewer vectors: the Z-vectors of the B, or the displacements and strains.

The Z-vector: Handy and Schaefer, J. Chem. Phys. 81, 5031 (1984), doi:10.1063/1.447489. For VMC: Nakano,
Battaglia and Hutter, "Fast Evaluation of Unbiased Atomic Forces in ab initio Variational Monte Carlo via the
Lagrangian Technique".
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
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.model.record import Array

# Fitting and the grid leave up to 1e-4, and another functional ten times this.
_STATIONARY_TOLERANCE = 5e-4
_NET_FORCE_TOLERANCE = 2e-2
_COARSE_GRID_LEVEL = 1
# A first-order change needs no grid as fine as the orbitals do: this moves a correction by 1e-6.
_LEVELS_BELOW_SCF, _LOWEST_TIGHT_LEVEL = 2, 3


def _candidates(orbitals: Orbitals, settings: ScfParameters, coarse: bool) -> Iterator[CpksEquations]:
    """The cheapest first. A basis of the user's own may be fitted poorly, or need the finer grid."""
    system, finest = orbitals.system, _COARSE_GRID_LEVEL if coarse else settings.grid_level
    if system.cell is not None:
        # A stress feels the waves that cross the cutoff, so it takes as many as the SCF.
        yield CrystalEquations(orbitals, crystal_mean_field(system, replace(settings, grid_level=finest)))
        return
    levels = sorted({min(max(finest - _LEVELS_BELOW_SCF, _LOWEST_TIGHT_LEVEL), finest), finest})
    for level, build in product(levels, (fitted_mean_field, molecule_mean_field)):
        yield CpksEquations(orbitals, build(system, replace(settings, grid_level=level)))


def _cheapest_equations(orbitals: Orbitals, settings: ScfParameters, coarse: bool) -> CpksEquations:
    """With the cheapest integrals and grid whose SCF conditions the orbitals meet."""
    for equations in _candidates(orbitals, settings, coarse):
        if coarse or (residual := np.abs(equations.gradient).max(initial=0.0)) <= _STATIONARY_TOLERANCE:
            return equations
        del equations  # it holds the integrals
    raise ScfNotConverged(f"the orbitals miss the SCF conditions of this functional by {residual:.1e}")


def respond(
    orbitals: Orbitals, gradients: Array, scf_parameters: ScfParameters, parameters: ResponseParameters
) -> Corrections:
    """The correction for each B in `gradients`."""
    equations = _cheapest_equations(orbitals, scf_parameters, parameters.coarse)
    spins = equations.spins
    blocks = orbitals.split(gradients[:, equations.to_pyscf])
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
    """Remove the small net force that comes from holding the integration grid still."""
    net = forces.mean(axis=1, keepdims=True)
    if (np.abs(net).max(axis=(1, 2)) > _NET_FORCE_TOLERANCE * scales + 1e-8).any():
        raise OutputInconsistent(f"the correction has a net force of {np.abs(net).max():.1e} per atom")
    return forces - net
