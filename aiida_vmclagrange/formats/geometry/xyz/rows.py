"""This module reads the rows of an XYZ frame, one for each atom."""

import csv
import re
from typing import Any, NamedTuple

from aiida_vmclagrange.formats.text.elements import atomic_number
from aiida_vmclagrange.formats.text.numerals import to_real

_LOGICALS = {"t": True, "true": True, "f": False, "false": False}
_PUNCTUATION = re.compile(r'[,;"#!]')


class Column(NamedTuple):
    """A `Column` spans `width` words of a row, from the index `start` on.

    `kind` is a type of extended XYZ (R, I, L or S), or E for an element.
    """

    name: str
    kind: str
    start: int
    width: int


def split_row(line: str) -> list[str]:
    """Split at blanks, semicolons or commas. If one of the first two separates, commas are decimal marks."""
    if not _PUNCTUATION.search(line):
        return line.split()
    line = re.split(r"(?:^|\s)[#!]", line)[0].strip().rstrip(",; \t")
    words = [word.strip('"') for word in line.split()]
    if ";" in line:
        cells = next(csv.reader([line], delimiter=";", skipinitialspace=True))
    elif "," in line and (len(words) < 4 or any("," in (word[:1], word[-1:]) for word in words)):
        cells = next(csv.reader([line], skipinitialspace=True))
        if len(cells) > 4 and "." not in line and '"' not in line:
            return [line]  # such commas may separate, or be decimal marks
    else:
        cells = words
    return [word.replace(",", ".") for cell in cells for word in cell.split() or [""]]


def looks_like_atom(words: list[str]) -> bool:
    """Return whether at least three numbers follow the first word."""
    return len(words) > 3 and sum(to_real(word) is not None for word in words[1:5]) >= 3


def plain_columns(rows: list[list[str]]) -> list[Column]:
    """Return the columns of element and position, skipping a running number or an atomic number."""
    element, position = 0, 1
    if (width := min(map(len, rows))) > 4 and _is_running_number(rows):
        element, position = 1, 2
    position += width > position + 3 and _has_charge_column(rows, element)
    return [Column("species", "E", element, 1), Column("pos", "R", position, 3)]


def _is_running_number(rows: list[list[str]]) -> bool:
    found, starts = [row[0] for row in rows], (0, 1) if len(rows) > 1 else (1,)
    counts = any(found == [str(first + index) for index in range(len(rows))] for first in starts)
    return counts and all(atomic_number(row[1]) and "." not in row[1] for row in rows)


def _has_charge_column(rows: list[list[str]], element: int) -> bool:
    column = element + 1
    if all(to_real(row[column]) == atomic_number(row[element]) for row in rows):
        return True
    if all("." not in row[column] and "".join(row[column : column + 4]).count(".") == 3 for row in rows):
        raise ValueError("the whole number after the element may be x or a label, so remove the extra column")
    return False


def _value(word: str, kind: str) -> Any:
    if kind == "S":
        return word
    value: float | None
    if kind == "E":
        value, noun = atomic_number(word), "an element"
    elif kind == "L":
        value, noun = _LOGICALS.get(word.lower()), "T or F"
    elif kind == "I":
        value, noun = int(word) if re.fullmatch(r"[+-]?[0-9]{1,18}", word) else None, "a whole number"
    else:
        value, noun = to_real(word), "a number"
    if value is None:
        raise ValueError(f"'{word[:40]}' is not {noun}")
    return value


def read_row(words: list[str], columns: list[Column], declared: bool) -> list[list[Any]]:
    """Return the values of each column. If a header `declared` the columns, the row may have no others."""
    wanted = columns[-1].start + columns[-1].width
    if declared and len(words) != wanted:
        raise ValueError(f"Properties declares {wanted} columns, but there are {len(words)}")
    if len(words) < wanted:
        raise ValueError("an element and three coordinates are expected")
    return [[_value(word, c.kind) for word in words[c.start : c.start + c.width]] for c in columns]
