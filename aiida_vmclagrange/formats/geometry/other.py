"""Any other format that ASE reads, taken as ASE gives it."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from aiida_vmclagrange.errors import InputError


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


def read_with_ase(path: Path, kind: str, at_most: int) -> list[Atoms]:
    with failures_of_ase(path, kind):
        return list(itertools.islice(ase.io.iread(path, format=kind, do_not_split_by_at_sign=True), at_most))
