"""This module reads structures and trajectories from a user's file, in Å."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii
from ase.neighborlist import neighbor_list
from scipy.spatial import KDTree

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry import ase_readers, cif, logs, molfile, npz, pdb, poscar
from aiida_vmclagrange.formats.geometry.decks import cp2k, espresso, gaussian, nwchem, orca, turbomole
from aiida_vmclagrange.formats.geometry.electrons import has_moments, mark_magnetic
from aiida_vmclagrange.formats.geometry.lengths import with_users_unit
from aiida_vmclagrange.formats.geometry.recognition import detect_format
from aiida_vmclagrange.formats.geometry.selection import select_frames
from aiida_vmclagrange.formats.geometry.xyz.frames import XyzFrames
from aiida_vmclagrange.formats.metadata import rename_clashes
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import read_text
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Array

# Bounds on the shortest distance over the sum of radii. It is 0.77 in N2 and 1.19 in H2, but 1.46 and 2.26
# if their lengths in bohr are read as Å.
_STRETCH_OF_BOHR = (1.4, 2.5, 4.5)
_NOBLE_GASES = (2, 10, 18, 36, 54)
# A crystal with fewer Å³ for each atom is too dense to be in bohr, even if it has no bonds.
_CONDENSED_VOLUME = 7.0

_Frames = list[Atoms] | XyzFrames | molfile.MolfileFrames | npz.NpzFrames
_TEXT_READERS: dict[str, Callable[[Path, str], _Frames]] = {
    "cif": cif.read_cif,
    "cp2k-restart": cp2k.read_cp2k_input,
    "espresso-in": espresso.read_espresso_input,
    "extxyz": XyzFrames,
    "gaussian-in": gaussian.read_gaussian_input,
    "gaussian-out": logs.read_gaussian_log,
    "nwchem-in": nwchem.read_nwchem_input,
    "orca-input": orca.read_orca_input,
    "orca-output": logs.read_orca_log,
    "proteindatabank": pdb.read_pdb,
    "sdf": molfile.MolfileFrames,
    "turbomole": turbomole.read_turbomole,
    "vasp": poscar.read_poscar,
}


def read_structure(path: Path, unit: str | None = None) -> Atoms:
    """Return the one structure of a file, in Å, or raise `InputError`.

    `unit` is "angstrom" or "bohr", for a file that does not state its unit of length. None means Å.
    """
    frames = _open(path, at_most=2)
    if len(frames) > 1:
        raise InputError(f"{path} holds several structures, but one is wanted; `label` takes several.")
    return _checked(frames[0], str(path), unit)


def read_frames(path: Path, selection: str | None = None, unit: str | None = None) -> list[Atoms]:
    """Return the frames that `selection` names, such as "0:100:10" or "3,7,20:25", counted from 0.

    None selects all, and `unit` is as in `read_structure`. `info["frame"]` is a frame's index in the file.
    Energies and forces in the file are kept where `get_potential_energy` and `get_forces` find them.
    """
    frames = _open(path, at_most=limits.MAX_FRAMES + 1)
    limits.check_frames(path, len(frames))
    chosen = []
    for index in select_frames(selection, len(frames), path):
        chosen.append(atoms := _checked(frames[index], f"{path}, frame {index}", unit))
        atoms.info = rename_clashes(atoms.info, ["frame"]) | {"frame": index}
    return chosen


def _open(path: Path, at_most: int) -> _Frames:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    limits.check_bytes(path, path.stat().st_size, limits.MAX_STRUCTURE_BYTES)
    frames: _Frames
    if (kind := detect_format(path)) == "npz":
        frames = npz.NpzFrames(path)
    elif kind in _TEXT_READERS:
        text = read_text(path, limits.MAX_STRUCTURE_BYTES)
        frames = _TEXT_READERS[kind](path, text) if text.strip() else []
    else:
        frames = ase_readers.read_with_ase(path, kind, at_most)
    if not len(frames):
        raise InputError(f"{path} holds no structure.")
    return frames


def leaves_unit_open(path: Path) -> bool:
    """Return whether the file's format allows any unit of length, and so may need --unit."""
    return detect_format(path) in ("extxyz", "npz", *ase_readers.WITHOUT_UNIT)


def _checked(atoms: Atoms, place: str, unit: str | None) -> Atoms:
    """Refuse a frame that cannot be computed, and return it with the user's `unit` applied."""
    limits.check_atoms(place, len(atoms))
    sites = atoms.info["occupancy"].values() if isinstance(atoms.info.get("occupancy"), dict) else []
    shares = [share for site in sites if isinstance(site, dict) for share in site.values()]
    for name, column in atoms.arrays.items():
        # Programs that know no occupancy write 0 for all atoms.
        if name.lower() in ("occ", "occupancy", "occupancies") and column.dtype.kind in "if" and column.any():
            shares += column.astype(float).ravel().tolist()
    for failed, cause in (
        (not len(atoms), "there are no atoms"),
        (np.any((atoms.numbers < 1) | (atoms.numbers > 118)), "an atom is not an element"),
        (not np.all(atoms.arrays.get("masses", 1) > 0), "a mass is not positive"),
        (not np.isfinite([*atoms.positions, *atoms.cell]).all(), "a coordinate is not a finite number"),
        (atoms.pbc.any() and not atoms.pbc.all(), "the cell is periodic in only some directions"),
        (atoms.pbc.any() and atoms.cell.volume < 1e-3, "the cell has no volume"),
        (any(isinstance(s, float) and abs(s - 1) > 1e-3 for s in shares), "there are partial occupancies"),
    ):
        if failed:
            raise InputError(f"{place}: {cause}.")
    # In our own data sets the spin is the one that was computed, whatever the user's columns say.
    if has_moments(atoms) and "format_version" not in atoms.info:
        mark_magnetic(atoms, "the atoms have magnetic moments")
    return with_users_unit(atoms, place, unit)


def close_pairs(atoms: Atoms, cutoff: float) -> tuple[Array, Array, Array]:
    """Return the first atom, the second atom and the distance of each pair within `cutoff`, in Å."""
    if atoms.pbc.any():
        return neighbor_list("ijd", atoms, cutoff)
    # Without a cell to divide, ASE's search takes memory for all pairs.
    first, second = KDTree(atoms.positions).query_pairs(cutoff, output_type="ndarray").T
    return first, second, np.linalg.norm(atoms.positions[first] - atoms.positions[second], axis=1)


def looks_like_bohr(atoms: Atoms) -> bool:
    """Return whether no two atoms are bonded, although some would be if the lengths were in bohr."""
    volume = atoms.cell.volume / len(atoms) if atoms.pbc.any() else np.inf
    if volume < _CONDENSED_VOLUME:
        return False
    radii = (vdw_radii if np.isin(atoms.numbers, _NOBLE_GASES).all() else covalent_radii)[atoms.numbers]
    # Even the nearest neighbours of atomic hydrogen are further apart than a bond.
    longest = _STRETCH_OF_BOHR[2 if volume * BOHR_IN_ANGSTROM**3 < _CONDENSED_VOLUME else 1]
    first, second, distances = close_pairs(atoms, 2 * longest * radii.max())
    stretch = (distances / (radii[first] + radii[second])).min(initial=np.inf)
    return bool(_STRETCH_OF_BOHR[0] < stretch < longest)
