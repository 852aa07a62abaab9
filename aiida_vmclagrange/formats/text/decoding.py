"""Text files, however an editor saved them."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.limits import check_bytes

_PACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors, PDFs and web pages put in place of the plain characters.
_LOOKALIKES = {
    " ": "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000",
    "-": "\u2010\u2011\u2012\u2013\u2212",
    '"': "\u201c\u201d",
    "'": "\u2018\u2019",
    "": "\ufeff\u200b\x1a",
}


def line_error(path: Path, number: int, cause: object) -> InputError:
    return InputError(f"{path}, line {number}: {cause}.")


def _content(path: Path, size: int) -> bytes:
    """At most `size` bytes."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            unpack = next((opener for magic, opener in _PACKERS.items() if start.startswith(magic)), None)
            return (unpack(file) if unpack else file).read(size)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"


def _as_windows_would(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(__name__, _as_windows_would)


def read_text(path: Path, limit: int) -> str:
    """The text with Unix line ends, unpacked if need be; `limit` is in bytes.

    Bytes that are not UTF-8 occur only in comments and titles, so Windows' code page serves for all.
    """
    if path.is_file():
        check_bytes(path, path.stat().st_size, limit)
    check_bytes(path, len(content := _content(path, limit + 1)), limit)
    return _decoded(path, content)


def read_start(path: Path, size: int) -> str:
    """As `read_text`, but of the first `size` bytes alone."""
    return _decoded(path, _content(path, size))


def _decoded(path: Path, content: bytes) -> str:
    text = content.decode(_encoding(content), errors=__name__)
    for plain, lookalikes in _LOOKALIKES.items():
        for lookalike in lookalikes:
            text = text.replace(lookalike, plain)
    if "\0" in (text := text.rstrip("\0")):
        raise InputError(f"{path} is not a text file, or it is damaged.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
