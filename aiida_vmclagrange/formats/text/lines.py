"""This module splits a user's file into lines that can name their place in an error."""

import re
from pathlib import Path
from typing import NamedTuple

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import line_error, read_text
from aiida_vmclagrange.formats.text.elements import atomic_number
from aiida_vmclagrange.formats.text.numerals import to_real


class Line(NamedTuple):
    """A `Line` holds the words of one line, with its file and its number, counted from 1.

    A method that reads a value raises an `InputError` that names this line.
    """

    path: Path
    number: int
    words: list[str]

    @property
    def keyword(self) -> str:
        """The first word in lower case, or an empty string for a blank line."""
        return self.words[0].lower() if self.words else ""

    @property
    def text(self) -> str:
        """The words, joined by single blanks."""
        return " ".join(self.words)

    def split_at(self, separator: str) -> "Line":
        """Return the line with `separator` dividing words, as a blank does."""
        return self._replace(words=self.text.replace(separator, " ").split())

    def error(self, cause: str) -> InputError:
        """Return the `InputError` that names this line and the cause."""
        return line_error(self.path, self.number, cause)

    def real(self, word: str) -> float:
        """Return the value of a real number, or of a fraction such as 1/3."""
        top, slash, bottom = word.partition("/")
        value, divisor = to_real(top), to_real(bottom) if slash else 1.0
        if value is None or not divisor:
            raise self.error(f"'{word[:40]}' is not a number")
        return value / divisor

    def reals(self, start: int, count: int) -> list[float]:
        """Return the values of `count` words, from the word with the index `start` on."""
        if len(self.words) < start + count:
            raise self.error(f"the line ends before its {count} number(s)")
        return [self.real(word) for word in self.words[start : start + count]]

    def element(self, label: str) -> int:
        """Return the atomic number that an atom's label stands for."""
        if (number := atomic_number(label)) is None:
            raise self.error(f"'{label[:40]}' is not an atom of an element")
        return number

    def named_file(self, name: str) -> tuple[Path, str]:
        """Return the path and the text of a file that this line names, relative to this file's folder."""
        path = self.path.parent / name.strip("\"'")
        if not path.is_file():
            raise self.error(f"there is no file {path}")
        return path, read_text(path, limits.MAX_STRUCTURE_BYTES)


def nonblank_lines(path: Path, text: str, comment: str) -> list[Line]:
    """Return the lines that hold words. Each character of `comment` starts a comment, which is dropped."""
    rows = (re.split(f"[{comment}]", row)[0].split() for row in text.split("\n"))
    return [Line(path, number, words) for number, words in enumerate(rows, start=1) if words]
