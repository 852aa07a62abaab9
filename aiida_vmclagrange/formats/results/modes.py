"""This module writes normal modes in the formats that viewers read.

`result` is always the summary of a study of vibrations, as `--json` writes it, with positions in bohr.
"""

from pathlib import Path

import numpy as np

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.results.destinations import replacing, require_writable
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Array, Json


def _row(values: Array | list[float]) -> str:
    return "".join(f"{value:18.10f}" for value in values)


def _atom_rows(symbols: list[str], rows: Array) -> list[str]:
    return [f"{symbol:<2}{_row(row)}" for symbol, row in zip(symbols, rows, strict=True)]


def _molden(result: Json) -> list[str]:
    """Return the lines of a Molden file, whose lengths are in bohr."""
    lines = ["[Molden Format]", "[FREQ]", *(f"{value:12.4f}" for value in result["wavenumbers"]["value"])]
    lines += ["[FR-COORD]", *_atom_rows(result["symbols"], result["positions"]), "[FR-NORM-COORD]"]
    for number, mode in enumerate(result["modes"], start=1):
        lines += [f"vibration {number}", *map(_row, mode)]
    return lines


def _xyz_with_vectors(result: Json) -> list[str]:
    """Return one XYZ frame for each mode. Jmol animates the three columns that follow a position."""
    positions, lines = BOHR_IN_ANGSTROM * np.array(result["positions"]), []
    lattice = " ".join(f"{BOHR_IN_ANGSTROM * value:.10f}" for value in np.ravel(result.get("cell", ())))
    columns = f'Lattice="{lattice}" ' * bool(lattice) + "Properties=species:S:1:pos:R:3:mode:R:3"
    wavenumbers = result["wavenumbers"]
    for mode, value, error in zip(result["modes"], wavenumbers["value"], wavenumbers["error"], strict=True):
        lines += [str(len(positions)), f"wavenumber={value:.2f} wavenumber_error={error:.2f} {columns}"]
        lines += _atom_rows(result["symbols"], np.hstack([positions, mode]))
    return lines


_MODE_WRITERS = {".molden": _molden, ".xyz": _xyz_with_vectors, ".extxyz": _xyz_with_vectors}


def check_modes_file(path: Path) -> None:
    """Raise `InputError` unless `path` can be written and its suffix names a format for modes."""
    require_writable(path)
    if path.suffix.lower() not in _MODE_WRITERS:
        raise InputError(f"The name of {path} must end in .molden, .xyz or .extxyz.")


def write_modes(path: Path, result: Json) -> None:
    """Write the wavenumbers and the modes in the format that the suffix of `path` names."""
    check_modes_file(path)
    with replacing(path) as draft:
        draft.write_text("\n".join(_MODE_WRITERS[path.suffix.lower()](result)) + "\n")
