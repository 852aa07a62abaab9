"""The `.npz` files of the revised and the original MD17 sets, which are in Å and kcal/mol."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import chemical_symbols

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats import limits

_LAYOUTS = (("nuclear_charges", "coords", "energies", "forces"), ("z", "R", "E", "F"))
_KCAL_PER_MOL = units.kcal / units.mol


def _arrays(path: Path) -> list[Any]:
    """Atomic numbers, positions, energies and forces; the last two may be None."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(path, size, limits.MAX_STRUCTURE_BYTES)
        with np.load(path, allow_pickle=False) as file:
            names = next((names for names in _LAYOUTS if names[0] in file and names[1] in file), None)
            if names is None:
                raise InputError(
                    f"{path} holds neither rMD17's nuclear_charges and coords nor MD17's z and R."
                )
            for key, usual in (("r_unit", "ang"), ("e_unit", "kcal/mol")):
                if key in file and usual not in str(file[key]).lower():
                    raise InputError(
                        f"{path} has the {key} {file[key]}, and MD17's Å and kcal/mol are expected."
                    )
            return [file.get(name) for name in names]
    except InputError:
        raise
    except (OSError, EOFError, ValueError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read as an .npz file ({str(error).rstrip('.')}).") from None


class Md17Frames:
    """Energies and forces come out in eV and eV/Å, as everywhere in ASE."""

    def __init__(self, path: Path) -> None:
        numbers, positions, energies, forces = arrays = _arrays(path)
        if any(array is not None and array.dtype.kind not in "iuf" for array in arrays):
            raise InputError(f"{path} holds something other than numbers.")
        if numbers.ndim != 1 or not np.isin(numbers, range(1, len(chemical_symbols))).all():
            raise InputError(f"{path} must hold one atomic number for each atom.")
        if positions.shape[1:] != (len(numbers), 3):
            raise InputError(
                f"{path} has {len(numbers)} atoms, but coordinates of the shape {positions.shape}."
            )
        limits.check_atoms(path, len(numbers))
        limits.check_frames(path, len(positions))
        if (energies is not None and energies.size != len(positions)) or (
            forces is not None and forces.shape != positions.shape
        ):
            raise InputError(f"{path} has energies or forces that do not match its {len(positions)} frames.")
        self._numbers, self._positions = numbers.astype(int), positions
        self._labels = {"energy": None if energies is None else energies.ravel(), "forces": forces}

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, frame: int) -> Atoms:
        atoms = Atoms(self._numbers, self._positions[frame])
        labels = {
            name: values[frame].astype(float) * _KCAL_PER_MOL
            for name, values in self._labels.items()
            if values is not None
        }
        if labels:
            atoms.calc = SinglePointCalculator(atoms, **labels)
        return atoms
