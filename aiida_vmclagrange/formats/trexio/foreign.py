"""This module reads and checks the determinant in a TREXIO file that another program wrote."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols

from aiida_vmclagrange.errors import InputError, OutputInconsistent
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.elements import atomic_number
from aiida_vmclagrange.formats.trexio.fields import Fields, read_in_subprocess
from aiida_vmclagrange.formats.trexio.system import read_system, require_orthonormal
from aiida_vmclagrange.model.orbitals import Orbitals, System
from aiida_vmclagrange.model.record import Array

_HIGHEST_MOMENTUM = 6
_ROUNDING = 1e-12
_OCCUPATION_TOLERANCE = 1e-6
_NEUTRAL_FACTORS = {
    "basis_shell_factor": "basis_shell_ang_mom",
    "basis_prim_factor": "basis_exponent",
    "ao_normalization": "ao_shell",
}
_UNSUPPORTED = {
    "mo_coefficient_im": "the orbitals are complex",
    "pbc_k_point": "the orbitals are not at the Gamma point",
    "basis_exponent_im": "the basis is complex",
    "basis_coefficient_im": "the basis is complex",
    "basis_oscillation_arg": "the basis functions oscillate",
}


class ForeignFile(NamedTuple):
    """A `ForeignFile` is what was read from another program's TREXIO file.

    Attributes:
        orbitals: The system and its occupied orbitals, over spherical AOs of unit norm.
        facts: A description of the file for the user, as headings with their text.
        notes: Sentences on what was assumed or left out in reading it.
    """

    orbitals: Orbitals
    facts: dict[str, str]
    notes: list[str]


def read_foreign_trexio(path: Path) -> ForeignFile:
    """Read an HDF5 file or a folder of the text back end, or raise `InputError` if it cannot be sampled."""
    fields = _fields(path)
    try:
        _require_supported(fields)
        fields |= {n: np.ones(len(fields[like])) for n, like in _NEUTRAL_FACTORS.items() if n not in fields}
        fields["nucleus_label"] = [_symbol(label) for label in fields["nucleus_label"]]
        system, coefficients = read_system(fields)
        _check_system(system, fields["nucleus_charge"])
        spins = fields.get("mo_spin", np.zeros(coefficients.shape[1]))
        columns = _occupied_columns(fields, spins)
    except KeyError as error:
        raise InputError(f"{path} lacks the field {error.args[0]}.") from None
    except IndexError:
        raise InputError(f"{path} has an index that is out of range.") from None
    except OutputInconsistent as error:
        raise InputError(f"{path}: {error}.") from None
    # Empty orbitals are checked too: they use the functions that the occupied ones hardly touch.
    written = coefficients.any(axis=0)
    written[np.concatenate(columns)] = True
    try:
        by_spin = [coefficients[:, written & (spins == spin)] for spin in np.unique(spins)]
        deviation = require_orthonormal(system, by_spin, str(path))
    except OutputInconsistent as error:
        raise InputError(f"The order or norm of the functions is not as declared: {error}.") from None
    orbitals = _in_our_order(system, [coefficients[:, indices] for indices in columns], fields)
    return ForeignFile(orbitals, _facts(path, fields, deviation), _notes(fields, orbitals.system))


def _fields(path: Path) -> Fields:
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    members = list(path.glob("*.txt*")) if path.is_dir() else [path]
    limits.check_bytes(path, sum(member.stat().st_size for member in members), limits.MAX_TREXIO_BYTES)
    if path.is_dir():
        # The text back end writes a lock file even to read, and the user's folder may be read-only.
        with tempfile.TemporaryDirectory() as copy:
            for member in members:
                shutil.copyfile(member, Path(copy) / member.name)
                if member.suffix == ".txt" and member.read_bytes()[-1:] not in (b"", b"\n"):
                    raise InputError(f"{member} is cut short.")
            fields = read_in_subprocess(Path(copy))
    else:
        fields = read_in_subprocess(path)
    if not fields:
        raise InputError(f"{path} is not a TREXIO file, or it is damaged.")
    limits.check_atoms(path, len(fields.get("nucleus_label", ())))
    return fields


def _require_supported(fields: Fields) -> None:
    if (kind := fields.get("basis_type", "Gaussian")).strip().lower() != "gaussian":
        raise OutputInconsistent(f"the basis is of the type {kind}, not Gaussian")
    if (count := max(fields.get("determinant_num", 1), fields.get("csf_num", 1))) > 1:
        raise OutputInconsistent(f"the wavefunction has {count} terms, and only one determinant is sampled")
    # TREXIO 2.5 keeps only the first of the k-points that it is given.
    if (count := fields.get("pbc_k_point_num", 1)) > 1:
        raise OutputInconsistent(f"the orbitals are at {count} k-points, and only the Gamma point is sampled")
    for name, values in fields.items():
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            raise OutputInconsistent(f"{name} holds a NaN or an infinity")
        if name in _UNSUPPORTED and np.abs(values).max() > _ROUNDING:
            raise OutputInconsistent(_UNSUPPORTED[name])
    if not np.isin(fields.get("basis_r_power", 0), (0, 2, 4)).all():
        raise OutputInconsistent("a basis function has a power of r other than 0, 2 or 4")
    if not np.isin(fields["basis_shell_ang_mom"], range(_HIGHEST_MOMENTUM + 1)).all():
        raise OutputInconsistent(f"the basis goes beyond l = {_HIGHEST_MOMENTUM}")
    if fields["basis_exponent"].min() <= 0:
        raise OutputInconsistent("an exponent of the basis is not positive")


def _symbol(label: str) -> str:
    if (number := atomic_number(label.strip())) is None:
        raise OutputInconsistent(f"the nucleus '{label}' is not an element")
    return chemical_symbols[number]


def _check_system(system: System, charges: Array) -> None:
    if set(system.shell_atoms) != set(range(len(charges))) or not all(s.exponents for s in system.shells):
        raise OutputInconsistent("an atom has no basis functions, or a shell no primitives")
    for symbol, ecp, valence, charge in zip(
        system.symbols, system.ecps, system.charges, charges, strict=True
    ):
        # Programs differ on whether the charge includes the core.
        if charge not in (valence, valence + ecp.core_electrons):
            raise OutputInconsistent(
                f"{symbol} has a charge of {charge:g}, but the file's ECP, if any, leaves it {valence:g}"
            )
        # No overlap matrix shows a wrong ECP, but a potential that cancels -Z/r shows its convention.
        shifted = (valence, 1) in [term[:2] for term in ecp.local] and min(term[1] for term in ecp.local) >= 0
        if shifted or any(
            not -2 <= term[1] <= 4 for channel in (ecp.local, *ecp.channels) for term in channel
        ):
            raise OutputInconsistent(f"the ECP of {symbol} does not have TREXIO's powers of r, from -2 to 4")


def _occupied_columns(fields: Fields, spins: Array) -> list[Array]:
    """Return the occupied orbitals' indices: one array if the spins share them, else the majority first."""
    counts = [fields["electron_up_num"], fields["electron_dn_num"]]
    pools = [np.flatnonzero(spins == (spin if spins.any() else 0)) for spin in (0, 1)]
    if "determinant" in fields and not spins.any():
        columns = [np.array(indices, dtype=int) for indices in fields["determinant"]]
    elif "mo_occupation" in fields:
        filling = fields["mo_occupation"].round()
        if np.abs(filling - fields["mo_occupation"]).max() > _OCCUPATION_TOLERANCE:
            raise OutputInconsistent("the occupations are fractional, so they are not of one determinant")
        # Shared orbitals hold a second electron only if marked 2, unless the file counts one spin alone.
        paired = 2 if not spins.any() and (filling.max() > 1 or counts[0] != counts[1]) else 1
        least = (1, paired) if counts[0] >= counts[1] else (paired, 1)
        columns = [pool[filling[pool] >= fewest] for pool, fewest in zip(pools, least, strict=True)]
    else:
        columns = [pool[:count] for pool, count in zip(pools, counts, strict=True)]
    if [len(indices) for indices in columns] != counts or not any(counts):
        raise OutputInconsistent("the occupied orbitals do not hold its {} + {} electrons".format(*counts))
    return columns[:1] if np.array_equal(columns[0], columns[1]) else sorted(columns, key=len, reverse=True)


