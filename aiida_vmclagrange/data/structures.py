"""This module converts between AiiDA's structures and ASE's, and loses nothing on the way.

A `StructureData` has the geometry, and the masses in its kinds. The charge, the spin, the constraints and the
file's own keys and columns go into one more attribute of the same node. So they stay with it wherever it is
passed, archived or named by its UUID.
"""

import json
from typing import Any

import numpy as np
from aiida import orm
from ase import Atoms
from ase.constraints import dict2constraint
from ase.data import atomic_masses, atomic_numbers

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.metadata import (
    Metadata,
    metadata_of,
    moved_to,
    with_fixed,
    with_metadata,
    with_state,
)
from aiida_vmclagrange.model.geometry import Geometry

# This attribute holds JSON as text, since AiiDA would round the numbers of a mapping and refuse a NaN.
_ATTRIBUTE = "vmclagrange"
_RELAXATION = "aiida.workflows:vmclagrange.relax"


def site_symbols(structure: orm.StructureData) -> list[str]:
    """Return the element of each atom."""
    symbols = {kind.name: kind.symbol for kind in structure.kinds}
    return [symbols[site.kind_name] for site in structure.sites]


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"__array__": value.tolist()}
    return value.item() if isinstance(value, np.generic) else getattr(value, "symbol", str(value))


def _from_json(mapping: dict[str, Any]) -> Any:
    return np.array(mapping["__array__"]) if "__array__" in mapping else mapping


def to_structure(atoms: Atoms | orm.StructureData) -> orm.StructureData:
    """Return a new, unstored node for `Atoms`. A node is returned as it is, to keep its provenance."""
    if isinstance(atoms, orm.StructureData):
        return atoms
    cell, masses = atoms.cell.array if atoms.pbc.any() else None, atoms.get_masses()
    # Tags are left out here, since they would split an element into kinds.
    untagged = Atoms(atoms.numbers, atoms.positions, masses=masses, cell=cell, pbc=atoms.pbc)
    node = orm.StructureData(ase=untagged)
    carried = metadata_of(atoms)._asdict()
    carried["constraints"] = [own.todict() for own in atoms.constraints if hasattr(own, "index")]
    if cell is None and atoms.cell.any():
        carried["box"] = atoms.cell.array
    node.base.attributes.set(_ATTRIBUTE, json.dumps(carried, default=_to_json, skipkeys=True))
    return node


def bare_atoms(structure: orm.StructureData) -> Atoms:
    """Return only the elements, the positions and the cell. Raise `InputError` for partial occupancies."""
    if structure.is_alloy or structure.has_vacancies:
        raise InputError("The structure has partial occupancies.")
    positions = [site.position for site in structure.sites] or None
    return Atoms(site_symbols(structure), positions, cell=structure.cell, pbc=structure.pbc)


def _is_isotope(kind: orm.Kind) -> bool:
    """Return whether the mass is neither AiiDA's standard atomic weight nor ASE's, which differ a little."""
    weights = atomic_masses[atomic_numbers[kind.symbol]], orm.Kind(symbols=kind.symbol).mass
    return not np.isclose(kind.mass, weights, rtol=1e-9).any()


def _set_isotope_masses(atoms: Atoms, structure: orm.StructureData) -> None:
    masses = {kind.name: kind.mass for kind in structure.kinds}
    if any(map(_is_isotope, structure.kinds)):
        atoms.set_masses([masses[site.kind_name] for site in structure.sites])


def _with_relaxation_inputs(atoms: Atoms, structure: orm.StructureData) -> Atoms:
    """Add the charge, spin, masses and fixed atoms of the relaxation that made the structure, if one did.

    Release 0.2 stored relaxed structures without them.
    """
    study: Any = structure.creator.caller if structure.is_stored and structure.creator else None
    if study is None or study.process_type != _RELAXATION:
        return atoms
    scf, fixed = study.inputs.scf.parameters, study.inputs.fixed.get_list()
    atoms = with_fixed(atoms, [number - 1 for number in fixed])
    _set_isotope_masses(atoms, study.inputs.structure)
    return with_state(atoms, scf["charge"], scf["spin"])


def to_atoms(structure: orm.StructureData) -> Atoms:
    """Return the structure as `Atoms`, with its masses, constraints, charge, spin and the file's metadata."""
    atoms = bare_atoms(structure)
    _set_isotope_masses(atoms, structure)
    if (text := structure.base.attributes.get(_ATTRIBUTE, None)) is None:
        return _with_relaxation_inputs(atoms, structure)
    carried = json.loads(text, object_hook=_from_json)
    atoms.constraints = [dict2constraint(own) for own in carried["constraints"]]
    atoms.cell = carried.get("box", atoms.cell)
    # A clone keeps the attribute, even if its sites are then changed.
    columns = {name: values for name, values in carried["columns"].items() if len(values) == len(atoms)}
    return with_metadata(atoms, Metadata(carried["keys"], columns))


def to_geometry(structure: orm.StructureData) -> Geometry:
    """Return the elements, the positions and the cell, in bohr."""
    return Geometry.of(bare_atoms(structure))


def moved_structure(structure: orm.StructureData, geometry: Geometry) -> orm.StructureData:
    """Return a new, unstored node for the same structure at another `geometry`."""
    return to_structure(moved_to(to_atoms(structure), geometry))
