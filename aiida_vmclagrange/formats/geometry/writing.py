"""This module writes a structure to a file that this package and others can read."""

from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import electronic_state
from aiida_vmclagrange.formats.results.destinations import replacing, require_writable
from aiida_vmclagrange.formats.results.extxyz import for_extxyz


def format_for(path: Path, atoms: Atoms) -> str:
    """Return ASE's name for the format of `path`. Raise `InputError` unless that can hold the structure."""
    require_writable(path)
    suffix, is_poscar = path.suffix.lower(), path.name.upper().startswith(("POSCAR", "CONTCAR"))
    if suffix in (".xyz", ".extxyz"):
        return "extxyz"
    if not (atoms.pbc.any() and (suffix in (".cif", ".vasp") or is_poscar)):
        others = ", .cif or .vasp, or start with POSCAR" if atoms.pbc.any() else ""
        raise InputError(f"The name of {path} must end in .xyz or .extxyz{others}.")
    lost = [name for name, value in electronic_state(atoms).items() if value]
    lost += ["masses"] * (not np.allclose(atoms.get_masses(), atomic_masses[atoms.numbers], rtol=1e-4))
    lost += ["fixed atoms"] * (suffix == ".cif" and bool(atoms.constraints))
    if lost:
        raise InputError(f"{path} could not hold the structure's {' and '.join(lost)}: write .extxyz.")
    return "cif" if suffix == ".cif" else "vasp"


def write_structure(path: Path, atoms: Atoms) -> None:
    """Write the structure as extended XYZ, CIF or POSCAR, as the name of `path` asks."""
    kind = format_for(path, atoms)
    with replacing(path) as draft:
        ase.io.write(draft, for_extxyz(atoms), format=kind)
