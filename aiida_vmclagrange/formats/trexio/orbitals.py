"""This module writes and reads the TREXIO files that pass between the steps."""

from pathlib import Path
from typing import Any

import numpy as np
import trexio

from aiida_vmclagrange import __version__
from aiida_vmclagrange.errors import NotFinite, OutputCutShort, OutputInconsistent
from aiida_vmclagrange.formats.trexio.fields import Fields, read_fields
from aiida_vmclagrange.formats.trexio.system import read_system, require_orthonormal
from aiida_vmclagrange.model.basis import primitive_norms
from aiida_vmclagrange.model.orbitals import Orbitals, System
from aiida_vmclagrange.model.record import Array


def write_trexio(
    path: Path, system: System, coefficients: list[Array], energies: list[Array], occupations: list[Array]
) -> None:
    """Write a system and its orbitals to an HDF5 file, which replaces any file at `path`.

    Each list has one entry for restricted orbitals, and otherwise one for up and one for down.

    Args:
        coefficients: The orbitals, with the shape (AOs, orbitals).
        energies: The energy of each orbital, in hartree.
        occupations: The number of electrons in each orbital.
    """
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
    vectors = {
        f"cell_{axis}": np.array(row, dtype=float) for axis, row in zip("abc", system.cell, strict=True)
    }
    return vectors | {"pbc_k_point_num": 1, "pbc_k_point": np.zeros(3), "pbc_k_point_weight": np.ones(1)}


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
    """Return the occupied orbitals in a job's file, over AOs of unit norm.

    Raises:
        StepFailure: The file is incomplete, or its orbitals are not finite and orthonormal.
    """
    try:
        fields = read_fields(path)
        system, coefficients = read_system(fields)
        occupied = [coefficients[:, mask] for mask in _occupied_masks(fields)]
    except (trexio.Error, KeyError) as error:
        raise OutputCutShort(f"{path.name} is not a complete TREXIO file") from error
    orbitals = Orbitals(system, tuple(occupied))
    if orbitals.electrons != (fields["electron_up_num"], fields["electron_dn_num"]):
        raise OutputInconsistent("the occupations in the TREXIO file do not add up to its electrons")
    if not all(np.isfinite(matrix).all() for matrix in occupied):
        raise NotFinite(f"it is in the orbitals of {path.name}")
    require_orthonormal(system, occupied, path.name)
    return orbitals


def read_occupied_energies(path: Path) -> list[Array]:
    """Return the energies in hartree of the orbitals that `read_trexio` gives, one array for each matrix."""
    fields = read_fields(path)
    return [fields["mo_energy"][mask] for mask in _occupied_masks(fields)]


def _occupied_masks(fields: Fields) -> list[Array]:
    occupations = fields["mo_occupation"]
    spins = fields.get("mo_spin", np.zeros(len(occupations)))
    # A file in which every electron is up has no orbital that marks the other spin.
    polarised = spins.any() or fields["electron_up_num"] != fields["electron_dn_num"]
    return [(spins == spin) & (occupations > 0.5) for spin in ((0, 1) if polarised else (0,))]
