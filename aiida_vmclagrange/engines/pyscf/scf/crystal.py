"""This module converges the SCF of a crystal, and refuses a crystal without a gap."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import scf

from aiida_vmclagrange.engines.pyscf.crystal.mean_field import CrystalExpansion, crystal_mean_field
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import SAFE_EIGENVALUE, RetainedSpace
from aiida_vmclagrange.engines.pyscf.scf.solution import canonicalize, solve
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.scf_checks import SMALLEST_GAP, require_gap

_ROUGH_LEVEL, _ROUGH_CYCLES = 1, 40


def _gap(mean_field: Any) -> float:
    """Return the smallest gap between the occupied and the empty levels of one spin, in hartree."""
    by_spin = zip(np.atleast_2d(mean_field.mo_energy), mean_field.mol.nelec, strict=False)
    gaps = (np.diff(np.sort(levels))[count - 1 : count] for levels, count in by_spin if count)
    return float(np.concatenate([*gaps, [np.inf]]).min())


def _rough_density(system: System, parameters: ScfParameters) -> Array | None:
    """Return a first density matrix from an SCF with a low cutoff, or None if that does not converge.

    The occupations are smeared, so that a metal converges too and can be refused with `NoGap`.
    """
    mean_field = crystal_mean_field(system, replace(parameters, grid_level=_ROUGH_LEVEL))
    RetainedSpace(mean_field.get_ovlp(), SAFE_EIGENVALUE).confine(mean_field)
    mean_field = scf.addons.smearing(mean_field, sigma=SMALLEST_GAP, fix_spin=bool(parameters.spin))
    mean_field.run(conv_tol=1e-6, conv_tol_grad=1e-3, conv_check=False, max_cycle=_ROUGH_CYCLES)
    if not mean_field.converged:
        return None
    require_gap(_gap(mean_field))
    return mean_field.make_rdm1()


def converge_crystal(system: System, parameters: ScfParameters) -> Any:
    """Return a crystal's converged mean field, with canonical orbitals and its `ScfChecks` as `checks`.

    Raises:
        ScfNotConverged: If the SCF does not converge.
        NoGap: If the gap at the Gamma point is below `SMALLEST_GAP`.
    """
    mean_field = crystal_mean_field(system, parameters)
    mean_field.start = _rough_density(system, parameters)
    if parameters.rescue:
        mean_field.level_shift, mean_field.conv_check = 0.2 * parameters.rescue, False
    tolerance, iterations = parameters.tolerance, parameters.max_iterations
    mean_field.checks = solve(mean_field, tolerance, iterations, expand=CrystalExpansion)
    canonicalize(mean_field)
    require_gap(_gap(mean_field))
    return mean_field
