"""Structures and trajectories from a user's file, in Å."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from scipy.spatial import KDTree

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats import limits
from aiida_vmclagrange.formats.geometry import other
from aiida_vmclagrange.formats.geometry.cif import read_cif
from aiida_vmclagrange.formats.geometry.decks.cp2k import read_cp2k_input
from aiida_vmclagrange.formats.geometry.decks.espresso import read_espresso_input
from aiida_vmclagrange.formats.geometry.decks.gaussian import read_gaussian_input
from aiida_vmclagrange.formats.geometry.decks.nwchem import read_nwchem_input
from aiida_vmclagrange.formats.geometry.decks.orca import read_orca_input
from aiida_vmclagrange.formats.geometry.decks.turbomole import read_turbomole
from aiida_vmclagrange.formats.geometry.lengths import with_users_unit
from aiida_vmclagrange.formats.geometry.logs import read_gaussian_log, read_orca_log
from aiida_vmclagrange.formats.geometry.molfile import MolfileFrames
from aiida_vmclagrange.formats.geometry.npz import NpzFrames
from aiida_vmclagrange.formats.geometry.pdb import read_pdb
from aiida_vmclagrange.formats.geometry.poscar import read_poscar
from aiida_vmclagrange.formats.geometry.recognition import kind_of
from aiida_vmclagrange.formats.geometry.selection import select
from aiida_vmclagrange.formats.geometry.xyz.frames import XyzFrames
from aiida_vmclagrange.formats.text import line_error, read_text
from aiida_vmclagrange.model.record import Array

# The shortest bond over the sum of covalent radii is 0.77 in N2 and 1.19 in H2; in bohr, 1.46 and 2.26.
_STRETCH_OF_BOHR = (1.4, 2.5)


class _Frames(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, frame: int, /) -> Atoms: ...


_TEXT_READERS: dict[str, Callable[[Path, str], _Frames]] = {
    "cif": read_cif,
    "cp2k-restart": read_cp2k_input,
    "espresso-in": read_espresso_input,
    "extxyz": XyzFrames,
    "gaussian-in": read_gaussian_input,
    "gaussian-out": read_gaussian_log,
    "nwchem-in": read_nwchem_input,
    "orca-input": read_orca_input,
    "orca-output": read_orca_log,
    "proteindatabank": read_pdb,
    "sdf": MolfileFrames,
    "turbomole": read_turbomole,
    "vasp": read_poscar,
}


def read_structure(path: Path, unit: str | None = None) -> Atoms:
    """The one structure of a file. `unit` is that of its lengths; by default Å, or what the file declares."""
    frames = _open(path, at_most=2)
    if len(frames) > 1:
        if isinstance(frames, XyzFrames):
            raise line_error(
                path, frames.line_of(1), "a second frame starts here, but one structure is wanted"
            )
        raise InputError(f"{path} holds several structures, but one is wanted; `label` takes several.")
    return _checked(frames[0], str(path), unit)


def read_frames(path: Path, selection: str | None = None, unit: str | None = None) -> list[Atoms]:
    """The frames that `selection` names, such as "0:100:10" or "3,7,20:25", counted from 0; by default all.

    `info["frame"]` is a frame's index in the file. Energies and forces in the file are kept, where
    `get_potential_energy` and `get_forces` find them.
    """
    with _collector_paused():
        frames = _open(path, at_most=limits.MAX_FRAMES + 1)
        limits.check_frames(path, len(frames))
        chosen = []
        for index in select(selection, len(frames), path):
            chosen.append(_checked(frames[index], f"{path}, frame {index}", unit))
            chosen[-1].info["frame"] = index
    return chosen


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Python's garbage collector would walk again and again through the frames read so far."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _open(path: Path, at_most: int) -> _Frames:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    limits.check_bytes(path, path.stat().st_size, limits.MAX_STRUCTURE_BYTES)
    frames: _Frames
    if (kind := kind_of(path)) == "npz":
        frames = NpzFrames(path)
    elif kind in _TEXT_READERS:
        text = read_text(path, limits.MAX_STRUCTURE_BYTES)
        frames = _TEXT_READERS[kind](path, text) if text.strip() else []
    else:
        frames = other.read_with_ase(path, kind, at_most)
    if not len(frames):
        raise InputError(f"{path} holds no structure.")
    return frames


def leaves_unit_open(path: Path) -> bool:
    """False for a format that is in Å by its definition, or that names its unit."""
    return kind_of(path) in ("extxyz", "npz", *other.WITHOUT_UNIT)


def _checked(atoms: Atoms, place: str, unit: str | None) -> Atoms:
    limits.check_atoms(place, len(atoms))
    sites = atoms.info["occupancy"].values() if isinstance(atoms.info.get("occupancy"), dict) else []
    shares = [share for site in sites if isinstance(site, dict) for share in site.values()]
    for failed, cause in (
        (not len(atoms), "there are no atoms"),
        (not atoms.numbers.all(), "an atom is not an element"),
        (
            not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()),
            "a coordinate is not a finite number",
        ),
        (atoms.pbc.any() and not atoms.pbc.all(), "the cell is periodic in only some directions"),
        (atoms.pbc.any() and atoms.cell.volume < 1e-3, "the cell has no volume"),
        (any(isinstance(s, float) and abs(s - 1) > 1e-3 for s in shares), "there are partial occupancies"),
    ):
        if failed:
            raise InputError(f"{place}: {cause}.")
    return with_users_unit(atoms, place, unit)


def close_pairs(atoms: Atoms, cutoff: float) -> tuple[Array, Array, Array]:
    """The two indices and the distance of each pair within `cutoff`."""
    if atoms.pbc.any():
        return neighbor_list("ijd", atoms, cutoff)
    # Without a cell to divide, ASE's search takes memory for all pairs.
    first, second = KDTree(atoms.positions).query_pairs(cutoff, output_type="ndarray").T
    return first, second, np.linalg.norm(atoms.positions[first] - atoms.positions[second], axis=1)


def looks_like_bohr(atoms: Atoms) -> bool:
    """True if no two atoms are bonded, but some would be if the lengths were in bohr."""
    if atoms.pbc.any() and atoms.cell.volume < 1:
        return False
    radii = covalent_radii[atoms.numbers]
    first, second, distances = close_pairs(atoms, 2 * _STRETCH_OF_BOHR[1] * radii.max())
    stretch = (distances / (radii[first] + radii[second])).min(initial=np.inf)
    return bool(_STRETCH_OF_BOHR[0] < stretch < _STRETCH_OF_BOHR[1])
