"""This module has the cases whose results are known without sampling, because they have no Jastrow factor."""

import functools
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import yaml
from pyscf import scf

from aiida_vmclagrange.engines.pyscf.response.z_vector import respond
from aiida_vmclagrange.engines.pyscf.scf.mean_field import run_scf
from aiida_vmclagrange.formats.basis.library import library_basis, library_ecp
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.integrals import ao_order, overlap, to_mole
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM, System
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters

CASES = yaml.safe_load((Path(__file__).parent / "data" / "exact.yaml").read_text())
DEFAULTS = SimpleNamespace(scf=ScfParameters(), response=ResponseParameters())
# PySCF gave these at the geometry of "h2-lda-cc-pvdz", in ccECP's cc-pVQZ and cc-pV5Z. The correlation
# energy is extrapolated as the inverse cube of the cardinal number. The force is on the second atom.
H2_FULL_CI = {"energy": -1.16829, "force": -0.05430}
# benchmarks/bare_surface.py gave these for H2's bare LDA determinant in cc-pVDZ, in bohr and 1/cm.
H2_MINIMUM = {"bond": 1.4077, "wavenumber": 4590.1}


def make_system(symbols, angstrom, basis="cc-pvdz"):
    positions = np.array(angstrom) / BOHR_IN_ANGSTROM
    return System.build(
        symbols, positions, None, library_basis(basis, symbols), library_ecp("ccecp", symbols)
    )


def scf_parameters(case):
    return ScfParameters(**{key: case[key] for key in ("xc", "spin", "charge") if key in case})


def solve(system, parameters):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "orbitals.h5"
        run_scf(system, parameters, path)
        return read_trexio(path)


@functools.cache
def case_orbitals(name):
    case = CASES[name]
    return solve(make_system(case["symbols"], case["angstrom"], case["basis"]), scf_parameters(case))


def projectors(orbitals):
    """Return each spin's density matrix. The orbitals need not be orthonormal."""
    metric = overlap(orbitals.system)
    by_spin = (orbitals.occupied[0], orbitals.occupied[-1])
    return np.array([c @ np.linalg.solve(c.T @ metric @ c, c.T) for c in by_spin])


def hartree_fock(orbitals):
    """Return the Hartree-Fock energy of a molecule's orbitals, and each spin's Fock matrix."""
    up, down = orbitals.electrons
    order = ao_order(orbitals.system)
    back = np.argsort(order)
    field = scf.uhf.UHF(to_mole(orbitals.system, int(orbitals.system.charges.sum()) - up - down, up - down))
    density = projectors(orbitals)[:, back][:, :, back]
    fock = field.get_hcore() + field.get_veff(dm=density)
    return field.energy_tot(density), fock[:, order][:, :, order]


def exact_b(orbitals):
    metric, factor = overlap(orbitals.system), 4 if orbitals.restricted else 2
    pairs = zip(orbitals.occupied, hartree_fock(orbitals)[1], strict=False)
    return np.hstack([factor * (fock @ c - metric @ c @ c.T @ fock @ c) for c, fock in pairs])


def force_corrections(*arguments):
    return respond(*arguments).forces


def pyscf_corrections(orbitals, gradients):
    """Return PySCF's response to each B of another program's LDA orbitals."""
    own = solve(orbitals.system, DEFAULTS.scf)
    rotation = orbitals.occupied[0].T @ overlap(own.system) @ own.occupied[0]
    return force_corrections(own, gradients @ rotation, DEFAULTS.scf, DEFAULTS.response)


def slope(function, system, step=2e-3):
    """Return the central differences of `function(system)` by each nuclear coordinate."""
    result = np.zeros_like(system.positions)
    for index in np.ndindex(result.shape):
        shift = np.zeros_like(result)
        shift[index] = step
        ahead, behind = (function(replace(system, positions=system.positions + s * shift)) for s in (1, -1))
        result[index] = (ahead - behind) / (2 * step)
    return result


def exact_biased_forces(orbitals):
    return -slope(lambda system: hartree_fock(replace(orbitals, system=system))[0], orbitals.system)


def exact_unbiased_forces(system, parameters):
    return -slope(lambda moved: hartree_fock(solve(moved, parameters))[0], system)
