"""This module defines the coordinates that a scan can follow. Its lengths are in angstrom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.record import Array

# Curves are polynomials in this power of the coordinate: the series of Simons, Parr and Finlan for
# a distance, and that of Birch and Murnaghan for a volume.
POWERS = {"bond": -1.0, "fragment": -1.0, "displacement": 1.0, "volume": -2 / 3}


@dataclass(frozen=True)
class ScanLine:
    """A `ScanLine` is a coordinate along which some atoms move together in a straight line.

    Attributes:
        title: The name of the coordinate in tables and figures.
        moved: The atoms that move, counted from 0.
        direction: The unit vector (3,) along which they move.
        start: The value of the coordinate in the given structure, in angstrom.
    """

    title: str
    moved: list[int]
    direction: Array
    start: float

    def at(self, atoms: Atoms, shift: float) -> Atoms:
        """Return a copy of `atoms` in which the coordinate is larger by `shift` angstrom."""
        shifted = atoms.copy()
        shifted.positions[self.moved] += shift * self.direction
        return shifted

    def projection(self, count: int) -> Array:
        """Return weights (atom, 3) for `count` atoms. `sum(weights * forces)` is the force along the line."""
        weights = np.zeros((count, 3))
        weights[self.moved] = self.direction
        return weights


def scaled(atoms: Atoms, volume_ratio: float) -> Atoms:
    """Return a copy of a crystal, strained isotropically to `volume_ratio` times its volume."""
    strained = atoms.copy()
    strained.set_cell(atoms.cell.array * volume_ratio ** (1 / 3), scale_atoms=True)
    return strained


def _unit(vector: Array, complaint: str) -> tuple[Array, float]:
    length = float(np.linalg.norm(vector))
    if not 1e-6 < length < np.inf:
        raise InputError(complaint)
    return vector / length, length


def require_atom_numbers(numbers: Sequence[int], atoms: Atoms) -> None:
    """Raise `InputError` unless all `numbers`, which count from 1, name atoms of the structure."""
    if outside := [number for number in numbers if number not in range(1, len(atoms) + 1)]:
        raise InputError(f"There is no atom {outside[0]}: the atoms are numbered from 1 to {len(atoms)}.")


def line(
    atoms: Atoms, kind: str, numbers: Sequence[int], direction: Sequence[float] | None = None
) -> ScanLine:
    """Return the coordinate of a scan that moves atoms.

    Args:
        atoms: The structure at which the scan is centred.
        kind: A "bond" moves its second atom away from its first. A "displacement" moves one atom. A
            "fragment" moves some atoms away from the centre of the others.
        numbers: The atoms, counted from 1.
        direction: The direction of a displacement, of any length. None means along x.

    Raises:
        InputError: If the atoms or the direction do not define such a coordinate.
    """
    require_atom_numbers(numbers, atoms)
    if len(set(numbers)) < len(numbers):
        raise InputError(f"The {kind} names an atom twice.")
    indices = [number - 1 for number in numbers]
    names = [f"{atoms.symbols[index]}{index + 1}" for index in indices]
    if kind == "bond" and len(indices) == 2:
        vector = atoms.get_distance(indices[0], indices[1], mic=atoms.pbc.any(), vector=True)
        return ScanLine("-".join(names) + " distance", indices[1:], *_unit(vector, "The bond has no length."))
    if kind == "displacement" and len(indices) == 1:
        vector = np.array((1, 0, 0) if direction is None else direction, dtype=float)
        unit, _ = _unit(vector, "The direction must be three finite numbers, not all zero.")
        return ScanLine(f"Displacement of {names[0]}", indices, unit, 0.0)
    if kind == "fragment" and 0 < len(indices) < len(atoms):
        others = np.delete(atoms.positions, indices, axis=0)
        vector = atoms.positions[indices].mean(axis=0) - others.mean(axis=0)
        complaint = "The fragment and the other atoms have the same centre."
        return ScanLine("Distance between the fragments' centres", indices, *_unit(vector, complaint))
    raise InputError("A scan takes a bond of two atoms, one atom to displace, or a fragment of some atoms.")
