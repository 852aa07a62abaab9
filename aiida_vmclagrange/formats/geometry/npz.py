"""This module reads `.npz` data sets: those of rMD17, MD17, sGDML and PhysNet, and those of `export`."""

import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import chemical_symbols

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import meaning_of, state_info, unclear
from aiida_vmclagrange.formats.geometry.lengths import to_angstrom, unit_named
from aiida_vmclagrange.formats.text import limits


class _Layout(NamedTuple):
    """A `_Layout` names the arrays of one kind of data set. `energy_unit` is None if it is not known."""

    numbers: str
    positions: str
    energy: str
    forces: str
    energy_unit: str | None = None


_LAYOUTS = (
    _Layout("nuclear_charges", "coords", "energies", "forces", "kcal/mol"),
    _Layout("z", "R", "E", "F", "kcal/mol"),
    _Layout("Z", "R", "E", "F"),
    _Layout("numbers", "positions", "energy", "forces"),
    _Layout("atomic_numbers", "positions", "energy", "forces"),
)
_IN_EV = {"kcal/mol": units.kcal / units.mol, "kj/mol": units.kJ / units.mol, "ev": 1.0}
# Q is PhysNet's name.
_ALIASES = {"Q": "charge", "cells": "cell", "length_unit": "r_unit", "R_units": "r_unit", "r_units": "r_unit"}
_ABOUT_THE_CELL = re.compile(r"cell|lattice|box|pbc|periodic", re.IGNORECASE)
FORCES_WITHOUT_UNIT = "forces_without_unit"
_PER_ATOM = ("charges", "initial_charges", "magmoms", "initial_magmoms", "masses", "occupancy")


