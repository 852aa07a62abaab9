"""A crystal repeated along its lattice vectors."""

import math
from collections.abc import Sequence

from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import electronic_state, meaning_of

_MOST_ATOMS = 10_000


def supercell(atoms: Atoms, repeats: Sequence[int]) -> Atoms:
    """The atoms of the first cell keep their numbers. A charge or a spin that it states is for each cell."""
    if not atoms.pbc.all():
        raise InputError("A supercell needs a crystal, and the structure is not periodic.")
    cells = math.prod(repeats)
    if cells * len(atoms) > _MOST_ATOMS:
        raise InputError(f"The supercell would have {cells * len(atoms)} atoms, which no engine can sample.")
    larger, state = atoms.repeat(tuple(repeats)), electronic_state(atoms)
    if state:
        larger.info = {key: value for key, value in larger.info.items() if not meaning_of(str(key))}
        larger.info |= {"charge": cells * state["charge"]} if "charge" in state else {}
        larger.info |= {"multiplicity": cells * state["spin"] + 1} if "spin" in state else {}
    return larger
