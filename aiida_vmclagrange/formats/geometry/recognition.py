"""This module recognises the format of a structure file, and gives it ASE's name where there is one."""

import re
from pathlib import Path

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry import ase_readers
from aiida_vmclagrange.formats.geometry.xyz.frames import starts_like_xyz
from aiida_vmclagrange.formats.text import limits
from aiida_vmclagrange.formats.text.decoding import read_text

_SUFFIXES = {
    **dict.fromkeys(("xyz", "extxyz"), "extxyz"),
    **dict.fromkeys(("cif", "mcif"), "cif"),
    **dict.fromkeys(("pdb", "ent"), "proteindatabank"),
    **dict.fromkeys(("mol", "sdf", "sd"), "sdf"),
    **dict.fromkeys(("nw", "nwi"), "nwchem-in"),
    **dict.fromkeys(("abi", "abo"), "abinit"),
    "gjf": "gaussian-in",
    "npz": "npz",
    "pwi": "espresso-in",
    "restart": "cp2k-restart",
    "tmol": "turbomole",
    "vasp": "vasp",
}
# Logs come first, since they repeat their input. Gaussian's route looks like any other deck's comment.
_SIGNATURES = {
    "gaussian-out": r"Entering Gaussian System|^ *(Input|Standard|Z-Matrix) orientation:",
    "orca-output": r"\* O   R   C   A \*|^CARTESIAN COORDINATES \(ANGSTROEM\)",
    "espresso-out": r"^ *Program PWSCF",
    "nwchem-out": r"Northwest Computational Chemistry Package",
    "gamess-us-out": r"\* +(GAMESS VERSION|Firefly)",
    "cp2k-restart": r"^[ \t]*&FORCE_EVAL\b",
    "espresso-in": r"^[ \t]*&system\b(?s:.*)\b(ibrav|nat)\b",
    "turbomole": r"^[ \t]*\$coord\b",
    "sdf": r"^[ \t]*M[ \t]+END\b|^[ \t\d]+V[23]000",
    "orca-input": r"^[ \t]*(\*[ \t]*(xyz|int|gzmt|pdb)\w*[ \t,]+[+-]?\d|%[ \t]*coords\b)",
    "nwchem-in": r"^[ \t]*geometry\b(?s:.*)\bend\b",
    "aims": r"^[ \t]*atom(_frac)?([ \t]+[-+.\de]+){3}[ \t]+[a-z]",
    "gaussian-in": r"\A(\s*[%!].*\n)*\s*#.*\n(?s:.*)^[ \t]*[+-]?\d+[ \t,]+\d+\b.*\n[ \t]*\w",
}
# ASE goes by suffixes that many programs share, such as .in, .inp, .out and .log.
_UNSURE = (None, *_SIGNATURES, "extxyz", "gamess-us-punch", "mol", "octopus-in", "runnerdata", "xsf")


def detect_format(path: Path) -> str:
    """Return the format that the file's name shows, or else its content, or raise `InputError`."""
    name = re.sub(r"\.(gz|bz2|xz)$|\.bak-\d+$", "", path.name.lower())
    if kind := _SUFFIXES.get(name.rpartition(".")[2]):
        return kind
    if re.search("poscar|contcar", name):
        return "vasp"
    if (guess := ase_readers.guess_format(path)) not in _UNSURE:
        return str(guess)
    text = read_text(path, limits.MAX_STRUCTURE_BYTES)[: limits.MEBIBYTE]
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, text, re.IGNORECASE | re.MULTILINE):
            return kind
    if starts_like_xyz(text) or not text.strip():
        return "extxyz"
    if guess in ("gaussian-in", "runnerdata", "xsf"):
        return str(guess)
    raise InputError(f"The format of {path} is not known. Save it as .xyz, .cif, .pdb, .sdf, .npz or POSCAR.")
