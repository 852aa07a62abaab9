"""This module reads CIF files. ASE parses them, and its guesses are checked or avoided here."""

import io
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.data import chemical_symbols
from ase.io.cif import CIFBlock, parse_cif
from ase.io.cif_unicode import format_unicode
from ase.spacegroup.spacegroup import Spacegroup, SpacegroupError

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.ase_readers import catch_ase_errors
from aiida_vmclagrange.formats.geometry.electrons import unclear
from aiida_vmclagrange.formats.geometry.nuclei import set_masses
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import line_error
from aiida_vmclagrange.formats.text.elements import atomic_number, isotope_mass
from aiida_vmclagrange.formats.text.numerals import to_real

_OPERATIONS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_NAMES = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
_NUMBERS = ("_space_group_it_number", "_symmetry_int_tables_number")
_SETTING = "_symmetry_space_group_setting"
_SYMBOLS = "_atom_site_type_symbol"
# Mineralogists' `Wat` is no tungsten.
_WATER_OR_GHOST = re.compile(r"^wat|[_-](gh|bq)", re.IGNORECASE)
_ORIGINS = {"1": 1, "s": 1, "2": 2, "z": 2}


class _CifError(Exception):
    """The arguments of a `_CifError` are the cause, and then the words by which its line can be found."""


def read_cif(path: Path, text: str) -> list[Atoms]:
    """Return the structure of each data block that has atoms, with its symmetry operations applied."""
    with catch_ase_errors(path, "CIF") as warnings:
        try:
            blocks = list(parse_cif(io.StringIO(re.sub(r"(?m)^[ \t]+$", "", text))))
            for warning in warnings:
                # ASE drops such a row, and with it an atom.
                if str(warning.message).startswith("Wrong number"):
                    words = re.findall(r"'([\w.()+-]+)'", str(warning.message))
                    raise _CifError("the row does not have one value for each column of its loop", *words)
            tags = [{tag.replace(".", "_"): value for tag, value in block.items()} for block in blocks]
            return [_atoms(path, data) for data in tags if {_SYMBOLS, "_atom_site_label"} & data.keys()]
        except _CifError as fault:
            cause, *words = map(str, fault.args)
            for number, line in enumerate(format_unicode(text).lower().split("\n"), start=1):
                if words and {word.lower() for word in words} <= {word.strip("'\"") for word in line.split()}:
                    raise line_error(path, number, cause) from None
            raise InputError(f"{path}: {cause}.") from None


def _column(tags: dict[str, Any], name: str) -> list[Any]:
    """Return a tag's values as a list, also if it is absent, or outside a loop as for a single atom."""
    return values if isinstance(values := tags.get(name, []), list) else [values]


def _real(value: Any) -> float:
    if (number := to_real(re.sub(r"\(\d+\)$", "", str(value)))) is None:
        raise _CifError(f"'{value}' is not a number", value)
    return number


def _atoms(path: Path, tags: dict[str, Any]) -> Atoms:
    labels = _column(tags, _SYMBOLS if _SYMBOLS in tags else "_atom_site_label")
    limits.check_atoms(path, len(labels))
    formula = _formula(str(tags.get("_chemical_formula_sum", "")))
    known = {*formula, *(atomic_number(str(symbol)) for symbol in _column(tags, "_atom_type_symbol"))}
    numbers = [_element(str(label), known, is_site=_SYMBOLS not in tags) for label in labels]
    clean: dict[str, Any] = {_SYMBOLS: [chemical_symbols[number] for number in numbers]}
    sites = _column(tags, "_atom_site_label") if "_atom_site_label" in tags else labels
    for site, share in zip(sites, _column(tags, "_atom_site_occupancy"), strict=False):
        if share not in (".", "?") and abs(_real(share) - 1) > 1e-3:
            raise _CifError(f"{site} has a partial occupancy of {share}", site)
    kind = "fract" if "_atom_site_fract_x" in tags else "cartn"
    needed = [f"_atom_site_{kind}_{axis}" for axis in "xyz"]
    has_cell = kind == "fract" or any(tag in tags for tag in CIFBlock.cell_tags)
    for tag in needed + CIFBlock.cell_tags * has_cell:
        if tag not in tags:
            raise _CifError(f"{tag} is missing")
        clean[tag] = [_real(value) for value in _column(tags, tag)] if tag in needed else _real(tags[tag])
    if has_cell:
        clean |= _symmetry(tags, clean["_cell_angle_gamma"])
    block = CIFBlock("", clean)
    # ASE compares every site with every other, even where there is no symmetry to apply.
    symmetric = clean.get(_NUMBERS[0], 1) > 1 or len(clean.get(_OPERATIONS[0], ())) > 1
    atoms = block.get_atoms() if symmetric else block.get_unsymmetrized_structure()
    _check_formula(atoms, formula, tags.get("_chemical_formula_sum"))
    magnetic = any(tag.startswith("_atom_site_moment") for tag in tags)
    info = unclear("spin", "the magnetic moments of the sites are not added up") if magnetic else {}
    # A site D1 is deuterium even if its type is H.
    masses = [
        isotope_mass(str(label)[0]) or isotope_mass(str(site)[0].strip("Tt")) if number == 1 else None
        for number, label, site in zip(numbers, labels, sites, strict=True)
    ]
    kinds = atoms.arrays.get("spacegroup_kinds", range(len(atoms)))
    atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=has_cell, info=info)
    return set_masses(atoms, [masses[kind] for kind in kinds])


