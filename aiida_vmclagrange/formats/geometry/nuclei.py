"""This module gives a structure the masses, in dalton, and the constraints that its file states."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.data import atomic_masses, chemical_symbols

ATOM_LIST = r"((?:[ ,]*\d++(?:(?:-|:|\.\.)\d+)?)+)"


def _nuclides() -> Any:
    from rdkit import Chem  # slow to import

    return Chem.GetPeriodicTable()


def nuclide_mass(number: int, nucleons: int, error: Callable[[str], Exception] = ValueError) -> float:
    """Return the mass of an isotope of the element `number`, or raise `error(cause)` if there is none."""
    if not (0 < nucleons < 999 and (mass := _nuclides().GetMassForIsotope(int(number), nucleons))):
        raise error(f"{chemical_symbols[number]} has no isotope {nucleons}")
    return mass


def nonstandard_mass(number: int, mass: float) -> float | None:
    """Return the mass, or None if it is not positive or is the element's standard weight, even rounded."""
    rounding = max(0.01, mass * (0.001 if mass % 1 else 0.005))
    return None if mass <= 0 or abs(mass - atomic_masses[number]) < rounding else mass


def intended_mass(number: int, mass: float, error: Callable[[str], Exception] = ValueError) -> float | None:
    """Return a mass that is an isotope's, return None for a standard weight or 1, and refuse any other.

    pw.x and VASP demand a mass that most runs never use, so it may be a placeholder.
    """
    if mass == 1 or nonstandard_mass(number, mass) is None:
        return None
    nuclide = int(number), round(min(mass, 999))
    is_radioactive = nuclide in ((1, 3), (6, 14)) or number in (43, 61) or number > 83
    is_common = is_radioactive or _nuclides().GetAbundanceForIsotope(*nuclide)
    if is_common and (mass == nuclide[1] or abs(mass - nuclide_mass(*nuclide, error)) < 0.04):
        return mass
    if number > 1 and abs(mass - atomic_masses[number]) < 0.6:
        return None
    raise error(
        f"{mass:g} is the mass of no common isotope of {chemical_symbols[number]}, and may be a dummy: "
        "write the standard weight, and give any other with --mass"
    )


def set_masses(atoms: Atoms, masses: Sequence[float | None]) -> Atoms:
    """Set the masses in place and return `atoms`. An atom whose mass is None has its standard weight."""
    if any(masses):
        atoms.set_masses(masses)
    return atoms


def fix_atoms(atoms: Atoms, held: Any) -> None:
    """Add the constraints for `held`, which is true where fixed and has the shape (atoms,) or (atoms, 3)."""
    if np.any(held):
        held = np.reshape(held, (len(atoms), -1))
        whole, partly = held.all(axis=1), np.flatnonzero(held.any(axis=1) & ~held.all(axis=1))
        atoms.constraints += [FixAtoms(mask=whole), *(FixCartesian(atom, held[atom]) for atom in partly)]


def add_constraints(atoms: Atoms, statements: Sequence[str], fixing: str = "", first: int = 1) -> None:
    """Fix the atoms that a file's constraints list, or mark that it has constraints of another kind.

    `fixing` is the pattern of a statement that fixes atoms. Its first group lists them, counted from `first`.
    Any other statement becomes a `FixCartesian` without axes, so that `relax` asks for --fix.
    """
    matches = [re.fullmatch(fixing, statement, re.IGNORECASE) for statement in statements]
    spans = re.findall(r"(\d+)(?:[-:.]+(\d+))?", " ".join(match[1] for match in matches if match))
    limits = [(int(start) - first, int(end or start) - first) for start, end in spans]
    if all(matches) and all(0 <= start <= end < len(atoms) for start, end in limits):
        fix_atoms(atoms, [any(start <= atom <= end for start, end in limits) for atom in range(len(atoms))])
    else:
        atoms.constraints += [FixCartesian(range(len(atoms)), mask=[False] * 3)]
