"""Orbitals in TREXIO files."""

from pathlib import Path
from typing import Any

import numpy as np
import trexio

from aiida_vmclagrange import __version__
from aiida_vmclagrange.errors import NotFinite, OutputCutShort, OutputInconsistent
from aiida_vmclagrange.model.basis import Ecp, EcpTerm, Shell, primitive_norms
from aiida_vmclagrange.model.orbitals import Orbitals, System
from aiida_vmclagrange.model.record import Array

_ORTHONORMALITY_TOLERANCE = 1e-5


def write_trexio(
    path: Path, system: System, coefficients: list[Array], energies: list[Array], occupations: list[Array]
) -> None:
    """Write the given orbitals. The lists have one entry if restricted, else up then down."""
    counts = [int((occupation > 0).sum()) for occupation in occupations]
    fields = {
        "metadata_code_num": 1,
        "metadata_code": [f"aiida-vmclagrange {__version__}"],
        "nucleus_num": len(system.symbols),
        "nucleus_label": list(system.symbols),
        "nucleus_charge": system.charges,
        "nucleus_coord": system.positions,
        "pbc_periodic": int(system.cell is not None),
        **_cell_fields(system),
        "electron_up_num": counts[0],
        "electron_dn_num": counts[-1],
        **_basis_fields(system),
        **_ecp_fields(system),
        "mo_type": "Canonical",
        "mo_num": sum(map(len, energies)),
        "mo_coefficient": np.ascontiguousarray(np.hstack(coefficients).T),
        "mo_energy": np.concatenate(energies),
        "mo_occupation": np.concatenate(occupations),
        "mo_spin": [spin for spin, values in enumerate(energies) for _ in values],
    }
    path.unlink(missing_ok=True)
    with trexio.File(str(path), "w", trexio.TREXIO_HDF5) as file:
        for name, value in fields.items():
            # The wrapper would take an array with one element for a scalar.
            single = isinstance(value, np.ndarray) and value.size == 1
            getattr(trexio, f"write_{name}")(file, np.ravel(value).tolist() if single else value)


def _cell_fields(system: System) -> dict[str, Any]:
    if system.cell is None:
        return {}
    return {f"cell_{axis}": np.array(row, dtype=float) for axis, row in zip("abc", system.cell, strict=True)}


def _basis_fields(system: System) -> dict[str, Any]:
    shells = system.shells
    return {
        "basis_type": "Gaussian",
        "basis_shell_num": len(shells),
        "basis_prim_num": sum(len(shell.exponents) for shell in shells),
        "basis_nucleus_index": list(system.shell_atoms),
        "basis_shell_ang_mom": [shell.momentum for shell in shells],
        "basis_shell_factor": [1 / shell.norm for shell in shells],
        "basis_r_power": [0] * len(shells),
        "basis_shell_index": [index for index, shell in enumerate(shells) for _ in shell.exponents],
        "basis_exponent": np.concatenate([shell.exponents for shell in shells]),
        "basis_coefficient": np.concatenate([shell.coefficients for shell in shells]),
        "basis_prim_factor": np.concatenate(
            [primitive_norms(s.momentum, np.array(s.exponents)) for s in shells]
        ),
        "ao_cartesian": 0,
        "ao_num": system.ao_count,
        "ao_shell": [index for index, shell in enumerate(shells) for _ in range(shell.size)],
        "ao_normalization": np.ones(system.ao_count),
    }


def _ecp_fields(system: System) -> dict[str, Any]:
    rows = [
        (atom, momentum, *term)
        for atom, ecp in enumerate(system.ecps)
        for momentum, channel in enumerate((*ecp.channels, ecp.local))
        for term in channel
    ]
    if not rows:
        return {}
    names = ("nucleus_index", "ang_mom", "coefficient", "power", "exponent")
    return {
        "ecp_num": len(rows),
        "ecp_z_core": [ecp.core_electrons for ecp in system.ecps],
        "ecp_max_ang_mom_plus_1": [len(ecp.channels) for ecp in system.ecps],
        **{f"ecp_{name}": list(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)},
    }


def read_trexio(path: Path) -> Orbitals:
    """The occupied orbitals, over AOs of unit norm.

    They are checked against an overlap matrix computed here, so a misread convention cannot pass.
    """
    try:
        with trexio.File(str(path), "r", trexio.TREXIO_HDF5) as file:
            system, ao_norms = _read_system(file)
            occupied = _read_occupied(file)
    except trexio.Error as error:
        raise OutputCutShort(f"{path.name} is not a complete TREXIO file") from error
    orbitals = Orbitals(system, tuple(ao_norms[:, None] * matrix for matrix in occupied))
    _check_orthonormal(orbitals, path.name)
    return orbitals


