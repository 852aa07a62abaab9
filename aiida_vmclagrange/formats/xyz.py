"""XYZ files. ASE reads an extended header; the rows are read here, to name the line that is wrong."""

import math
import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from ase.io.extxyz import key_val_str_to_dict

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text import read_text

_EXTENDED = re.compile(r"\b(lattice|properties|pbc)\s*=", re.IGNORECASE)
_ELECTRONIC = re.compile(
    r"(?<![\w-])(charge|spin|multiplicity|mult)\s*=\s*[\"']?([^\s\"',;]+)", re.IGNORECASE
)


class _LineError(Exception):
    pass


def _element(word: str) -> str:
    """From `Cl`, `CL`, `Cl2` or `17`."""
    if word.isdecimal() and 0 < int(word) < len(chemical_symbols):
        return chemical_symbols[int(word)]
    symbol = re.sub(r"_?\d+$", "", word).capitalize()
    if not atomic_numbers.get(symbol):
        raise _LineError(f"'{word}' is not an element")
    return symbol


def _number(word: str) -> float:
    try:
        number = float(word.lower().replace("d", "e").replace("*^", "e").replace("_", " "))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise _LineError(f"'{word}' is not a number")
    return number


def _columns(properties: str) -> tuple[int, int]:
    """Where the element and the position start, from `name:type:width` triples."""
    fields, starts, start = properties.lower().split(":"), {}, 0
    for name, width in zip(fields[::3], fields[2::3], strict=False):
        starts[name] = start
        start += int(_number(width))
    element, position = starts.get("species", starts.get("z")), starts.get("pos")
    if element is None or position is None:
        raise _LineError("Properties names no species or no pos")
    return element, position


def _header(comment: str) -> tuple[Atoms, tuple[int, int]]:
    """An empty structure with the comment line's cell, charge and spin; and the columns to read."""
    info = {key.lower(): _number(value) for key, value in _ELECTRONIC.findall(comment)}
    if not _EXTENDED.search(comment):
        return Atoms(info=info), (0, 1)
    try:
        keys = key_val_str_to_dict(_EXTENDED.sub(lambda match: f"{match[1].lower()}=", comment))
        cell = np.reshape(keys["lattice"], (3, 3)).astype(float) if "lattice" in keys else None
        pbc = keys.get("pbc", cell is not None)
        if isinstance(pbc, str):
            raise ValueError(f"pbc is '{pbc}', not T or F")
        atoms = Atoms(cell=cell, pbc=pbc, info=info)
    except (ValueError, IndexError, TypeError) as error:
        raise _LineError(f"the extended header cannot be read ({error})") from None
    return atoms, _columns(str(keys.get("properties", "species:S:1:pos:R:3")))


def _row(line: str, columns: tuple[int, int]) -> tuple[str, list[float]]:
    words = line.replace(";", " ").split()
    if len(words) < 4 or any(word.endswith(",") for word in words):
        words = line.replace(",", " ").split()
    element, position = columns
    if len(words) < max(element + 1, position + 3):
        raise _LineError("an element and three coordinates are expected")
    return _element(words[element]), [_number(word) for word in words[position : position + 3]]


def read_xyz(path: Path) -> Atoms:
    """The one frame of the file. `info` holds any charge, spin or multiplicity of the comment line."""
    lines = list(enumerate(read_text(path).split("\n"), start=1))
    while lines and not lines[0][1].strip():
        del lines[0]
    if len(lines) < 2:
        raise InputError(f"{path} holds no atoms.")
    number, line = first = lines[0]
    rows = [
        (number, line) for number, line in lines[2:] if line.strip() and not line.lstrip().startswith("#")
    ]
    try:
        if not line.split()[0].isdecimal():
            raise _LineError("an XYZ file starts with its number of atoms")
        count = int(line.split()[0])
        if len(rows) > count and rows[count][1].strip().isdecimal():
            number = rows[count][0]
            raise _LineError("a second frame starts here, but one structure is wanted")
        if len(rows) != count:
            raise _LineError(f"it says {count} atoms, but {len(rows)} lines follow the comment line")
        number = first[0] + 1
        empty, columns = _header(lines[1][1])
        atoms = []
        for number, line in rows:  # noqa: B007  (the handler names the line)
            atoms.append(_row(line, columns))
    except _LineError as error:
        raise InputError(f"{path}, line {number}: {error}.") from None
    symbols, positions = [atom[0] for atom in atoms], [atom[1] for atom in atoms] or None
    return Atoms(symbols, positions, cell=empty.cell, pbc=empty.pbc, info=empty.info)
