"""This module reads the formats that ASE reads whole, or whose gaps `ase_gaps` fills. It refuses the rest."""

import itertools
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import ase.db
import ase.io
import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry import ase_gaps
from aiida_vmclagrange.formats.geometry.lengths import OWN_UNIT
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import read_text

_OWN_TO_ASE = ("db", "json", "traj")
# The numbers in these may be in any unit.
WITHOUT_UNIT = (*_OWN_TO_ASE, "lammps-dump-text", "runnerdata")
# The unit of each format that is read. None leaves it to --unit.
_UNITS = {
    **dict.fromkeys((*WITHOUT_UNIT, "aims", "gen", "vasp-xdatcar", "xsf")),
    **dict.fromkeys(("castep-geom", "castep-md", "cube", "siesta-xv"), "bohr"),
    **dict.fromkeys(("castep-cell", "espresso-out", "struct_out", "vasp-out", "vasp-xml"), OWN_UNIT),
}
_DAMAGED = "it is damaged, or ASE does not know its layout, so save it as extended XYZ"


@contextmanager
def catch_ase_errors(path: Path, kind: str) -> Iterator[list[warnings.WarningMessage]]:
    """Turn a failure of ASE into an `InputError` that names the format `kind`, and yield ASE's warnings."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield caught
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001  (ASE's readers raise whatever the bad line happens to cause)
        cause = " ".join(str(error).split())[:200] if isinstance(error, ValueError) else ""
        raise InputError(f"{path} cannot be read as {kind}: {cause or _DAMAGED}.") from None


def guess_format(path: Path) -> str | None:
    """Return ASE's guess at the file's format, or None if it has no reader for the file."""
    try:
        kind = filetype(str(path.absolute()))
    except (UnknownFileTypeError, OSError, EOFError):
        return None
    return kind if kind in ioformats and ioformats[kind].can_read else None


def _copy_state_from_calculator(atoms: Atoms) -> None:
    """Copy the computed charges and magnetic moments to `arrays` and `info`, which survive a copy."""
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
    """Return the first `at_most` frames of a file in ASE's format `kind`, or raise `InputError`."""
    is_known = kind in _UNITS
    text = read_text(path, limits.MAX_STRUCTURE_BYTES) if is_known and kind not in _OWN_TO_ASE else ""
    if fault := ase_gaps.refusal_reason(kind, text) if is_known else f"ASE may misread the format {kind}":
        tool = "`prtposcar 1`" if "abinit" in kind else "its own program or `ase convert`"
        raise InputError(
            f"{path} is not read, as {fault}. Save the structure as extended XYZ, CIF or POSCAR with {tool}, "
            "check the result, and give any charge, spin, masses and fixed atoms as options."
        )
    with catch_ase_errors(path, kind), tempfile.TemporaryDirectory() as folder:
        # ASE gets a text in UTF-8, and with no file beside it that it would read too.
        (copy := Path(folder, "structure")).write_text(text, "utf-8")
        frames = list(itertools.islice(_frames(copy if text else path, kind), at_most))
        for atoms in frames:
            _copy_state_from_calculator(atoms)
            atoms.info |= {"length_unit": _UNITS[kind]} if _UNITS[kind] else {}
            atoms.constraints = [
                FixAtoms(rule.index) if isinstance(rule, FixCartesian) and rule.mask.all() else rule
                for rule in atoms.constraints
            ]
        if frames:
            ase_gaps.fill_gaps(kind, text, frames)
    return frames
