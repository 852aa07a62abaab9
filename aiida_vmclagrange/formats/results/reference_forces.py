"""Frames that bring their own reference forces, such as a published data set."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.npz import FORCES_WITHOUT_UNIT
from aiida_vmclagrange.formats.geometry.structures import read_frames
from aiida_vmclagrange.formats.text.quantities import in_unit
from aiida_vmclagrange.model.record import Array

_USUAL_UNITS = "eV/Å", "kcal/mol/Å", "kJ/mol/Å", "hartree/bohr", "hartree/Å"
# In angstrom: a file in single precision, or with five decimals, still has the same frame.
_SAME_POSITION = 2e-5
# So much smaller an RMSE in another unit is no chance.
_CLEARLY_BETTER = 3


def _in_atomic_units(unit: str) -> float:
    try:
        return in_unit(f"1 {unit}", "hartree/bohr")
    except ValueError:
        raise InputError(f"'{unit}' is no unit of force: choose from {', '.join(_USUAL_UNITS)}.") from None


def _forces(atoms: Atoms) -> Array | None:
    """MACE's files have them under another name."""
    found = atoms.calc.results.get("forces") if atoms.calc else None
    for name in FORCES_WITHOUT_UNIT, "REF_forces":
        found = atoms.arrays.get(name) if found is None else found
    is_usable = found is not None and found.dtype.kind == "f" and found.shape == atoms.positions.shape
    return found if is_usable else None


def _is_same(first: Atoms, second: Atoms) -> bool:
    return (
        np.array_equal(first.numbers, second.numbers)
        and np.abs(first.positions - second.positions).max() < _SAME_POSITION
        and np.array_equal(first.pbc, second.pbc)
        and (not first.pbc.any() or np.abs(first.cell.array - second.cell.array).max() < _SAME_POSITION)
    )


class ReferenceForces(NamedTuple):
    """`unit` is that of the numbers in `frames`."""

    path: Path
    frames: list[Atoms]
    unit: str

    @classmethod
    def read(cls, path: Path, unit: str | None = None) -> "ReferenceForces":
        """`unit` is for a file that does not say. By default it is eV/Å, as in ASE and PhysNet."""
        frames = [atoms for atoms in read_frames(path) if _forces(atoms) is not None]
        if not frames:
            raise InputError(f"{path} holds no forces to compare with.")
        if unit is not None:
            _in_atomic_units(unit)
        is_converted = path.suffix.lower() == ".npz" and FORCES_WITHOUT_UNIT not in frames[0].arrays
        return cls(path, frames, _USUAL_UNITS[0] if unit is None or is_converted else unit)

    def on(self, atoms: Atoms) -> Array | None:
        """In hartree/bohr, or None if no frame has these atoms in these places."""
        found = next((_forces(frame) for frame in self.frames if _is_same(frame, atoms)), None)
        if found is not None and not np.isfinite(found).all():
            raise InputError(f"{self.path} has a force that is not a finite number.")
        return None if found is None else found * _in_atomic_units(self.unit)

    def require_plausible(self, given: Sequence[Array], computed: Sequence[Array]) -> None:
        """A wrong unit or sign would else come out as a large RMSE of every method."""
        theirs, ours = np.concatenate(given) / _in_atomic_units(self.unit), np.concatenate(computed)
        deviations = {
            (unit, sign): np.linalg.norm(sign * _in_atomic_units(unit) * theirs - ours)
            for unit in (self.unit, *_USUAL_UNITS)
            for sign in (1, -1)
        }
        unit, sign = min(deviations, key=deviations.__getitem__)
        if _CLEARLY_BETTER * deviations[unit, sign] < deviations[self.unit, 1]:
            raise InputError(
                f"The forces in {self.path} look like {unit}, not {self.unit}: give --reference-unit {unit}."
                if sign > 0
                else f"The forces in {self.path} look like gradients, which have the opposite sign."
            )
