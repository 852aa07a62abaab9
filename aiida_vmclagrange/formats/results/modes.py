"""Vibrations, as `--json` writes them, in the files of viewers."""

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
    """Its lengths are in bohr."""
    lines = ["[Molden Format]", "[FREQ]", *(f"{value:12.4f}" for value in result["wavenumbers"]["value"])]
    lines += ["[FR-COORD]", *_atom_rows(result["symbols"], result["positions"]), "[FR-NORM-COORD]"]
    for number, mode in enumerate(result["modes"], start=1):
        lines += [f"vibration {number}", *map(_row, mode)]
    return lines


def _xyz_with_vectors(result: Json) -> list[str]:
    """A frame for each mode. Jmol takes the three columns after a position for its motion."""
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
    require_writable(path)
    if path.suffix.lower() not in _MODE_WRITERS:
        raise InputError(f"The name of {path} must end in .molden, .xyz or .extxyz.")


def write_modes(path: Path, result: Json) -> None:
    check_modes_file(path)
    with replacing(path) as draft:
        draft.write_text("\n".join(_MODE_WRITERS[path.suffix.lower()](result)) + "\n")
