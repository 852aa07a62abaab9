"""This module reads NWChem's input for a molecule. ASE knows only the layout that it writes, and only Å."""

import re
from collections.abc import Iterator
from itertools import pairwise, takewhile
from pathlib import Path

from ase import Atoms

from aiida_vmclagrange.formats.geometry.decks.zmatrix import parse_atoms, parse_variables
from aiida_vmclagrange.formats.geometry.electrons import MULTIPLICITIES, state_info
from aiida_vmclagrange.formats.geometry.lengths import to_angstrom, unit_named
from aiida_vmclagrange.formats.geometry.nuclei import ATOM_LIST, add_constraints
from aiida_vmclagrange.formats.text.lines import Line, nonblank_lines

_UNREAD = re.compile(
    r"(?i)^(simulation_cell|system(?! molecule)|load|symmetry(?! (group )?c1))\b|^bq|\d charge "
)


def _block(heading: Line, lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if line.keyword in ("end", "zend"):
            return
        yield line
    raise heading.error(f"the file is cut short: {heading.keyword} has no end")


def _geometry(heading: Line, lines: Iterator[Line]) -> Atoms:
    word = dict(pairwise(heading.text.lower().split())).get("units", "angstrom")
    # To NWChem, `geometry bohr` is a geometry of that name, in Å.
    if not (unit := unit_named(word)) or {*map(unit_named, heading.words)} - {None, unit}:
        raise heading.error("a known unit must follow the word `units`, and stand nowhere else")
    rows, plain, values, held = (list[Line]() for _ in range(4))
    for line in _block(heading, lines):
        if line.keyword in ("zmatrix", "zmat", "zmt"):
            body = list(_block(line, lines))
            zmatrix = list(takewhile(lambda row: row.keyword not in ("variables", "constants"), body))
            rows, plain, values = rows + zmatrix, plain + zmatrix, body[len(zmatrix) :]
        elif line.keyword in ("zcoord", "system"):
            held += _block(line, lines)
        elif line.keyword != "symmetry":
            rows, plain = [*rows, line], [*plain, line._replace(words=line.words[:4])]
    atoms = parse_atoms(plain, rows, parse_variables(values)) if rows else Atoms()
    add_constraints(atoms, [line.text for line in held + values if "constant" in line.text.lower()])
    return to_angstrom(atoms, unit)


def read_nwchem_input(path: Path, text: str) -> list[Atoms]:
    """Return a structure for each `geometry`. A charge or a spin anywhere in the file holds for them all."""
    written = nonblank_lines(path, text, "#")
    parts = ((line, re.sub(r'"[^"]*"', '""', line.text).split(";")) for line in written)
    every = [line._replace(words=part.split()) for line, pieces in parts for part in pieces if part.strip()]
    for line in filter(lambda line: _UNREAD.search(line.text), every):
        raise line.error("cells, images, ghosts and other files are not read: save all atoms as extended XYZ")
    frames, statements, block, lines = [], [], "", iter(every)
    for line in lines:
        if line.keyword == "geometry":
            frames.append(_geometry(line, lines))
        elif line.keyword in ("tddft", "tce", "end"):
            block = line.keyword
        # There, `triplet` asks for excited states.
        elif block not in ("tddft", "tce"):
            words = ["mult", line.keyword] if line.keyword in MULTIPLICITIES else line.words
            statements += [(words[0].lower().replace("nopen", "unpaired"), value) for value in words[1:2]]
    rules = [line.text for line in every if re.match(r"(?i)fix |spring |set \S*actlist", line.text)]
    for atoms in frames:
        atoms.info |= state_info(statements)
        add_constraints(atoms, rules, f"fix atom {ATOM_LIST}")
    return frames