def _element(label: str, known: set[int | None], is_site: bool) -> int:
    """Return the atomic number of a type symbol, or of a site's label such as `MgM`, `Oa` or `OH1`.

    `known` are the elements that the file names elsewhere, which decide whether `CA` is carbon.
    """
    whole = atomic_number(label)  # ASE would read CL as carbon
    if whole and (not is_site or not known or whole in known):
        return whole
    letters = re.match(r"[A-Za-z]{0,2}", label if is_site and not _WATER_OR_GHOST.search(label) else "")
    start = letters[0] if letters else ""
    readings = [number for number in dict.fromkeys(map(atomic_number, (start, start[:1]))) if number]
    # Without a formula the case decides: `SiT` is silicon, and `SIT` may be sulphur.
    fitting = [n for n in readings if n in known] if known else readings[: 1 if start.istitle() else 2]
    if len(fitting) > 1 and start.istitle():
        return fitting[0]
    if len(fitting) > 1:
        choices = " or ".join(chemical_symbols[number] for number in fitting)
        raise _CifError(f"'{label}' may be {choices}, so add the column {_SYMBOLS}", label)
    if not fitting and not whole:
        raise _CifError(f"'{label}' is not an element{' of the formula' * bool(known and readings)}", label)
    return fitting[0] if fitting else whole or 0


def _first(tags: dict[str, Any], names: tuple[str, ...]) -> str | None:
    return next((name for name in names if tags.get(name) not in (None, ".", "?", [])), None)


def _symmetry(tags: dict[str, Any], gamma: float) -> dict[str, Any]:
    """Return the tags for ASE: the operations if they are listed, else the group if it is unambiguous."""
    if listed := _first(tags, _OPERATIONS):
        return {_NUMBERS[0]: 1, _OPERATIONS[0]: [str(row).lower() for row in _column(tags, listed)]}
    if not (tag := _first(tags, _NAMES + _NUMBERS)):
        if _first(tags, ("_space_group_name_hall", "_symmetry_space_group_name_hall")):
            raise _CifError("a Hall symbol alone is not read, so list the symmetry operations")
        return {}
    name, origin = re.split(r"\s*:\s*|\s+(?=[SZHR]$)|$", str(tags[tag]).upper(), maxsplit=1)
    ambiguous = _CifError(f"the space group '{tags[tag]}' has several settings, so list its operations", tag)
    try:
        group = Spacegroup(int(name) if tag in _NUMBERS else name.capitalize())
    except SpacegroupError:
        raise ambiguous from None
    setting = int(tags.get(_SETTING, _ORIGINS.get(origin.lower(), 0)))
    if group.symbol.startswith("R"):
        setting = 1 if abs(gamma - 120) < 1e-3 else 2
    if not setting:
        with suppress(SpacegroupError):
            Spacegroup(group.no, 2)  # This fails for a group that has only one setting.
            raise ambiguous
    return {_NUMBERS[0]: group.no, _SETTING: setting or 1}


def _formula(text: str) -> Counter[int | None]:
    """Return the count of each element, or no counts unless the formula is plain symbols and integers."""
    counts: Counter[int | None] = Counter()
    if re.fullmatch(r"\s*([A-Z][a-z]?\d*\s*)+", text):
        for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*)", text):
            counts[atomic_number(symbol)] += int(count or 1)
    return Counter() if None in counts else counts


def _check_formula(atoms: Atoms, expected: Counter[int | None], formula: Any) -> None:
    """Refuse sites that contradict the formula, as when hydrogen is left out or the file is cut short."""
    found = Counter(atoms.numbers.tolist())
    if any(found[z] * expected.total() != expected[z] * len(atoms) for z in found):
        cause = f"the sites make {atoms.get_chemical_formula()}, but the formula is {formula}"
        raise _CifError(cause, "_chemical_formula_sum")
