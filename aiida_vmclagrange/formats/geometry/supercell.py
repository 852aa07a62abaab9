"""This module repeats a crystal along its lattice vectors."""

import math
from collections.abc import Sequence

from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import electronic_state, meaning_of
from aiida_vmclagrange.formats.metadata import is_measured, metadata_of, rename_clashes, with_metadata
from aiida_vmclagrange.formats.text.limits import MAX_ATOMS


def supercell(atoms: Atoms, repeats: Sequence[int]) -> Atoms:
    """Return the crystal repeated along a, b and c. The atoms of the first cell keep their indices.

    A charge or a spin that `atoms` states is multiplied by the number of cells.
    """
    if not atoms.pbc.all():
        raise InputError("A supercell needs a crystal, and the structure is not periodic.")
    cells = math.prod(repeats)
    if cells * len(atoms) > MAX_ATOMS:
        raise InputError(f"The supercell would have {cells * len(atoms)} atoms, which no engine can sample.")
    metadata, state = metadata_of(atoms), electronic_state(atoms)
    larger = with_metadata(atoms, metadata).repeat(tuple(repeats))
    # Nothing tells whether a number of the file grows with the cell, as an energy does.
    of_cell = [key for key, value in metadata.keys.items() if is_measured(value) or meaning_of(key)]
    larger.info = {key: value for key, value in atoms.info.items() if key not in metadata.keys}
    larger.info |= rename_clashes(metadata.keys, of_cell, "primitive_")
    larger.info |= {"charge": cells * state["charge"]} if "charge" in state else {}
    larger.info |= {"multiplicity": cells * state["spin"] + 1} if "spin" in state else {}
    return larger
