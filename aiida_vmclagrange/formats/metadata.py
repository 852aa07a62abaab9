"""This module handles what a structure carries beside its geometry.

A structure is one ASE `Atoms`. It holds its masses, its constraints, its charge and spin, and the keys and
columns of the user's file. This module says which of those are the user's own, and what becomes of them
when the structure is changed or labelled.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.io.extxyz import per_atom_properties

from aiida_vmclagrange.formats.geometry.electrons import meaning_of
from aiida_vmclagrange.model.geometry import Geometry

PREFIX = "input_"
# The readers leave these keys for themselves.
_BOOKKEEPING = ("frame", "length_unit", "unclear_charge", "unclear_spin")
# These columns belong to `Atoms` itself.
_BUILT_IN = ("numbers", "positions", "masses")
# A reader has turned these columns into constraints.
_CONSTRAINTS = ("move_mask", "selective_dynamics")


class Metadata(NamedTuple):
    """`Metadata` holds the data that a structure file gives beside the geometry.

    Attributes:
        keys: Values for the whole structure, by name.
        columns: Arrays with one row for each atom, by name.
    """

    keys: dict[str, Any]
    columns: dict[str, Any]


def metadata_of(atoms: Atoms) -> Metadata:
    """Return the file's keys and columns, with any energy, forces and stress from ASE's calculator."""
    keys = {str(name): value for name, value in atoms.info.items() if name not in _BOOKKEEPING}
    columns = {name: column for name, column in atoms.arrays.items() if name not in _BUILT_IN + _CONSTRAINTS}
    if isinstance(atoms.calc, SinglePointCalculator) and not atoms.calc.check_state(atoms):
        for name, value in atoms.calc.results.items():
            (columns if name in per_atom_properties else keys).setdefault(name, value)
    return Metadata(keys, columns)


def with_metadata(atoms: Atoms, metadata: Metadata) -> Atoms:
    """Return a copy with the same geometry, masses and constraints, and with the given keys and columns."""
    copy = atoms.copy()
    copy.info = dict(metadata.keys)
    copy.arrays = {name: copy.arrays[name] for name in _BUILT_IN if name in copy.arrays} | metadata.columns
    return copy


def rename_clashes(
    entries: Mapping[str, Any], taken: Collection[str], prefix: str = PREFIX
) -> dict[str, Any]:
    """Return `entries` with each name in `taken` renamed, by adding `prefix` until the name is unique."""
    renamed: dict[str, Any] = {}
    for name, value in entries.items():
        free = name
        while free in taken or free in renamed or (free != name and free in entries):
            free = prefix + free
        renamed[free] = value
    return renamed


def with_state(atoms: Atoms, charge: int, spin: int) -> Atoms:
    """Return a copy that states this charge and this spin, which is up minus down electrons.

    A key of the file that contradicts them is kept under a name with `PREFIX`.
    """
    keys, columns = metadata_of(atoms)
    # Data sets mean the multiplicity by `spin`, and no other reading of that key is safe beside ours.
    agreeing = {"charge": charge, "multiplicity": spin + 1, "spin": spin + 1}
    contrary = [
        name
        for name, value in keys.items()
        if (meaning := meaning_of(name)) and not np.array_equal(value, agreeing.get(meaning, ()))
    ]
    state = {"charge": charge, "multiplicity": spin + 1}
    return with_metadata(atoms, Metadata(rename_clashes(keys, contrary) | state, columns))


def is_measured(value: Any) -> bool:
    """Return whether a value is real, and so may depend on the geometry, unlike a name, a count or a flag."""
    return isinstance(value, float | np.floating) or (
        isinstance(value, np.ndarray) and value.dtype.kind == "f"
    )


def with_fixed(atoms: Atoms, fixed: Sequence[int]) -> Atoms:
    """Return a copy whose only constraint fixes the atoms with the indices `fixed`, counted from 0."""
    held = atoms.copy()
    held.constraints = [FixAtoms(fixed)] if fixed else []
    return held


def moved_to(atoms: Atoms, geometry: Geometry) -> Atoms:
    """Return the structure at another geometry, without real-valued data such as the file's forces.

    Call `with_state` first, since the magnetic moments and atomic charges that may give the state are
    dropped too.
    """
    kept = ({name: x for name, x in entries.items() if not is_measured(x)} for entries in metadata_of(atoms))
    moved, place = with_metadata(atoms, Metadata(*kept)), geometry.to_atoms()
    moved.positions, moved.cell = place.positions, place.cell if atoms.pbc.any() else atoms.cell
    return moved
