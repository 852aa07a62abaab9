"""One structure from a user's file."""

import io
import warnings
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text import read_text
from aiida_vmclagrange.formats.xyz import read_xyz

_TEXT_FORMATS = ("cif", "vasp", "proteindatabank")


def read_structure(path: Path) -> Atoms:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.suffix.lower() in (".xyz", ".extxyz"):
        return read_xyz(path)
    frames = _read_with_ase(path)
    if len(frames) != 1:
        raise InputError(
            f"{path} holds {'several structures' if frames else 'no structure'}, but one is wanted."
        )
    occupancies = [share for site in frames[0].info.get("occupancy", {}).values() for share in site.values()]
    if any(isinstance(share, float) and abs(share - 1) > 1e-3 for share in occupancies):
        raise InputError(f"{path} has partial occupancies.")
    return frames[0]


def _read_with_ase(path: Path) -> list[Atoms]:
    try:
        kind = filetype(str(path.resolve()))
        if kind not in ioformats or not ioformats[kind].can_read or kind in ("py", "postgresql", "mysql"):
            raise UnknownFileTypeError
    except UnknownFileTypeError:
        raise InputError(
            f"The format of {path} is not known; name it .xyz, .extxyz, .cif, .pdb or POSCAR."
        ) from None
    source = io.StringIO(read_text(path)) if kind in _TEXT_FORMATS else path
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(ase.io.read(source, index=":2", format=kind, do_not_split_by_at_sign=True))
    except Exception as error:  # noqa: BLE001  (ASE's readers raise whatever the bad line happens to cause)
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")
        raise InputError(f"{path} cannot be read as {kind} ({cause}).") from None


def electronic_state(atoms: Atoms) -> dict[str, float]:
    """The charge and the spin (up minus down) that a file's header gives.

    Data sets write `spin` for either that or the multiplicity; the parity of the electrons tells which.
    """
    info = atoms.info
    state = {"charge": info["charge"]} if "charge" in info else {}
    if multiplicity := info.get("multiplicity", info.get("mult")):
        state["spin"] = multiplicity - 1
    elif "spin" in info:
        state["spin"] = max(
            info["spin"] - (atoms.numbers.sum() - info.get("charge", 0) - info["spin"]) % 2, 0
        )
    return state
