"""The masses and the constraints that a file states, in `arrays["masses"]` and `constraints`."""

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
    if not (0 < nucleons < 999 and (mass := _nuclides().GetMassForIsotope(int(number), nucleons))):
        raise error(f"{chemical_symbols[number]} has no isotope {nucleons}")
    return mass


def nonstandard_mass(number: int, mass: float) -> float | None:
    """None for the standard weight, rounded or from an older table, and for a mass that is not positive."""
    rounding = max(0.01, mass * (0.001 if mass % 1 else 0.005))
    return None if mass <= 0 or abs(mass - atomic_masses[number]) < rounding else mass


def intended_mass(number: int, mass: float, error: Callable[[str], Exception] = ValueError) -> float | None:
    """Some programs demand a mass that most runs never use, so only that of an isotope counts."""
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
    """An atom whose mass is None has its standard weight."""
    if any(masses):
        atoms.set_masses(masses)
    return atoms


def fix_atoms(atoms: Atoms, held: Any) -> None:
    """`held` says whether each atom is fixed, or each of its three coordinates."""
    if np.any(held):
        held = np.reshape(held, (len(atoms), -1))
        whole, partly = held.all(axis=1), np.flatnonzero(held.any(axis=1) & ~held.all(axis=1))
        atoms.constraints += [FixAtoms(mask=whole), *(FixCartesian(atom, held[atom]) for atom in partly)]


def add_constraints(atoms: Atoms, statements: Sequence[str], fixing: str = "", first: int = 1) -> None:
    """Statements that match `fixing` list fixed atoms in its `ATOM_LIST`, counted from `first`.

    Any other constraint becomes a FixCartesian without axes, so that `relax` asks for --fix.
    """
    matches = [re.fullmatch(fixing, statement, re.IGNORECASE) for statement in statements]
    spans = re.findall(r"(\d+)(?:[-:.]+(\d+))?", " ".join(match[1] for match in matches if match))
    limits = [(int(start) - first, int(end or start) - first) for start, end in spans]
    if all(matches) and all(0 <= start <= end < len(atoms) for start, end in limits):
        fix_atoms(atoms, [any(start <= atom <= end for start, end in limits) for atom in range(len(atoms))])
    else:
        atoms.constraints += [FixCartesian(range(len(atoms)), mask=[False] * 3)]