def _in_our_order(system: System, occupied: list[Array], fields: Fields) -> Orbitals:
    """Return the orbitals with shells sorted by atom and l, less the unoccupied parts of Cartesian shells."""
    rows = np.split(np.arange(system.ao_count), np.cumsum([shell.size for shell in system.shells[:-1]]))
    parts = fields["basis_shell_ang_mom"] // 2 * bool(fields["ao_cartesian"]) + 1
    leading, weights = set(np.cumsum(parts) - parts), np.abs(np.hstack(occupied)).max(axis=1)
    kept = [i for i in range(len(rows)) if i in leading or weights[rows[i]].max() > _ROUNDING]
    kept.sort(key=lambda index: (system.shell_atoms[index], system.shells[index].momentum))
    system = replace(
        system,
        shells=tuple(system.shells[index] for index in kept),
        shell_atoms=tuple(system.shell_atoms[index] for index in kept),
    )
    return Orbitals(system, tuple(matrix[np.concatenate([rows[i] for i in kept])] for matrix in occupied))


def _facts(path: Path, fields: Fields, deviation: float) -> dict[str, str]:
    orbitals, functions = fields["mo_coefficient"].shape
    kind = "Cartesian" if fields["ao_cartesian"] else "spherical"
    return {
        "Written by": ", ".join(fields.get("metadata_code", ["an unnamed program"])),
        "Back end": "text" if path.is_dir() else "HDF5",
        "Basis": f"{functions} {kind} functions, up to l = {fields['basis_shell_ang_mom'].max()}",
        "Orbitals": f"{orbitals}, orthonormal to {deviation:.0e}",
    }


def _notes(fields: Fields, system: System) -> list[str]:
    notes = []
    if added := len(system.shells) - len(fields["basis_shell_ang_mom"]):
        notes.append(f"The lower-l parts of Cartesian shells are occupied, and become {added} more shells.")
    if "mo_occupation" not in fields and ("determinant" not in fields or np.any(fields.get("mo_spin", 0))):
        notes.append("The file has no occupations, so its first orbitals are filled.")
    if "jastrow_type" in fields:
        notes.append("The file's own Jastrow factor is not used.")
    if not all(ecp.local for ecp in system.ecps):
        notes.append("Atoms without an ECP get no cusp, so their error bars shrink slowly.")
    return notes
