"""This module reads the arguments STRUCTURE, which is a file or a stored node, and FRAMES."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aiida import orm
from ase import Atoms

from aiida_vmclagrange.cli.output import announce
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.client.queries import load_node
from aiida_vmclagrange.data.structures import to_atoms
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.structures import (
    leaves_unit_open,
    looks_like_bohr,
    read_frames,
    read_structure,
)
from aiida_vmclagrange.formats.geometry.supercell import supercell
from aiida_vmclagrange.workflows.supercell import repeat_cell


class Structure(NamedTuple):
    """A `Structure` is the argument STRUCTURE once it is read.

    Attributes:
        atoms: The structure, in Å.
        source: What a builder is given. It is the node if one was named, so that its provenance is kept.
    """

    atoms: Atoms
    source: Atoms | orm.StructureData


def _warn_of_bohr(atoms: Atoms, path: Path, unit: str | None) -> None:
    if "length_unit" in atoms.info:
        return
    if unit is None and looks_like_bohr(atoms):
        announce(f"Warning: the distances in {path} look like bohr. If they are, give --unit bohr.")
    if unit == "bohr" and not leaves_unit_open(path):
        announce(f"Warning: the format of {path} is in angstrom, but --unit bohr has it read in bohr.")


def load_frames(
    path: Path, selection: str | None, unit: str | None, repeats: Sequence[int] | None = None
) -> list[Atoms]:
    """Return the frames of a file, in Å. The other arguments are --frames, --unit and --supercell."""
    frames = read_frames(path, selection, unit)
    _warn_of_bohr(frames[0], path, unit)
    return [supercell(atoms, repeats) for atoms in frames] if repeats else frames


def load_structure(argument: str | Path, unit: str | None, profile: str | None) -> Structure:
    """Read the file that the argument names, or else load the node. `unit` is that of the file's lengths.

    An argument with a suffix or a folder is never taken for a node.
    """
    path = Path(argument)
    if path.exists() or path.suffix or len(path.parts) != 1:
        atoms = read_structure(path, unit)
        _warn_of_bohr(atoms, path, unit)
        return Structure(atoms, atoms)
    open_profile(profile, missing=f"There is no file {argument}.")
    node = load_node(str(argument), "file or node")
    if not isinstance(node, orm.StructureData):
        raise InputError(f"Node {argument} is a {type(node).__name__}, not a StructureData.")
    if unit == "bohr":
        raise InputError("A StructureData is always in angstrom, so --unit bohr does not apply.")
    return Structure(to_atoms(node), node)


def take_structure(argument: str | Path, options: dict[str, Any]) -> Structure:
    """Return the structure or its supercell, and remove `unit` and `supercell` from a command's options."""
    given = load_structure(argument, options.pop("unit"), options["profile"])
    if not (repeats := options.pop("supercell")):
        return given
    atoms = supercell(given.atoms, repeats)
    if isinstance(given.source, Atoms) or options["dry_run"]:
        return Structure(atoms, atoms)
    return Structure(atoms, repeat_cell(given.source, orm.List(list(repeats))))
