"""Structure files that ASE reads."""

import io
import itertools
import warnings
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats import limits
from aiida_vmclagrange.formats.text import read_text

_TEXT_FORMATS = ("cif", "vasp", "proteindatabank")


def format_of(path: Path) -> str | None:
    try:
        kind = filetype(str(path.absolute()))
    except (UnknownFileTypeError, OSError, EOFError):
        return None
    return kind if kind in ioformats and ioformats[kind].can_read and kind != "py" else None


def read_with_ase(path: Path, kind: str, at_most: int) -> list[Atoms]:
    source = io.StringIO(read_text(path, limits.MAX_STRUCTURE_BYTES)) if kind in _TEXT_FORMATS else path
    try:
        with warnings.catch_warnings(action="ignore"):
            frames = ase.io.iread(source, format=kind, do_not_split_by_at_sign=True)
            return list(itertools.islice(frames, at_most))
    except Exception as error:  # noqa: BLE001  (ASE's readers raise whatever the bad line happens to cause)
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")
        raise InputError(f"{path} cannot be read as {kind} ({cause}).") from None
