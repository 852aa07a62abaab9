"""The self-consistent field."""

from pathlib import Path
from typing import Any

from pyscf import dft, scf

from aiida_vmclagrange.engines.pyscf.crystal.scf import converge_crystal
from aiida_vmclagrange.engines.pyscf.integrals.core_quadrature import (
    core_matrix,
    suits_quadrature,
    without_cores,
)
from aiida_vmclagrange.engines.pyscf.integrals.fitting import with_fitted_integrals
from aiida_vmclagrange.engines.pyscf.integrals.functionals import FUNCTIONALS
from aiida_vmclagrange.engines.pyscf.scf.solution import solve
from aiida_vmclagrange.formats.trexio.orbitals import write_trexio
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Array

# From here on the exact integrals would take most of the time.
_FITTED_FROM_AOS = 100


def mean_field(system: System, parameters: ScfParameters) -> Any:
    """The unconverged PySCF object: restricted for a closed shell, else unrestricted."""
    mole = to_mole(system, parameters.charge, parameters.spin)
    if parameters.xc == "hf":
        field = scf.uhf.UHF(mole) if mole.spin else scf.hf.RHF(mole)
    else:
        field = (dft.uks.UKS if mole.spin else dft.rks.RKS)(mole, xc=FUNCTIONALS[parameters.xc])
        field.grids.level = parameters.grid_level
        # Points dropped by the first guess's density would differ between the SCF and the response.
        field.small_rho_cutoff = 0
    field.chkfile = None
    return field


def fitted_field(system: System, parameters: ScfParameters) -> Any:
    """`mean_field` with cheaper integrals, which move the orbitals by about 1e-5."""
    field = with_fitted_integrals(mean_field(system, parameters))
    if suits_quadrature(system):
        _keep_core(field, scf.hf.get_hcore(without_cores(field.mol)) + core_matrix(system, field.mol))
    return field


def _keep_core(field: Any, core: Array) -> None:
    field.get_hcore = lambda *_: core


def converge(system: System, parameters: ScfParameters) -> Any:
    """The converged PySCF object, with its `ScfChecks` as `checks`."""
    if system.cell is not None:
        return converge_crystal(system, parameters)
    field = (fitted_field if system.ao_count >= _FITTED_FROM_AOS else mean_field)(system, parameters)
    _keep_core(field, field.get_hcore())
    field.checks = solve(field, parameters.tolerance, parameters.max_iterations, parameters.rescue)
    field.mo_energy, field.mo_coeff = field.canonicalize(field.mo_coeff, field.mo_occ)
    return field


def write_orbitals(system: System, field: Any, path: Path) -> None:
    coefficients, energies, occupations = (
        list(values) if field.mol.spin else [values]
        for values in (field.mo_coeff, field.mo_energy, field.mo_occ)
    )
    order = ao_order(system)
    write_trexio(path, system, [matrix[order] for matrix in coefficients], energies, occupations)


def run_scf(system: System, parameters: ScfParameters, path: Path) -> float:
    """Write the converged orbitals to the TREXIO file `path` and return the energy."""
    field = converge(system, parameters)
    write_orbitals(system, field, path)
    return float(field.e_tot)
