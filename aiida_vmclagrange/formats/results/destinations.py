"""This module checks, replaces and backs up the file that a user has named for a result."""

import itertools
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aiida_vmclagrange.errors import InputError


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file()


def require_writable(path: Path | None) -> None:
    """Raise `InputError` if no result could be written to `path`. None stands for no file, and passes."""
    if path is None:
        return
    if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"{path} cannot be written: it is a folder, or it is read-only.")
    if not _is_device(path) and not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"{path} cannot be written: its folder is missing or read-only.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it to `path` once the block ends without an error.

    An older file thus stays whole until the new one is. A device or a pipe is written to directly.
    """
    if _is_device(path):
        yield path
        return
    target = path.resolve()
    draft = target.with_name(f".{os.getpid()}.partial")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def back_up(path: Path) -> Path:
    """Copy a file to the first free name with `.~1~`, `.~2~` and so on added, and return that path."""
    names = (path.with_name(f"{path.name}.~{number}~") for number in itertools.count(1))
    return Path(shutil.copy2(path, next(name for name in names if not os.path.lexists(name))))
