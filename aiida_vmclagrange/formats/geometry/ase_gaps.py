"""This module finds what ASE's readers overlook in the files of other programs. `kind` is ASE's format."""

import re

from ase import Atoms

from aiida_vmclagrange.formats.geometry.electrons import mark_magnetic, state_info
from aiida_vmclagrange.formats.geometry.nuclei import intended_mass, set_masses

# ASE would pass over these words, or misread the file for them.
_UNREAD = {
    "aims": r"^\s*(empty|pseudocore|multipole|isotope|lattice_vector.*\s+constrain_relaxation)"
    r"|^\s*constrain_relaxation\s+(?-i:(?![xyz]|\.true\.|\.?[fF]))\S+",
    "castep-cell": r"\bmixture\b|^\s*(a0\b|fix_all_ions[ :=]+t|%block +nonlinear_constraints)",
    "cube": r"^ *-\d+( +\S+){3}(?=\n *-\d+ )",
    "espresso-out": r"Assuming isolated system|Effective Screening Medium|cutoff.*2D",
    "lammps-dump-text": r"^ITEM: (ATOMS(?!.*\belement\b).*|ATOMS.* (mass|spx)|UNITS\s+(?!metal|real)\w+)",
    **dict.fromkeys(("vasp-out", "vasp-xml"), r'VCA( +=|">).* 0\.\d+'),
}
# A file of one structure has each of these headings only once.
_HEADINGS = {
    "castep-cell": r"%block +positions_(abs|frac)\b",
    "gen": r"\d+ +[CSFH] *$",
    "xsf": r"(CRYSTAL|SLAB|POLYMER|MOLECULE) *$",
}
_MAGNETIC = {
    "castep-cell": r"(?i)\b(spin|magmom) *[ =:][-+0. ]*[1-9]",
    "espresso-out": r"absolute magnetization += *(?!0\.0)\d(?!(?s:.*)absolute magnetization)",
    **dict.fromkeys(("vasp-out", "vasp-xml"), r'ISPIN( +=|">) *2|LNONCOLLINEAR( +=|">) *T'),
}


def refusal_reason(kind: str, text: str) -> str | None:
    """Return why ASE would give another structure than `text` holds, or None if it would not."""
    if kind in _HEADINGS and len(re.findall(f"(?im)^ *{_HEADINGS[kind]}", text)) > 1:
        return "it holds several structures, of which only one would be read"
    found = re.search(f"(?im){_UNREAD[kind]}", text) if kind in _UNREAD else None
    return f"ASE would misread its '{' '.join(found[0].split())}'" if found else None


def _last(before: str, text: str, number: str = r"-?\d+\.?\d*") -> list[float]:
    """Return the numbers that follow the last match of the pattern `before` on its line."""
    lines = re.findall(rf"{before}([-\d. ]+)", text)
    return [float(word) for word in re.findall(number, lines[-1])] if lines else []


def _species(kind: str, text: str) -> list[tuple[float, float]]:
    """Return the mass and the valence of each atom in the output of pw.x or VASP."""
    if kind == "espresso-out":
        rows = re.findall(r"(?m)^ +(\S+) +(\d+\.\d\d) +(\d+\.\d{5}) +\S", text)
        table = {label: (float(mass), float(valence)) for label, valence, mass in rows}
        return [table[label] for label in re.findall(r"(?m)^ +\d+ +(\S+) +tau\(", text)]
    if kind == "vasp-out":
        counts, valences = _last("ions per type =", text), _last(" ZVAL   =", text)
        masses = _last("POMASS =", text, r"\d+\.\d\d")
    else:
        rows = re.findall(r"<rc><c> *(\d+)</c><c>[^<]*</c><c> *([\d.]+)</c><c> *([\d.]+)</c>", text)
        counts, masses, valences = ([float(row[column]) for row in rows] for column in range(3))
        masses = _last('"POMASS">', text) or masses
    return [entry[1:] for entry in zip(counts, masses, valences, strict=True) for _ in range(int(entry[0]))]


def fill_gaps(kind: str, text: str, frames: list[Atoms]) -> None:
    """Add the masses, the charge and the spin, which hold for the whole file, to each frame in place."""
    if kind in ("espresso-out", "vasp-out", "vasp-xml"):
        species = _species(kind, text)[: len(frames[0])]
        masses = [intended_mass(z, mass) for z, (mass, _) in zip(frames[0].numbers, species, strict=True)]
        ions = sum(valence for _, valence in species)
        electrons = re.findall(r'(?:NELECT(?: +=|">)|number of electrons +=) *([\d.]+)', text)
        fixed = [("unpaired", count) for count in _last('NUPDOWN(?: *=|">)', text) if count >= 0]
        info = state_info([*(("charge", round(ions - float(count), 3)) for count in electrons), *fixed])
        if len(moment := _last("total magnetization +=", text)) == 1:
            info["magmom"] = moment[0]
        for atoms in frames:
            set_masses(atoms, masses)
            atoms.info |= info
            # pw.x marks the fixed atoms only from its second geometry on.
            atoms.constraints = frames[-1].constraints
    if kind in _MAGNETIC and re.search(_MAGNETIC[kind], text):
        for atoms in frames:
            if kind != "vasp-out" or "magmoms" not in atoms.arrays:
                mark_magnetic(atoms, "the calculation is spin-polarised")
