"""This module limits the size of a user's file. Each limit is far above what a VMC study can use."""

from pathlib import Path

from aiida_vmclagrange.errors import InputError

MEBIBYTE = 2**20
MAX_STRUCTURE_BYTES = 1024 * MEBIBYTE
MAX_BASIS_BYTES = 32 * MEBIBYTE
MAX_SETTINGS_BYTES = MEBIBYTE
MAX_TREXIO_BYTES = 8192 * MEBIBYTE
MAX_SETTINGS_VALUES = 10_000
MAX_ATOMS = 10_000
MAX_FRAMES = 1_000_000


def check_bytes(path: Path, size: int, limit: int) -> None:
    """Raise `InputError` if the file's `size` exceeds `limit`. Both are in bytes."""
    if size > limit:
        raise InputError(f"{path} holds more than the limit of {limit // MEBIBYTE:,} MiB.")


def check_atoms(place: Path | str, count: int) -> None:
    """Raise `InputError` for more than `MAX_ATOMS` atoms. `place` names the file, or a part of it."""
    if count > MAX_ATOMS:
        raise InputError(f"{place}: {count:,} atoms are more than the limit of {MAX_ATOMS:,}.")


def check_frames(path: Path, count: int) -> None:
    """Raise `InputError` for more than `MAX_FRAMES` frames."""
    if count > MAX_FRAMES:
        raise InputError(f"{path} holds more than the limit of {MAX_FRAMES:,} frames.")
