"""This module reads MDL's MOL and SDF files, V2000 and V3000, through RDKit, which knows the valences."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aiida_vmclagrange.formats.geometry.electrons import meaning_of, state_info, unclear
from aiida_vmclagrange.formats.geometry.nuclei import nuclide_mass, set_masses
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import line_error

# MOL files that were joined have nothing between them.
_BETWEEN_RECORDS = re.compile(r"(?m)(^[ \t]*\${4}.*\n?|(?<=^M  END\n)(?=(?:.*\n){3}.*V[23]000))")
_COUNTS = re.compile(r"\s*\d[\s\d]+(V[23]000\s*)?")
_ATOM = re.compile(r"\s*(-?\d*\.\d++|-?\d+\.?(?=\s))" * 3 + r"\s+(?!V[23]000)([A-Za-z*]\S*)(.*)")
_FIELD = re.compile(r"^>.*<([^>]+)>.*\n(.+)", re.MULTILINE)
# A drawing implies hydrogens on the open valences of these elements, but not on those of a metal.
_WITH_IMPLIED_HYDROGENS = ("B", "C", "N", "O", "F", "Si", "P", "S", "Cl", "As", "Se", "Br", "I")
_DOUBLET_IN_CHARGE_COLUMN = "4"


def _in_columns(line: str) -> str:
    """Return the line in the fixed columns that RDKit needs, which tabs or a web page may have lost."""
    if atom := _ATOM.fullmatch(line):
        codes = "".join(f"{word:>3}" for word in atom[5].split())
        return "".join(f"{word[:10]:>10}" for word in atom.groups()[:3]) + f" {atom[4].title():<3}{codes[1:]}"
    if listed := re.fullmatch(r"\s*M\s+(CHG|RAD|ISO)\s+(\d+)(.*)", line):
        return f"M  {listed[1]}{listed[2]:>3}" + "".join(f"{word:>4}" for word in listed[3].split())
    if numbers := re.fullmatch(r"((?:\s*\d{1,3}\b){3,})\s*(V[23]000)?\s*", line):
        words = numbers[1].split()
        return "".join(f"{word:>3}" for word in words).ljust(33 if numbers[2] else 0) + f" {numbers[2] or ''}"
    return re.sub(r"^\s*M\s+", "M  ", line.expandtabs(1))


class MolfileFrames:
    """`MolfileFrames` is the sequence of a file's records, each parsed only when it is asked for."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._records: list[tuple[int, str]] = []
        number = 1
        for index, piece in enumerate(_BETWEEN_RECORDS.split(text)):
            if index % 2 == 0 and piece.strip():
                self._records.append((number, piece))
            number += piece.count("\n")

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, frame: int) -> Atoms:
        first, record = self._records[frame]
        lines = record.split("\n")
        start = next((index for index in (3, *range(len(lines))) if _is_counts(lines, index)), None)
        try:
            if start is None:
                raise ValueError("the record has no line that counts its atoms and bonds")
            return _atoms(self._path, " ".join(lines[1:start][:1]), lines[start:])
        except ValueError as error:
            raise line_error(self._path, first + (start or 0), error) from None


def _is_counts(lines: list[str], index: int) -> bool:
    following = next((line for line in lines[index + 1 :] if line.strip()), "")
    return bool(
        following and _COUNTS.fullmatch(lines[index]) and (_ATOM.match(following) or "V30" in following)
    )


def _molecule(table: list[str]) -> Any:
    from rdkit import Chem, rdBase  # slow to import

    with rdBase.BlockLogs():
        block = "\n".join(["", "", "", *table, "M  END", ""])
        molecule = Chem.MolFromMolBlock(block, sanitize=False, removeHs=False, strictParsing=False)
        if molecule is None or not molecule.GetNumAtoms():
            raise ValueError("the atoms and bonds below do not match these counts, or one is malformed")
        molecule.UpdatePropertyCache(strict=False)
    return molecule


