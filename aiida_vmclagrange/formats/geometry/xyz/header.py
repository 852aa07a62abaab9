"""This module reads the comment line of an XYZ frame. ASE parses its `key=value` pairs."""

import re
from typing import Any, NamedTuple

import numpy as np
from ase.io.extxyz import key_val_str_to_dict

from aiida_vmclagrange.formats.geometry import electrons
from aiida_vmclagrange.formats.geometry.electrons import meaning_of, state_info, unclear
from aiida_vmclagrange.formats.geometry.lengths import unit_named
from aiida_vmclagrange.formats.geometry.xyz.rows import Column
from aiida_vmclagrange.formats.text.numerals import to_real

_VALUE = r"""("[^"]*"|'[^']*'|\[\s*\[.*?\]\s*\]|\[[^\]]*\]|\{[^}]*\}|\S*)"""
_GEOMETRY = re.compile(rf"(?<![\w-])(lattice|pbc|properties)\s*=\s*{_VALUE}", re.IGNORECASE)
_KEY = "|".join(electrons.SPELLINGS.values())
# In prose, only a whole number tells that "charge" is a key.
_ELECTRONIC = re.compile(
    rf"(?<![\w-])({_KEY})(?:\s*[=:]\s*[\"']?([^\s\"',;)]+)|\s+([+-]?\d\d?[+-]?)(?![^\s,;)]))", re.IGNORECASE
)
# The parity of the number of electrons cannot tell these states from a singlet.
_HIGH_SPIN = re.compile(r"(?<![a-z])(triplet|quintet|septet)(?![a-z])", re.IGNORECASE)
_BARE_STATE = re.compile(r"\s*([+-]?[0-4])[\s,]+([1-7])\s*")
_UNIT = re.compile(
    r"(?<![\w-])(?:(?:length_)?units?\s*[=:]|(?:coordinates|positions|geometry|lengths|units)\s+in\s)"
    r"\s*[\"']?([\w.]+)(?![\w./])",
    re.IGNORECASE,
)
# ASE rejects a whole line for a stress of six components, so it does not see these keys.
_TENSOR = re.compile(r'(?<!\S)(?=(stress|virial) *=[^"]*("[^"]*"[^"]*)*$)')
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_NAMES = {"element": "species", "symbols": "species", "positions": "pos", "force": "forces", "mass": "masses"}


class Header(NamedTuple):
    """A `Header` holds what a comment line says. `cell` and `columns` are None if it does not give them."""

    cell: Any
    periodic: bool
    columns: list[Column] | None
    info: dict[str, Any]


def read_header(comment: str) -> Header:
    """Return what the comment line says, or raise a `ValueError` that names the cause."""
    geometry = {key.lower(): value for key, value in _GEOMETRY.findall(comment)}
    cell = _cell(geometry["lattice"]) if "lattice" in geometry else None
    periodic = _periodic(geometry["pbc"]) if "pbc" in geometry else cell is not None
    if periodic and cell is None:
        raise ValueError("pbc is true, but there is no Lattice")
    columns = _columns(geometry["properties"].strip("\"',;")) if "properties" in geometry else None
    rest = _GEOMETRY.sub("", comment)
    pairs = _pairs(rest)
    state = {key: pairs.pop(key) for key in list(pairs) if meaning_of(key)}
    # Where keys settle the state, prose such as a quoted warning has no say.
    is_settled = {"charge", "multiplicity"} <= state.keys()
    info = pairs | (state_info(state.items()) if is_settled else _electronic(rest))
    info.pop("length_unit", None)
    if unit := next(filter(None, (unit_named(word.rstrip(".")) for word in _UNIT.findall(rest))), None):
        info["length_unit"] = unit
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
        name = name.lower() if name.lower() in _NAMES.values() else _NAMES.get(name.lower(), name)
        columns.append(Column(name, kind.upper(), start, width))
        start += width
    shapes = {column.name: (column.kind, column.width) for column in columns}
    element = next((name for name in ("species", "Z", "z", "numbers") if name in shapes), "")
    if len(shapes) < len(columns):
        raise ValueError("Properties names a column twice")
    if not element or shapes[element][1] != 1 or shapes.get("pos") != ("R", 3):
        raise ValueError("Properties must hold species:S:1 and pos:R:3")
    for name, widths in (("masses", (1,)), ("move_mask", (1, 3)), ("selective_dynamics", (1, 3))):
        if name in shapes and (shapes[name][0] == "S" or shapes[name][1] not in widths):
            raise ValueError(f"the column {name} has the wrong type or width")
    return [c._replace(name="species", kind="E") if c.name == element else c for c in columns]


def _pairs(comment: str) -> dict[str, Any]:
    """Return the `key=value` pairs. A comment may be any prose, so the rest is no error."""
    # ASE would take the next pair for an empty value.
    comment = re.sub(r'\S+=(""|(?= \w+=))', "", comment)
    keys = set(re.findall(r"(?<![^\s\"'])([^\s=\"']+)[\"']?\s*=", comment))
    try:
        pairs = key_val_str_to_dict(_TENSOR.sub("\0", comment)) if keys else {}
    except (ValueError, IndexError):
        return {}
    return {name: pairs[key] for key in pairs if (name := key.lstrip("\0")) in keys}


def _electronic(comment: str) -> dict[str, Any]:
    state: dict[str, int] = {}
    for key, assigned, bare in _ELECTRONIC.findall(comment):
        name, word = meaning_of(key), assigned or bare
        if key.lower() == "uhf" and not word.isdecimal():
            continue  # the method's energy, not xtb's count of unpaired electrons
        found = state_info([("multiplicity" if word.lower() in electrons.MULTIPLICITIES else key, word)])
        if not found.keys() <= electrons.SPELLINGS.keys():
            raise ValueError(f"the {name} '{word}' is not a whole number")
        for name, value in found.items():
            if state.setdefault(name, value) != value:
                raise ValueError(f"the {name} is given twice")
    if (named := _HIGH_SPIN.search(comment)) and not state.keys() - {"charge"}:
        return state | unclear("spin", f"the comment line speaks of a {named[1].lower()}")
    if (pair := _BARE_STATE.fullmatch(comment)) and (int(pair[1]), int(pair[2])) != (0, 1):
        cause = f"the comment line '{comment.strip()}' may be a charge and a multiplicity"
        doubts = unclear("charge", cause) if int(pair[1]) else {}
        return doubts | (unclear("spin", cause) if pair[2] != "1" else {})
    return state
