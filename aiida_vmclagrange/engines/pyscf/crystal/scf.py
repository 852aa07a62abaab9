"""A crystal's self-consistent field, which has to have a gap."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import scf

from aiida_vmclagrange.engines.pyscf.crystal.field import CrystalExpansion, crystal_field
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import SAFE_EIGENVALUE, RetainedSpace
from aiida_vmclagrange.engines.pyscf.scf.solution import solve
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.scf_checks import SMALLEST_GAP, require_gap

_ROUGH_LEVEL, _ROUGH_CYCLES = 1, 40


def _gap(field: Any) -> float:
    """Between the highest occupied and the lowest empty level of either spin."""
    by_spin = zip(np.atleast_2d(field.mo_energy), field.mol.nelec, strict=False)
    gaps = (np.diff(np.sort(levels))[count - 1 : count] for levels, count in by_spin if count)
    return float(np.concatenate([*gaps, [np.inf]]).min())


def _rough_density(system: System, parameters: ScfParameters) -> Array | None:
    """From few plane waves. Its occupations are smeared, so that a metal converges and shows itself."""
    field = crystal_field(system, replace(parameters, grid_level=_ROUGH_LEVEL))
    RetainedSpace(field.get_ovlp(), SAFE_EIGENVALUE).confine(field)
    field = scf.addons.smearing(field, sigma=SMALLEST_GAP, fix_spin=bool(parameters.spin))
    field.run(conv_tol=1e-6, conv_tol_grad=1e-3, conv_check=False, max_cycle=_ROUGH_CYCLES)
    if not field.converged:
        return None
    require_gap(_gap(field))
    return field.make_rdm1()


def converge_crystal(system: System, parameters: ScfParameters) -> Any:
    field = crystal_field(system, parameters)
    field.start = _rough_density(system, parameters)
    if parameters.rescue:
        field.level_shift, field.conv_check = 0.2 * parameters.rescue, False
    field.checks = solve(field, parameters.tolerance, parameters.max_iterations, expand=CrystalExpansion)
    field.mo_energy, field.mo_coeff = field.canonicalize(field.mo_coeff, field.mo_occ)
    require_gap(_gap(field))
    return field
