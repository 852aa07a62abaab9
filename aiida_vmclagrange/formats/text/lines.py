"""The lines of a user's file, which know their place in it."""

import re
from pathlib import Path
from typing import NamedTuple

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import line_error, read_text
from aiida_vmclagrange.formats.text.elements import atomic_number
from aiida_vmclagrange.formats.text.numerals import to_real


class Line(NamedTuple):
    path: Path
    number: int
    words: list[str]

    @property
    def keyword(self) -> str:
        return self.words[0].lower() if self.words else ""

    @property
    def text(self) -> str:
        return " ".join(self.words)

    def split_at(self, separator: str) -> "Line":
        """Return the line with `separator` dividing words, as a blank does."""
        return self._replace(words=self.text.replace(separator, " ").split())

    def error(self, cause: str) -> InputError:
        return line_error(self.path, self.number, cause)

    def real(self, word: str) -> float:
        """Also a fraction, such as 1/3."""
        top, slash, bottom = word.partition("/")
        value, divisor = to_real(top), to_real(bottom) if slash else 1.0
        if value is None or not divisor:
            raise self.error(f"'{word[:40]}' is not a number")
        return value / divisor

    def reals(self, start: int, count: int) -> list[float]:
        if len(self.words) < start + count:
            raise self.error(f"the line ends before its {count} number(s)")
        return [self.real(word) for word in self.words[start : start + count]]

    def element(self, label: str) -> int:
        if (number := atomic_number(label)) is None:
            raise self.error(f"'{label[:40]}' is not an atom of an element")
        return number

    def named_file(self, name: str) -> tuple[Path, str]:
        """The path and the text of a file that this line refers to."""
        path = self.path.parent / name.strip("\"'")
        if not path.is_file():
            raise self.error(f"there is no file {path}")
        return path, read_text(path, limits.MAX_STRUCTURE_BYTES)


def nonblank_lines(path: Path, text: str, comment: str) -> list[Line]:
    """Those that hold words before any of the characters in `comment`."""
    rows = (re.split(f"[{comment}]", row)[0].split() for row in text.split("\n"))
    return [Line(path, number, words) for number, words in enumerate(rows, start=1) if words]
