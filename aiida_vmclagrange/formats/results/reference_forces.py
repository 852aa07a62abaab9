"""This module reads reference forces from a file of frames, such as a published data set."""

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
# Positions within this many Å are the same, so that single precision or five decimals will do.
_SAME_POSITION = 2e-5
# An RMSE that is smaller by this factor in another unit shows that the unit is wrong.
_CLEARLY_BETTER = 3


def _in_atomic_units(unit: str) -> float:
    try:
        return in_unit(f"1 {unit}", "hartree/bohr")
    except ValueError:
        raise InputError(f"'{unit}' is no unit of force: choose from {', '.join(_USUAL_UNITS)}.") from None


def _forces(atoms: Atoms) -> Array | None:
    """Return the frame's forces in the file's unit, or None. MACE's files call them `REF_forces`."""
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
    """`ReferenceForces` holds the frames of a file that have forces. Those forces are in `unit`."""

    path: Path
    frames: list[Atoms]
    unit: str

    @classmethod
    def read(cls, path: Path, unit: str | None = None) -> "ReferenceForces":
        """Read the file. `unit` is that of its forces, unless the file says; None means eV/Å, as in ASE."""
        frames = [atoms for atoms in read_frames(path) if _forces(atoms) is not None]
        if not frames:
            raise InputError(f"{path} holds no forces to compare with.")
        if unit is not None:
            _in_atomic_units(unit)
        is_converted = path.suffix.lower() == ".npz" and FORCES_WITHOUT_UNIT not in frames[0].arrays
        return cls(path, frames, _USUAL_UNITS[0] if unit is None or is_converted else unit)

    def on(self, atoms: Atoms) -> Array | None:
        """Return the forces on `atoms` in hartree/bohr, shape (atoms, 3), or None if no frame matches."""
        found = next((_forces(frame) for frame in self.frames if _is_same(frame, atoms)), None)
        if found is not None and not np.isfinite(found).all():
            raise InputError(f"{self.path} has a force that is not a finite number.")
        return None if found is None else found * _in_atomic_units(self.unit)

    def require_plausible(self, given: Sequence[Array], computed: Sequence[Array]) -> None:
        """Raise `InputError` if the file's forces fit much better in another unit or with the other sign.

        Such a slip would otherwise show as a large RMSE of every method.

        Args:
            given: The file's forces on each structure, as `on` returns them.
            computed: The forces that were computed for the same structures, in hartree/bohr.
        """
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