def read_occupied_energies(path: Path) -> list[Array]:
    """The energies of the orbitals that `read_trexio` gives for the same file."""
    with trexio.File(str(path), "r", trexio.TREXIO_HDF5) as file:
        return [trexio.read_mo_energy(file)[mask] for mask in _occupied_masks(file)]


def _read_system(file: Any) -> tuple[System, Array]:
    """The system, and the signed norm of each AO as the file defines it."""
    if trexio.read_ao_cartesian(file):
        raise OutputInconsistent("the TREXIO file has Cartesian functions, and only spherical ones are read")
    owners, exponents = trexio.read_basis_shell_index(file), trexio.read_basis_exponent(file)
    weights = trexio.read_basis_coefficient(file) * trexio.read_basis_prim_factor(file)
    shells = []
    for index, momentum in enumerate(trexio.read_basis_shell_ang_mom(file).tolist()):
        own = (owners == index) & (weights != 0)
        coefficients = weights[own] / primitive_norms(momentum, exponents[own])
        shells.append(Shell(momentum, tuple(exponents[own].tolist()), tuple(coefficients.tolist())))
    shell_norms = trexio.read_basis_shell_factor(file) * [shell.norm for shell in shells]
    periodic = trexio.has_pbc_periodic(file) and trexio.read_pbc_periodic(file)
    system = System(
        symbols=tuple(label.strip() for label in trexio.read_nucleus_label(file)),
        positions=trexio.read_nucleus_coord(file),
        cell=np.array([getattr(trexio, f"read_cell_{axis}")(file) for axis in "abc"]) if periodic else None,
        ecps=_read_ecps(file),
        shells=tuple(shells),
        shell_atoms=tuple(trexio.read_basis_nucleus_index(file).tolist()),
    )
    return system, shell_norms[trexio.read_ao_shell(file)] * trexio.read_ao_normalization(file)


def _read_ecps(file: Any) -> tuple[Ecp, ...]:
    if not trexio.has_ecp_num(file):
        return (Ecp(0, (), ()),) * trexio.read_nucleus_num(file)
    terms: dict[tuple[int, int], tuple[EcpTerm, ...]] = {}
    names = ("nucleus_index", "ang_mom", "coefficient", "power", "exponent")
    columns = [getattr(trexio, f"read_ecp_{name}")(file).tolist() for name in names]
    for atom, momentum, coefficient, power, exponent in zip(*columns, strict=True):
        terms[atom, momentum] = (*terms.get((atom, momentum), ()), (coefficient, power, exponent))
    ecps = []
    for atom, core in enumerate(trexio.read_ecp_z_core(file).tolist()):
        local = int(trexio.read_ecp_max_ang_mom_plus_1(file)[atom])
        channels = tuple(terms.get((atom, momentum), ()) for momentum in range(local))
        ecps.append(Ecp(core, terms.get((atom, local), ()), channels).trimmed())
    return tuple(ecps)


def _occupied_masks(file: Any) -> list[Array]:
    occupations = trexio.read_mo_occupation(file)
    spins = trexio.read_mo_spin(file) if trexio.has_mo_spin(file) else np.zeros(len(occupations))
    # A file in which every electron is up has no orbital that marks the other spin.
    polarised = spins.any() or trexio.read_electron_up_num(file) != trexio.read_electron_dn_num(file)
    return [(spins == spin) & (occupations > 0.5) for spin in ((0, 1) if polarised else (0,))]


def _read_occupied(file: Any) -> list[Array]:
    coefficients = trexio.read_mo_coefficient(file).T
    occupied = [coefficients[:, mask] for mask in _occupied_masks(file)]
    electrons = trexio.read_electron_up_num(file), trexio.read_electron_dn_num(file)
    if (occupied[0].shape[1], occupied[-1].shape[1]) != electrons:
        raise OutputInconsistent("the occupations in the TREXIO file do not add up to its electrons")
    return occupied


def _check_orthonormal(orbitals: Orbitals, name: str) -> None:
    from aiida_vmclagrange.model.integrals import overlap  # PySCF is slow to import

    metric = overlap(orbitals.system)
    for matrix in orbitals.occupied:
        if not np.isfinite(matrix).all():
            raise NotFinite(f"it is in the orbitals of {name}")
        deviation = np.abs(matrix.T @ metric @ matrix - np.eye(matrix.shape[1])).max(initial=0.0)
        if not deviation < _ORTHONORMALITY_TOLERANCE:
            raise OutputInconsistent(f"the orbitals in {name} miss orthonormality by {deviation:.1e}")
