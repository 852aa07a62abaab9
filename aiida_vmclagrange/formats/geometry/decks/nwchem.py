"""NWChem's input. ASE's reader knows only the layout that ASE writes, and no unit but Å."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aiida_vmclagrange.formats.geometry.cells import cell_from_parameters
from aiida_vmclagrange.formats.geometry.decks.zmatrix import atoms_in, variables_in
from aiida_vmclagrange.formats.geometry.electrons import MULTIPLICITIES, stated
from aiida_vmclagrange.formats.geometry.lengths import IN_ANGSTROM, from_unit, unit_named
from aiida_vmclagrange.formats.geometry.xyz.frames import XyzFrames
from aiida_vmclagrange.formats.lines import Line, filled_lines
from aiida_vmclagrange.model.record import Array

_ZMATRIX = ("zmatrix", "zmat", "zmt")
_EDGES, _ANGLES = ("lat_a", "lat_b", "lat_c"), ("alpha", "beta", "gamma")
# The operations of D2h's subgroups in NWChem's order, by the coordinates that each reverses.
_REVERSED = {
    "c1": (),
    "ci": ("xyz",),
    "cs": ("z",),
    "c2": ("xy",),
    "c2v": ("xy", "y", "x"),
    "c2h": ("xy", "xyz", "z"),
    "d2": ("xy", "xz", "yz"),
    "d2h": ("xy", "xz", "yz", "xyz", "z", "y", "x"),
}
_SAME_PLACE_ANGSTROM = 0.01


def _lines(path: Path, text: str) -> Iterator[Line]:
    for line in filled_lines(path, text, "#"):
        parts = (part.split() for part in re.sub(r'"[^"]*"', '""', line.text).split(";"))
        yield from (line._replace(words=words) for words in parts if words)


def _block(heading: Line, lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if line.keyword in ("end", "zend"):
            return
        yield line
    raise heading.error(f"the file is cut short: {heading.keyword} has no end")


def _unit(heading: Line, default: str) -> str:
    if (word := dict(itertools.pairwise(heading.text.lower().split())).get("units")) is None:
        # To NWChem, `geometry bohr` is a geometry of that name, in Å.
        if bare := next(
            (word for word in heading.words[1:] if unit_named(word) not in (None, default)), None
        ):
            raise heading.error(f"'{bare}' is a unit only after the word `units`")
        return default
    if (unit := unit_named(word)) is None:
        raise heading.error(f"'{word[:40]}' is not a unit")
    return unit


def _crystal(heading: Line, rows: list[Line], unit: str) -> Array:
    """In Å."""
    if heading.text.lower().split()[1:2] != ["crystal"]:
        raise heading.error("the cell is periodic in only some directions")
    if _unit(heading, unit) != unit:
        raise heading.error("the cell has another unit than its geometry, and NWChem may pass over that")
    words = " ".join(row.text for row in rows).lower().split()
    if "lattice_vectors" in words:
        cell = np.reshape(heading._replace(words=words).reals(words.index("lattice_vectors") + 1, 9), (3, 3))
    else:
        named = dict.fromkeys(_ANGLES, "90") | dict(itertools.pairwise(words))
        if not named.keys() >= set(_EDGES):
            raise heading.error("a crystal needs lattice_vectors, or lat_a, lat_b and lat_c")
        cell = cell_from_parameters([heading.real(named[name]) for name in _EDGES + _ANGLES], heading.error)
    return cell * IN_ANGSTROM[unit]


def _completed(atoms: Atoms, symmetry: Line, is_placed: bool) -> Atoms:
    """NWChem adds the images of the atoms under a group that is named, each after its original."""
    group = next((word for word in symmetry.text.lower().split()[1:] if word != "group"), "c1")
    if group not in ("c1", "p1") and (group not in _REVERSED or atoms.pbc.any() or not is_placed):
        raise symmetry.error(
            f"the images under {group} are not generated: list all atoms, and drop this line"
        )
    signs = [[-1 if axis in axes else 1 for axis in "xyz"] for axes in ("", *_REVERSED.get(group, ()))]
    numbers, positions = list(atoms.numbers), list(atoms.positions)
    for number, position in zip(atoms.numbers[::-1], atoms.positions[::-1], strict=True):
        after = next(index for index, place in enumerate(positions) if (place == position).all())
        for image in position * np.array(signs):
            if np.linalg.norm(positions - image, axis=1).min() > _SAME_PLACE_ANGSTROM:
                after += 1
                numbers.insert(after, number)
                positions.insert(after, image)
    return Atoms(numbers, positions, cell=atoms.cell, pbc=atoms.pbc, info=atoms.info)


def _cartesian(row: Line) -> Line:
    if row.keyword.startswith("bq") or "charge" in row.text.lower().split():
        raise row.error("ghost atoms and changed nuclear charges are not supported")
    return row._replace(words=row.words[:4])


def _loaded(row: Line) -> Atoms:
    if row.words[1:-1] not in ([], ["format", "xyz"]) or not row.words[1:]:
        raise row.error("only an XYZ file of one structure is loaded")
    if len(frames := XyzFrames(*row.named_file(row.words[-1]))) != 1:
        raise row.error(f"{row.words[-1]} holds several structures")
    loaded = frames[0]
    return Atoms(loaded.numbers, loaded.positions)


def _geometry(heading: Line, lines: Iterator[Line]) -> Atoms:
    unit, atoms, cell, symmetry, rows = _unit(heading, "angstrom"), Atoms(), None, None, []
    has_z_matrix = False
    for line in _block(heading, lines):
        if line.keyword in _ZMATRIX:
            has_z_matrix = True
            body = list(_block(line, lines))
            own = list(itertools.takewhile(lambda row: row.keyword not in ("variables", "constants"), body))
            atoms += atoms_in(own, variables_in(body[len(own) :])) if own else Atoms()
        elif line.keyword == "zcoord":
            list(_block(line, lines))
        elif line.keyword == "system":
            body = list(_block(line, lines))
            cell = None if "molecule" in line.text.lower() else _crystal(line, body, unit)
        elif line.keyword == "symmetry":
            symmetry = line
        elif line.keyword == "load":
            atoms += _loaded(line)
        else:
            rows.append(_cartesian(line))
    if atoms and (rows or cell is not None):
        raise heading.error("a Z-matrix or a loaded file cannot be read beside other atoms or a cell")
    atoms = atoms_in(rows, {}) if rows else atoms
    if cell is None:
        from_unit(atoms, unit)
    else:
        atoms = Atoms(atoms.numbers, atoms.positions @ cell, cell=cell, pbc=True, info={"length_unit": unit})
    return atoms if symmetry is None else _completed(atoms, symmetry, is_placed=not has_z_matrix)


def _statements(line: Line) -> list[tuple[str, Any]]:
    if line.keyword in MULTIPLICITIES:
        return [("multiplicity", line.keyword)]
    name = {"nopen": "unpaired"}.get(line.keyword, line.keyword)
    is_state = name in ("charge", "unpaired", "mult", "multiplicity")
    return [(name, line.words[1])] if is_state and len(line.words) > 1 else []


def read_nwchem_input(path: Path, text: str) -> list[Atoms]:
    """NWChem keeps a charge or a spin until it is changed, and so must each later geometry."""
    frames, statements, block = [], [], ""
    lines = _lines(path, text)
    for line in lines:
        if line.keyword == "geometry":
            frames.append(_geometry(line, lines))
        elif line.keyword == "simulation_cell":
            raise line.error(
                "a simulation_cell is not read, so give the cell as the geometry's system crystal"
            )
        elif line.keyword in ("tddft", "tce", "end"):
            block = line.keyword
        # There, `triplet` asks for excited states.
        elif block not in ("tddft", "tce"):
            statements += _statements(line)
    for atoms in frames:
        atoms.info |= stated(statements)
    return frames
