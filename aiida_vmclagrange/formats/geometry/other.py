"""Any other format that ASE reads."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import ase.db
import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats import limits
from aiida_vmclagrange.formats.geometry import passed_over
from aiida_vmclagrange.formats.geometry.lengths import OWN_UNIT
from aiida_vmclagrange.formats.text import read_text

# The numbers in these may be in any unit.
WITHOUT_UNIT = (
    "bundletrajectory",
    "db",
    "json",
    "lammps-data",
    "lammps-dump-text",
    "netcdftrajectory",
    "runnerdata",
    "traj",
)
# ASE converts the lengths of every other format to Å.
_UNCONVERTED = (*WITHOUT_UNIT, "aims", "dmol-arc", "dmol-car", "gen", "vasp-xdatcar", "xsf")
# Programs whose cell is always periodic, though ASE may not mark it so.
_PERIODIC = ("eon", "qbox", "runnerdata", "siesta-xv", "struct_out", "sys", "wout")
_IN_BOHR = ("castep-geom", "castep-md", "cube", "elk", "qbox", "siesta-xv", "struct", "turbomole-gradient")


@contextmanager
def failures_of_ase(path: Path, kind: str) -> Iterator[list[warnings.WarningMessage]]:
    """Turn a failure into one sentence, and collect the warnings."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield caught
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001  (ASE's readers raise whatever the bad line happens to cause)
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")
        raise InputError(f"{path} cannot be read as {kind} ({cause[:200]}).") from None


def format_of(path: Path) -> str | None:
    try:
        kind = filetype(str(path.absolute()))
    except (UnknownFileTypeError, OSError, EOFError):
        return None
    return kind if kind in ioformats and ioformats[kind].can_read and kind != "py" else None


def _keep_state(atoms: Atoms) -> None:
    """Move what may tell the charge and the spin to where it outlasts a copy."""
    results = atoms.calc.results if atoms.calc else {}
    for name in ("charges", "magmoms"):
        if results.get(name) is not None and len(results[name]) == len(atoms):
            atoms.arrays[name] = np.asarray(results[name])
            # What a program has found replaces what it started from.
            atoms.arrays.pop(f"initial_{name}", None)
    if np.isscalar(results.get("magmom")):
        atoms.info["magmom"] = float(results["magmom"])


def _frames(path: Path, kind: str) -> Iterator[Atoms]:
    if kind not in ("db", "json") or path.suffix != f".{kind}":
        yield from ase.io.iread(path, format=kind, do_not_split_by_at_sign=True)
        return
    # `ase.io` leaves out the keys of a database's rows.
    for row in ase.db.connect(path.absolute(), type=kind, serial=True, use_lock_file=False).select():
        atoms = row.toatoms()
        atoms.info |= row.key_value_pairs
        yield atoms


def read_with_ase(path: Path, kind: str, at_most: int) -> list[Atoms]:
    text = read_text(path, limits.MAX_STRUCTURE_BYTES) if kind in passed_over.FORMATS else ""
    if fault := passed_over.fault_in(kind, text):
        raise InputError(f"{path} is not read, as {fault}.")
    with failures_of_ase(path, kind):
        frames = list(itertools.islice(_frames(path, kind), at_most))
        info = passed_over.state_in(kind, text, frames[0]) if frames else {}
    if kind not in _UNCONVERTED:
        info["length_unit"] = "bohr" if kind in _IN_BOHR else OWN_UNIT
    for atoms in frames:
        _keep_state(atoms)
        atoms.info |= info
        atoms.pbc |= kind in _PERIODIC and atoms.cell.rank == 3
    return frames
