"""This module converts a structure's lengths to Å, and builds a cell from edges and angles.

A reader returns Å. If the file states its unit, or its program has a default, the reader names it in
`info["length_unit"]`, so that the user's `--unit` is checked against it and not applied a second time.
"""

from collections.abc import Callable, Sequence

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.cell import Cell

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Array

UNITS = ("angstrom", "bohr")
IN_ANGSTROM = {"angstrom": 1.0, "bohr": BOHR_IN_ANGSTROM, "nm": 10.0, "pm": 0.01}
# This stands for the unit if a reader has converted the lengths, and does not know from what.
OWN_UNIT = "a unit that it states itself"
_SPELLINGS = {
    **dict.fromkeys(("angstrom", "angstroem", "ångström", "ang", "an", "å"), "angstrom"),
    **dict.fromkeys(("bohr", "au", "a.u.", "a.u", "atomic", "a0"), "bohr"),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), "nm"),
    **dict.fromkeys(("pm", "picometer", "picometre"), "pm"),
}


def unit_named(word: str) -> str | None:
    """Return the key of `IN_ANGSTROM` that a word spells, or None."""
    return _SPELLINGS.get(word.lower().removesuffix("s"))


def _scale(atoms: Atoms, factor: float) -> None:
    labels = atoms.calc.results if atoms.calc else None
    atoms.positions *= factor
    atoms.cell.array[:] *= factor
    # ASE drops the labels of atoms that have moved.
    atoms.calc = SinglePointCalculator(atoms, **labels) if labels else None


def to_angstrom(atoms: Atoms, unit: str) -> Atoms:
    """Convert `atoms` in place from the file's `unit` to Å, note that unit in `info`, and return them."""
    if unit != "angstrom":
        _scale(atoms, IN_ANGSTROM[unit])
    atoms.info["length_unit"] = unit
    return atoms


def with_users_unit(atoms: Atoms, place: str, unit: str | None) -> Atoms:
    """Apply the user's `unit` if the file names none, and raise `InputError` if it names another."""
    if unit not in (None, *UNITS):
        raise InputError(f"Unknown unit '{unit}': choose from {', '.join(UNITS)}.")
    declared = atoms.info.get("length_unit")
    if declared not in (*IN_ANGSTROM, OWN_UNIT):
        if unit == "bohr":
            _scale(atoms, BOHR_IN_ANGSTROM)
    elif unit not in (None, declared) and (declared, unit) != (OWN_UNIT, "angstrom"):
        raise InputError(f"{place}: the file gives its lengths in {declared}, so leave out --unit {unit}.")
    return atoms


def cell_from_parameters(parameters: Sequence[float], error: Callable[[str], Exception]) -> Array:
    """Return the lattice vectors as rows, from three edges and three angles in degrees.

    The vector a lies along x, and b in the xy plane. `error` turns a cause into the exception to raise.
    """
    angles = parameters[3:]
    if not 2 * max(angles) < sum(angles) < 360:
        raise error("no cell has these angles")
    if min(parameters[:3]) <= 0:
        raise error("the edges of a cell must be positive")
    return Cell.fromcellpar(list(parameters)).array
