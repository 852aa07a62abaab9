"""The comment line of an XYZ frame. ASE reads its `key=value` pairs."""

import re
from typing import Any, NamedTuple

import numpy as np
from ase.io.extxyz import key_val_str_to_dict

from aiida_vmclagrange.formats.geometry.xyz.rows import Column
from aiida_vmclagrange.formats.numerals import to_real

_VALUE = r"""("[^"]*"|'[^']*'|\[\s*\[.*?\]\s*\]|\[[^\]]*\]|\{[^}]*\}|\S*)"""
_GEOMETRY = re.compile(rf"(?<![\w-])(lattice|pbc|properties)\s*=\s*{_VALUE}", re.IGNORECASE)
_ELECTRONIC = re.compile(
    r"(?<![\w-])(?:total_|spin_)?(charge|spin|mult)(?:iplicity)?\s*[=:]\s*[\"']?([^\s\"',;)]+)", re.IGNORECASE
)
_UNIT = re.compile(r"(?<![\w-])(?:length_)?units?\s*[=:]\s*[\"']?(bohr|angstrom)s?(?![\w/])", re.IGNORECASE)
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_ALIASES = {"element": "species", "symbols": "species", "positions": "pos", "force": "forces"}


class Header(NamedTuple):
    cell: Any
    periodic: bool
    columns: list[Column] | None
    info: dict[str, Any]


def read_header(comment: str) -> Header:
    """Raises ValueError with the cause."""
    geometry = {key.lower(): value for key, value in _GEOMETRY.findall(comment)}
    cell = _cell(geometry["lattice"]) if "lattice" in geometry else None
    periodic = _periodic(geometry["pbc"]) if "pbc" in geometry else cell is not None
    if periodic and cell is None:
        raise ValueError("pbc is true, but there is no Lattice")
    columns = _columns(geometry["properties"].strip("\"',;")) if "properties" in geometry else None
    rest = _GEOMETRY.sub("", comment)
    info = _pairs(rest) | _electronic(rest)
    if unit := _UNIT.search(rest):
        info["length_unit"] = unit[1].lower()
    return Header(cell, periodic, columns, info)


def _items(value: str) -> list[str]:
    return re.findall(r"""[^\s,;"'\[\]{}]+""", value)


def _cell(value: str) -> Any:
    if len(_items(value)) != 9 and "." not in value:
        value = value.replace(",", ".")
    numbers = [to_real(word) for word in _items(value)]
    if len(numbers) != 9 or None in numbers:
        raise ValueError("Lattice must be nine numbers in quotes")
    return np.array(numbers).reshape(3, 3)


def _periodic(value: str) -> bool:
    flags = [_FLAGS.get(word.lower()) for word in _items(value)]
    if len(flags) != 3 or None in flags:
        raise ValueError('pbc must be "T T T" or "F F F"')
    if len(set(flags)) > 1:
        raise ValueError("the cell is periodic in only some directions, and it must be in all or in none")
    return all(flags)


def _columns(properties: str) -> list[Column]:
    if not re.fullmatch(r"([^:]+:[rils]:[1-9][0-9]{0,3}:)+", f"{properties}:", re.IGNORECASE):
        raise ValueError("Properties must be a series of name:type:width")
    fields, columns, start = properties.split(":"), [], 0
    for name, kind, width in zip(fields[::3], fields[1::3], map(int, fields[2::3]), strict=True):
        name = (
            name.lower() if name.lower() in ("species", "pos", "forces") else _ALIASES.get(name.lower(), name)
        )
        columns.append(Column(name, kind.upper(), start, width))
        start += width
    shapes = {column.name: (column.kind, column.width) for column in columns}
    element = next((name for name in ("species", "Z", "z", "numbers") if name in shapes), "")
    if len(shapes) < len(columns):
        raise ValueError("Properties names a column twice")
    if not element or shapes[element][1] != 1 or shapes.get("pos") != ("R", 3):
        raise ValueError("Properties must hold species:S:1 and pos:R:3")
    return [c._replace(name="species", kind="E") if c.name == element else c for c in columns]


def _pairs(comment: str) -> dict[str, Any]:
    """A comment may be any prose, so what is not a pair is no fault."""
    keys = set(re.findall(r"(?<![^\s\"'])([^\s=\"']+)[\"']?\s*=", comment))
    try:
        pairs = key_val_str_to_dict(comment) if keys else {}
    except (ValueError, IndexError):
        return {}
    return {key: pairs[key] for key in pairs if key in keys}


def _electronic(comment: str) -> dict[str, int]:
    state: dict[str, int] = {}
    for key, word in _ELECTRONIC.findall(comment):
        key = "multiplicity" if key.lower() == "mult" else key.lower()
        value = to_real(re.sub(r"^([0-9]+)([+-])$", r"\2\1", word))
        if value is None or not value.is_integer():
            raise ValueError(f"the {key} '{word}' is not a whole number")
        if state.setdefault(key, int(value)) != value:
            raise ValueError(f"the {key} is given twice")
    return state
