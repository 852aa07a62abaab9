"""This module has the calcfunction that ties a supercell to the stored structure that it repeats."""

from aiida import orm

from aiida_vmclagrange.data.structures import to_atoms, to_structure
from aiida_vmclagrange.formats.geometry.supercell import supercell
from aiida_vmclagrange.runtime.caching import calcfunction


@calcfunction
def repeat_cell(structure: orm.StructureData, repeats: orm.List) -> orm.StructureData:
    """Return the supercell that has so many `repeats` of the structure along each of its cell vectors."""
    return to_structure(supercell(to_atoms(structure), repeats.get_list()))
