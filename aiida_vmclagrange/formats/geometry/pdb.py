"""This module reads PDB files.

ASE's reader takes an alpha carbon for calcium, and the placeholder cell of 1 Å for a crystal.
"""

import re
from pathlib import Path

from ase import Atoms

from aiida_vmclagrange.formats.geometry.electrons import whole_number
from aiida_vmclagrange.formats.geometry.lengths import cell_from_parameters
from aiida_vmclagrange.formats.geometry.nuclei import set_masses
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import line_error
from aiida_vmclagrange.formats.text.elements import atomic_number, isotope_mass
from aiida_vmclagrange.formats.text.numerals import real
from aiida_vmclagrange.model.record import Array

_AMINO_ACIDS = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL"
_CELL_COLUMNS = ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))


def read_pdb(path: Path, text: str) -> list[Atoms]:
    """Return one structure for each model, whose charge is the sum of its formal charges."""
    frames: list[Atoms] = []
    rows: list[tuple[int, list[float], float | None]] = []
    cell, charge = None, 0
    for number, line in enumerate([*text.upper().split("\n"), "END"], start=1):
        line = line.lstrip()
        try:
            if line.startswith("CRYST1"):
                cell = _cell(line)
            elif line.startswith(("ATOM", "HETATM")):
                rows.append(_atom(line))
                charge += (whole_number(line[78:80]) or 0) if re.search("[+-]", line[78:80]) else 0
            elif line and not re.match(r"[A-Z]{3}|#", line):
                raise ValueError("the line does not start with the name of a record")
        except ValueError as error:
            raise line_error(path, number, error) from None
        limits.check_atoms(path, len(rows))
        if rows and line.startswith(("END", "MODEL")):
            numbers, positions, masses = zip(*rows, strict=True)
            frames.append(set_masses(Atoms(numbers, positions, cell=cell, pbc=cell is not None), masses))
            frames[-1].info |= {"charge": charge} if charge else {}
            limits.check_frames(path, len(frames))
            rows, charge = [], 0
    return frames


def _cell(line: str) -> Array | None:
    words = line.split()[1:7]
    if len(words) < 6 or any(word.count(".") > 1 for word in words):
        words = [line[start:end].strip() for start, end in _CELL_COLUMNS]
    parameters = [real(word) for word in words]
    if parameters[:3] in ([0, 0, 0], [1, 1, 1]):
        return None
    if not re.fullmatch(r"\s*(P ?1(\s+\d+)?\s*)?", re.split(r"\.\d*", line)[-1]):
        raise ValueError("the space group is not P 1, and the other atoms of the cell are not generated")
    return cell_from_parameters(parameters, ValueError)


def _atom(line: str) -> tuple[int, list[float], float | None]:
    fields = [line[start : start + 8] for start in (30, 38, 46)]
    if "\t" in line or not all(re.fullmatch(r" *[+-]?\d*\.\d+", f) and len(f) == 8 for f in fields):
        raise ValueError("PDB has its three coordinates in columns 31 to 54, and they are not there")
    # Programs that know no occupancy write 0.
    if line[16] != " " or 0 < real(line[54:60].strip() or "0") < 0.999:
        raise ValueError("the atom has a partial occupancy")
    number, symbol = _element(line), line[76:78].strip() or line[12:16].strip(" 0123456789")[:1]
    return number, [real(field.strip()) for field in fields], isotope_mass(symbol) if number == 1 else None


def _element(line: str) -> int:
    if word := line[76:78].strip():
        number = atomic_number(word)
    else:
        # By the standard only a symbol of two letters starts in column 13, but not all writers keep to it.
        word = line[12:16].strip()
        letters = re.sub(r"^\d*([A-Z]*).*", r"\1", word)
        short, long = atomic_number(letters[:1]), atomic_number(letters[:2])
        residue = line[17:20].strip()
        if residue in _AMINO_ACIDS.split():
            long = None
        elif short and long and short != long and residue != word and (line[12] == " " or len(word) == 4):
            raise ValueError(f"'{word}' may be either of two elements, so give its symbol in columns 77-78")
        number = long or short
    if number is None:
        raise ValueError(f"'{word}' is not an element")
    return number