def _require_complete(molecule: Any, program_line: str, positions: Any) -> None:
    atoms = list(molecule.GetAtoms())
    # A file that does not say is a drawing if it shows a tetrahedral carbon flat.
    is_drawn = re.search(r"2D\b|\d2D", program_line) or (
        "3D" not in program_line and any(atom.GetSymbol() == "C" and atom.GetDegree() == 4 for atom in atoms)
    )
    faults = ["it is a 2D drawing"] if is_drawn and len(atoms) > 1 and not positions[:, 2].any() else []
    bare = [atom for atom in atoms if atom.GetSymbol() in _WITH_IMPLIED_HYDROGENS and atom.GetTotalNumHs()]
    # A converter that lists no bonds has said nothing of valences.
    if bare and (molecule.GetNumBonds() or len(atoms) == 1):
        names = ", ".join(f"{atom.GetSymbol()}{atom.GetIdx() + 1}" for atom in bare[:5])
        count = sum(atom.GetTotalNumHs() for atom in bare)
        faults.append(f"{count} hydrogen(s) are missing, on {names}{' and more' * (len(bare) > 5)}")
    if faults:
        raise ValueError(
            f"{', and '.join(faults)}: save the molecule in 3D, with all its hydrogens, charges and radicals"
        )


def _radicals(molecule: Any, table: list[str]) -> list[int]:
    """Return the unpaired electrons of each radical centre. RDKit would give a singlet carbene two."""
    text = "\n".join(table)
    listed = [line.split()[3:] for line in table if line.startswith("M  RAD")]
    singlets = sum(words[1::2].count("1") for words in listed) + len(re.findall(r"\bRAD=1\b", text))
    counts = sorted(filter(None, (atom.GetNumRadicalElectrons() for atom in molecule.GetAtoms())))
    return counts[: len(counts) - singlets] + [0] * singlets


def _with_radicals_listed(table: list[str]) -> list[str]:
    """Add `M  RAD` lines for radicals in the charge column, which RDKit ignores, unless the file has some."""
    if any(line.startswith(("M  CHG", "M  RAD", "M  V30")) for line in table):
        return table
    codes = [line[36:39].strip() for line in table[1:]]
    marked = [index for index, code in enumerate(codes, start=1) if code == _DOUBLET_IN_CHARGE_COLUMN]
    charged = [(i, 4 - int(code)) for i, code in enumerate(codes, start=1) if code in tuple("123567")]
    extra = [f"M  RAD  1{index:>4}   2" for index in marked]
    return table + extra + [f"M  CHG  1{index:>4}{charge:>4}" for index, charge in charged if marked]


def _atoms(path: Path, program_line: str, lines: list[str]) -> Atoms:
    end = next((index for index, line in enumerate(lines) if re.match(r"\s*M\s+END", line)), len(lines))
    table = _with_radicals_listed([_in_columns(line) for line in lines[:end] if line.strip()])
    molecule = _molecule(table)
    limits.check_atoms(path, molecule.GetNumAtoms())
    positions = np.array(molecule.GetConformer().GetPositions())
    _require_complete(molecule, program_line, positions)
    fields = _FIELD.findall("\n".join(lines[end:]))
    charge = sum(atom.GetFormalCharge() for atom in molecule.GetAtoms())
    # Programs that know no formal charges, such as xtb, may give the total in a field alone.
    info = {"charge": charge} | state_info([*fields, *[("charge", charge)] * bool(charge)])
    if (radicals := _radicals(molecule, table)) and not {"multiplicity", "spin"} & info.keys():
        cause = f"the spins of its {len(radicals)} radical centres may add or cancel"
        is_ambiguous = np.count_nonzero(radicals) > 1
        info |= unclear("spin", cause) if is_ambiguous else {"multiplicity": sum(radicals) + 1}
    numbers = [atom.GetAtomicNum() for atom in molecule.GetAtoms()]
    isotopes = [atom.GetIsotope() for atom in molecule.GetAtoms()]
    masses = [nuclide_mass(z, a) if a else None for z, a in zip(numbers, isotopes, strict=True)]
    others = {key: value for key, value in fields if not meaning_of(key)}
    return set_masses(Atoms(numbers, positions, info=others | info | {"length_unit": "angstrom"}), masses)
