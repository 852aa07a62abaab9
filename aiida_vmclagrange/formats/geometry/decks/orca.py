"""This module reads ORCA's input, which ASE does not."""

import itertools
import re
from pathlib import Path

from ase import Atoms

from aiida_vmclagrange.formats.geometry.decks.zmatrix import parse_atoms
from aiida_vmclagrange.formats.geometry.electrons import state_info, unclear
from aiida_vmclagrange.formats.geometry.lengths import to_angstrom
from aiida_vmclagrange.formats.geometry.nuclei import ATOM_LIST, add_constraints
from aiida_vmclagrange.formats.geometry.xyz.frames import XyzFrames
from aiida_vmclagrange.formats.text.lines import Line, nonblank_lines

_OWN_BASIS = re.compile(r"\b(new|add)(aux\w*)?gto\b|\b(new|del)ecp\b", re.IGNORECASE)
_CONSTRAINT = re.compile(
    r"(?i)\{[^{}]* c ?\}|\d\$|\b(?:scan|invertconstraints|(?:optimize|freeze)hydrogens|fixfrags)\b"
)


def _plain_atom(line: Line, kind: str, index: int) -> Line:
    """Return the row in Gaussian's notation, without any fragment, mass, basis set or `$`."""
    if ":" in line.text or re.search(r"\bz ?=", line.text, re.IGNORECASE) or ">" in line.words[0]:
        raise line.error("ghost atoms, embedding potentials and changed nuclear charges are not supported")
    text = re.sub(r"\(\d+\)|\$|\bm ?= ?\S+", " ", _OWN_BASIS.split(line.text)[0], flags=re.IGNORECASE)
    label, *words = text.replace(",", " ").split() or line.words
    if kind.startswith("int") and len(words) == 6:
        words = [word for pair in list(zip(words[:3], words[3:], strict=True))[:index] for word in pair]
    return line._replace(words=[label, *words])


def _atom_lines(heading: Line, lines: list[Line], last: str) -> list[Line]:
    """Return the atoms' rows up to the word `last`, less the lines over which an atom's own basis goes on."""
    rows: list[Line] = []
    in_basis = False
    for line in lines:
        if not in_basis and line.keyword == last:
            return rows
        if not in_basis and not _OWN_BASIS.match(line.keyword):
            rows.append(line)
        in_basis = (in_basis or bool(_OWN_BASIS.search(line.text))) and line.words[-1].lower() != "end"
        if line.words[-1].endswith("*") and last == "*":
            return [row._replace(words=words) for row in rows if (words := row.text.rstrip("* ").split())]
    raise heading.error(f"the file is cut short: these coordinates do not end with '{last}'")


def _atoms_of(heading: Line, rows: list[Line], kind: str) -> Atoms:
    if not rows or not kind.startswith(("xyz", "cart", "int", "gzmt")):
        raise heading.error("coordinates of the type xyz, int or gzmt are expected")
    return parse_atoms([_plain_atom(row, kind, index) for index, row in enumerate(rows)], rows, {})


def _star_block(lines: list[Line], unit: str) -> list[Atoms]:
    """Return the structures of `* xyz 0 1` with the atoms below it, or of `* xyzfile 0 1 name`."""
    heading, words = lines[0], lines[0].text.lstrip("*").replace(",", " ").split()
    if len(words) < 3:
        raise heading.error("the type of coordinates, the charge and the multiplicity are expected")
    if (kind := words[0].lower()).endswith("file"):
        if kind != "xyzfile" or len(words) < 4:
            raise heading.error("only an XYZ file that is named here is read")
        named = XyzFrames(*heading.named_file(words[3]))
        if unit == "bohr":
            cause = "it is unclear whether Bohrs holds for the XYZ file, so give that file itself"
            raise heading.error(cause)
        parsed = (named[index] for index in range(len(named)))
        frames = [Atoms(one.numbers, one.positions, masses=one.arrays.get("masses")) for one in parsed]
    else:
        frames = [_atoms_of(heading, _atom_lines(heading, lines[1:], "*"), kind)]
    for atoms in frames:
        atoms.info |= state_info([("charge", words[1]), ("multiplicity", words[2])])
        to_angstrom(atoms, unit)
    return frames


def _coords_block(lines: list[Line], unit: str) -> Atoms:
    start = next((index for index, line in enumerate(lines) if line.keyword == "coords"), len(lines))
    keys = dict(itertools.pairwise(" ".join(x.text for x in lines[:start]).lower().replace("=", " ").split()))
    atoms = _atoms_of(lines[0], _atom_lines(lines[0], lines[start + 1 :], "end"), keys.get("ctyp", "xyz"))
    atoms.info |= state_info(keys.items())
    return to_angstrom(atoms, "bohr" if keys.get("units", unit).startswith("bohr") else "angstrom")


def _job(lines: list[Line]) -> list[Atoms]:
    simple = " ".join(line.text for line in lines if line.keyword.startswith("!")).lower()
    unit = "bohr" if re.search(r"\bbohrs?\b", simple) else "angstrom"
    frames = []
    for index, line in enumerate(lines):
        if re.match(r"\* ?[a-z]", line.text.lower()):
            frames += _star_block(lines[index:], unit)
        elif re.match(r"% ?coords\b", line.text.lower()):
            frames.append(_coords_block(lines[index:], unit))
    for atoms in frames:
        add_settings(atoms, " ".join(line.text for line in lines))
    return frames


def add_settings(atoms: Atoms, deck: str) -> None:
    """Add the constraints in the input text `deck`, and mark the spin as unclear if the job flips spins."""
    add_constraints(atoms, _CONSTRAINT.findall(deck), rf"\{{ ?c {ATOM_LIST} c ?\}}", first=0)
    if flip := re.search(r"\b(brokensym|flipspin|finalms|guessmix)\b", deck, re.IGNORECASE):
        atoms.info |= unclear("spin", f"{flip[1]} flips spins of the multiplicity that is given")


def read_orca_input(path: Path, text: str) -> list[Atoms]:
    """Return the structures of all the input's jobs."""
    jobs = itertools.groupby(nonblank_lines(path, text, "#"), lambda line: line.keyword == "$new_job")
    return [atoms for is_divider, job in jobs if not is_divider for atoms in _job(list(job))]
