"""This module reads a text file, whatever its encoding, line ends and compression."""

import bz2
import gzip
import lzma
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.limits import check_bytes

_PACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# The candidate encodings of a file with a zero among its first two bytes, and those of any other file.
# Left to choose among all encodings, charset-normalizer takes some short Windows files for Chinese UTF-16.
_WIDE = ["utf_32", "utf_16_le", "utf_16_be"]
_NARROW = ["utf_32", "utf_16", "utf_8", "cp1252", "mac_roman"]
# It also rates an "Å" higher in some code page than in valid UTF-8, so the code pages come last.
_PENALTIES = {"cp1252": 1, "mac_roman": 2}
# What word processors, PDFs and web pages put in place of the plain characters.
_LOOKALIKES = {
    " ": "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000",
    "-": "\u2010\u2011\u2012\u2013\u2212",
    '"': "\u201c\u201d",
    "'": "\u2018\u2019",
    "": "\ufeff\u200b\x1a",
}


def line_error(path: Path, number: int, cause: object) -> InputError:
    """Return the `InputError` that names a file, a line counted from 1, and the cause."""
    return InputError(f"{path}, line {number}: {cause}.")


def _unpacked_bytes(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            unpack = next((opener for magic, opener in _PACKERS.items() if start.startswith(magic)), None)
            return (unpack(file) if unpack else file).read(size)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def read_text(path: Path, limit: int) -> str:
    """Return the file's text, unpacked, with Unix line ends and with plain blanks, hyphens and quotes.

    Raises:
        InputError: The file cannot be read, is not text, or holds more than `limit` bytes once unpacked.
    """
    if path.is_file():
        check_bytes(path, path.stat().st_size, limit)
    check_bytes(path, len(content := _unpacked_bytes(path, limit + 1)), limit)
    # Without a threshold no candidate is dropped because a table of numbers does not look like prose.
    matches = from_bytes(content, cp_isolation=_WIDE if b"\0" in content[:2] else _NARROW, threshold=math.inf)
    text = str(min(matches, key=lambda match: _PENALTIES.get(match.encoding, 0))) if matches else None
    if text is None or "\0" in (text := text.rstrip("\0")):
        raise InputError(f"{path} is not a text file, or it is damaged.")
    for plain, lookalikes in _LOOKALIKES.items():
        for lookalike in lookalikes:
            text = text.replace(lookalike, plain)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
