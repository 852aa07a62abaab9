"""This module builds PySCF's mean-field object for a system, converges it and writes its orbitals."""

from pathlib import Path
from typing import Any

from pyscf import dft, scf

from aiida_vmclagrange.engines.pyscf.integrals.ecp import ecp_matrix, suits_quadrature, without_ecps
from aiida_vmclagrange.engines.pyscf.integrals.fitting import with_fitted_integrals
from aiida_vmclagrange.engines.pyscf.integrals.functionals import FUNCTIONALS
from aiida_vmclagrange.engines.pyscf.scf.crystal import converge_crystal
from aiida_vmclagrange.engines.pyscf.scf.solution import canonicalize, solve
from aiida_vmclagrange.formats.trexio.orbitals import write_trexio
from aiida_vmclagrange.model.integrals import ao_order, to_mole
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Array

# With this many AOs or more, exact two-electron integrals would take most of the time.
_FITTED_FROM_AOS = 100


def molecule_mean_field(system: System, parameters: ScfParameters) -> Any:
    """Return a molecule's unconverged mean field, with exact integrals.

    It is restricted for a closed shell, and unrestricted otherwise.
    """
    mole = to_mole(system, parameters.charge, parameters.spin)
    if parameters.xc == "hf":
        mean_field = scf.uhf.UHF(mole) if mole.spin else scf.hf.RHF(mole)
    else:
        mean_field = (dft.uks.UKS if mole.spin else dft.rks.RKS)(mole, xc=FUNCTIONALS[parameters.xc])
        mean_field.grids.level = parameters.grid_level
        # PySCF would drop grid points by the initial density, which differs between the SCF and the response.
        mean_field.small_rho_cutoff = 0
    mean_field.chkfile = None
    return mean_field


def fitted_mean_field(system: System, parameters: ScfParameters) -> Any:
    """Return a `molecule_mean_field` with cheaper integrals, which change the orbitals by about 1e-5.

    The two-electron integrals are density-fitted, and the ECP's matrix comes from a quadrature where that is
    accurate.
    """
    mean_field = with_fitted_integrals(molecule_mean_field(system, parameters))
    if suits_quadrature(system):
        mole = mean_field.mol
        _set_hcore(mean_field, scf.hf.get_hcore(without_ecps(mole)) + ecp_matrix(system, mole))
    return mean_field


def _set_hcore(mean_field: Any, hcore: Array) -> None:
    mean_field.get_hcore = lambda *_: hcore


def converge(system: System, parameters: ScfParameters) -> Any:
    """Return the converged mean field of a molecule or crystal, with canonical orbitals.

    Its attribute `checks` holds the `ScfChecks`.

    Raises:
        ScfNotConverged: If the SCF does not converge.
        NoGap: If a crystal has no gap at the Gamma point.
    """
    if system.cell is not None:
        return converge_crystal(system, parameters)
    build = fitted_mean_field if system.ao_count >= _FITTED_FROM_AOS else molecule_mean_field
    mean_field = build(system, parameters)
    _set_hcore(mean_field, mean_field.get_hcore())
    mean_field.checks = solve(mean_field, parameters.tolerance, parameters.max_iterations, parameters.rescue)
    canonicalize(mean_field)
    return mean_field


def write_orbitals(system: System, mean_field: Any, path: Path) -> None:
    """Write `system` and the orbitals of its converged `mean_field` to the TREXIO file `path`."""
    coefficients, energies, occupations = (
        list(values) if mean_field.mol.spin else [values]
        for values in (mean_field.mo_coeff, mean_field.mo_energy, mean_field.mo_occ)
    )
    order = ao_order(system)
    write_trexio(path, system, [matrix[order] for matrix in coefficients], energies, occupations)


def run_scf(system: System, parameters: ScfParameters, path: Path) -> float:
    """Converge the SCF, write its orbitals to the TREXIO file `path`, and return the energy in hartree."""
    mean_field = converge(system, parameters)
    write_orbitals(system, mean_field, path)
    return float(mean_field.e_tot)