def _load(path: Path) -> tuple[_Layout, dict[str, Any]]:
    """Return the layout and the arrays. A pickled array is left out, or refused if it is needed."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(path, size, limits.MAX_STRUCTURE_BYTES)
        with np.load(path, allow_pickle=False) as file:
            layout = next((one for one in _LAYOUTS if one.numbers in file and one.positions in file), None)
            if layout is None:
                known = ", ".join(f"{one.numbers} and {one.positions}" for one in _LAYOUTS)
                raise InputError(f"{path} holds none of these pairs of arrays: {known}.")
            wanted = (*layout, *_ALIASES, *_PER_ATOM, "N", "S", "r_unit", "e_unit", "units")
            arrays = {}
            for name in file:
                is_needed = name in wanted or meaning_of(name) or _ABOUT_THE_CELL.search(name)
                with suppress(*(() if is_needed else (ValueError,))):
                    arrays[_ALIASES.get(name, name)] = np.asarray(file[name])
            return layout, arrays
    except InputError:
        raise
    except (OSError, EOFError, ValueError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read as an .npz file ({str(error).rstrip('.')}).") from None


def _text(array: Any) -> str:
    return " ".join(map(str, array.astype(str).ravel()[:1]))


class NpzFrames:
    """`NpzFrames` is the sequence of a file's frames. Labels of a known unit come out in eV and eV/Å."""

    def __init__(self, path: Path) -> None:
        self._path = path
        layout, self._arrays = _load(path)
        arrays: list[Any] = [self._arrays.get(name) for name in layout[:4]]
        numbers, positions, energies, forces = arrays
        if any(array is not None and array.dtype.kind not in "iuf" for array in arrays):
            raise InputError(f"{path} holds something other than numbers.")
        count = numbers.shape[-1] if numbers.ndim else 1
        if positions.shape[-2:] != (count, 3) or positions.ndim > 3:
            raise InputError(f"{path} has {count} atoms, but coordinates of the shape {positions.shape}.")
        self._positions = positions if positions.ndim == 3 else positions[None]
        limits.check_atoms(path, count)
        limits.check_frames(path, len(self))
        # Sets of several molecules fill their rows with zeros.
        allowed = range(numbers.ndim == 1, len(chemical_symbols))
        if (numbers := self._by_frame(numbers, (count,))) is None or not np.isin(numbers, allowed).all():
            raise InputError(f"{path} must hold one atomic number for each atom.")
        if (energies is not None and energies.size != len(self)) or (
            forces is not None and forces.shape != positions.shape
        ):
            raise InputError(f"{path} has energies or forces that do not match its {len(self)} frames.")
        self._numbers, self._unit, self._cells = numbers.astype(int), self._length_unit(), self._cell_arrays()
        unit = _text(self._arrays["e_unit"]).lower() if "e_unit" in self._arrays else layout.energy_unit
        self._to_ev = _IN_EV.get(unit or "") if self._unit in (None, "angstrom") else None
        taken = (*layout, "N", "cell", "pbc", "r_unit", "e_unit")
        self._others = {name: array for name, array in self._arrays.items() if name not in taken}
        self._energies = None if energies is None else energies.ravel()
        self._forces = None if forces is None else forces.reshape(self._positions.shape)

    def __len__(self) -> int:
        return len(self._positions)

    def _by_frame(self, array: Any, shape: tuple[int, ...]) -> Any:
        """Return a value of `shape` for each frame, from one for all or one for each, and otherwise None."""
        size = int(np.prod(shape))
        if array.size not in (size, size * len(self)) or not size:
            return None
        return np.broadcast_to(array.reshape(-1, *shape), (len(self), *shape))

    def _length_unit(self) -> str | None:
        if "r_unit" not in self._arrays:
            return unit_named(_text(self._arrays["units"])) if "units" in self._arrays else None
        if (unit := unit_named(word := _text(self._arrays["r_unit"]))) is None:
            raise InputError(f"{self._path} has the r_unit {word[:40]}, which is not a unit of length.")
        return unit

    def _cell_arrays(self) -> tuple[Any, Any] | None:
        """Return each frame's lattice vectors as rows and its three `pbc` flags, or None for molecules."""
        names = ("cell", "pbc") if {"format_version", "cell", "pbc"} <= self._arrays.keys() else self._arrays
        given = {name: self._arrays[name] for name in names if _ABOUT_THE_CELL.search(name)}
        pbc = given.pop("pbc", None)
        if pbc is not None and pbc.dtype.kind in "biu" and not pbc.any():
            return None
        if pbc is None and not given:
            return None
        cells = [self._by_frame(a, (3, 3)) if a.dtype.kind in "iuf" else None for a in given.values()]
        if len(cells) != 1 or cells[0] is None:
            found = ", ".join(given) or "pbc"
            raise InputError(f"{self._path} has {found}, but a cell must be one array of three vectors.")
        # sGDML keeps its `lattice` in columns, and others in rows.
        if "cell" not in given and not np.allclose(cells[0], cells[0].swapaxes(1, 2)):
            cause = f"the vectors of its {next(iter(given))} may be rows or columns"
            raise InputError(f"{self._path} is ambiguous, as {cause}: save them as the rows of `cell`.")
        flags = cells[0].any(axis=2) if pbc is None else self._by_frame(pbc, (3,))
        if flags is None and (flags := self._by_frame(pbc, (1,))) is None:
            raise InputError(f"{self._path} has a pbc that does not match its {len(self)} frames.")
        return cells[0], np.broadcast_to(flags, (len(self), 3))

    def _add_others(self, frame: int, atoms: Atoms, present: Any) -> None:
        """Attach the frame's part of every other array. `present` is false for the atoms that are padding."""
        statements = []
        for name, array in self._others.items():
            totals, shares = self._by_frame(array, (1,)), self._by_frame(array, present.shape)
            if meaning_of(name) and totals is not None:
                statements.append((name, totals[frame, 0]))
            elif name in (*_PER_ATOM, "charge") and shares is not None and array.dtype.kind in "iuf":
                atoms.arrays[name] = shares[frame][present]
            elif name in ("masses", "occupancy"):
                raise InputError(f"{self._path} has {name}, but not one for each atom.")
            elif meaning_of(name) or name in _PER_ATOM:
                about = "charge" if "charge" in name.lower() else "spin"
                atoms.info |= unclear(about, f"the array {name} does not match the frames or the atoms")
            elif name == "S" and totals is not None and totals[frame, 0]:
                atoms.info |= unclear("spin", f"S = {totals[frame, 0]} may be S or 2S")
            elif array.shape[:2] == (len(self), len(present)):
                atoms.arrays.setdefault(name, array[frame][present])
            elif array.shape[:1] == (len(self),) or not array.ndim:
                atoms.info[name] = array[frame] if array.ndim else array[()]
        atoms.info |= state_info(statements)

    def __getitem__(self, frame: int) -> Atoms:
        present = self._numbers[frame] > 0
        if "N" in self._arrays and (counts := self._by_frame(self._arrays["N"], (1,))) is not None:
            present &= np.arange(len(present)) < counts[frame, 0]
        atoms = Atoms(self._numbers[frame][present], self._positions[frame][present])
        if self._cells:
            atoms.cell, atoms.pbc = (array[frame] for array in self._cells)
        self._add_others(frame, atoms, present)
        labels: dict[str, Any] = {} if self._energies is None else {"energy": float(self._energies[frame])}
        labels |= {} if self._forces is None else {"forces": self._forces[frame][present].astype(float)}
        if labels and self._to_ev:
            atoms.calc = SinglePointCalculator(atoms, **{name: x * self._to_ev for name, x in labels.items()})
        elif "forces" in labels:
            atoms.arrays[FORCES_WITHOUT_UNIT] = labels["forces"]
        return to_angstrom(atoms, self._unit) if self._unit else atoms
