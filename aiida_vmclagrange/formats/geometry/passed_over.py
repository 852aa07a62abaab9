"""What ASE's readers pass over in the files of other programs, by ASE's names of the formats."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from ase import Atoms

from aiida_vmclagrange.formats.elements import atomic_number
from aiida_vmclagrange.formats.geometry.electrons import stated

_NUMBER = r"([-+]?\d+(?:\.\d*)?(?:[ed][-+]?\d+)?)"
_ABINIT = {"charge": r"\b(?:cell)?charge\d*\s+", "unpaired": r"\bspinmagntarget\d*\s+(?!-9\.?9)"}
# What stands before each number.
_STATEMENTS = {
    "abinit-in": _ABINIT,
    "abinit-out": _ABINIT | {"charge": r"^ +(?:cell)?charge\d* +"},
    "aims-output": {
        "charge": r"^ *charge +|system requested: Charge = *",
        "unpaired": r"^ *fixed_spin_moment +",
    },
    "castep-castep": {"charge": r"net charge of system *: *", "unpaired": r"net spin +of system *: *"},
    "cjson": {"charge": r'"total ?charge" *: *', "multiplicity": r'"(?:total ?)?spin ?multiplicity" *: *'},
    "gamess-us-out": {
        "charge": r"^ CHARGE OF MOLECULE += *",
        "multiplicity": r"^ (?:SPIN|STATE) MULTIPLICITY += *",
    },
    "nwchem-out": {
        "charge": r"^ +charge +[:=] *",
        "multiplicity": r"^ +spin multiplicity *: *",
        "unpaired": r"^ +open shells += *",
    },
    "octopus-in": {"charge": r"^ *ExcessCharge *= *"},
    "onetep-in": {"charge": r"^ *charge[ :=]+", "unpaired": r"^ *spin[ :=]+"},
}
_SEVERAL = "it holds several structures, of which only one would be read"
# What a file of one structure has once.
_HEADINGS = {
    **dict.fromkeys(("castep-cell", "onetep-in"), r"%block +positions_(abs|frac)\b(?!_)"),
    "dmol-car": r"!BIOSYM",
    "dmol-incoor": r"\$coordinates",
    "gen": r"\d+ +[CSFH] *$",
    "gromos": r"POSITION",
    "jsv": r"\[cell",
    "magres": r"\[atoms\]",
    "res": r"CELL\b",
    "xsf": r"(CRYSTAL|SLAB|POLYMER|MOLECULE) *$",
}
_REFUSALS = {
    "abinit-in": [(r"\b(ndtset|nimage)\s+([2-9]|\d\d)(?s:.*)\b(xred|xcart|acell)([\d:]|_\w*img)", _SEVERAL)],
    "abinit-out": [(r"^--- Iteration: \( *2/", _SEVERAL)],
    "espresso-out": [
        (r"Assuming isolated system|Effective Screening Medium|cutoff.*2D", "its cell is no crystal's")
    ],
    "gamess-us-out": [(r"NSERCH= *1\b|POINT +1 ON THE REACTION PATH", _SEVERAL)],
    "gamess-us-punch": [
        (r"\$DATA *\n.*\n(?!\s*C1\b)", "it lists only the atoms that symmetry does not relate")
    ],
    "lammps-data": [(r"\A(?!(?s:.*)^Masses)", "it numbers the types of atoms, but gives no masses")],
    "lammps-dump-text": [
        (
            r"^ITEM: ATOMS(?!.*\b(element|mass)\b)",
            "it numbers the types of atoms, but names no element or mass",
        ),
        (
            r"^ITEM: UNITS\s+(?!metal|real)\w",
            "its units are neither metal nor real, so its lengths are not in Å",
        ),
    ],
}


def _numbers(before: str, text: str) -> list[str]:
    return re.findall(f"(?:{before}){_NUMBER}", text, re.IGNORECASE | re.MULTILINE)


def _espresso(text: str, atoms: Atoms) -> dict[str, Any]:
    """pw.x prints its electrons and the valence of each species, but no charge."""
    table = re.search(r"atomic species +valence.*\n((?:.*\S.*\n)+)", text)
    valences = (
        {atomic_number(row.split()[0]): float(row.split()[1]) for row in table[1].splitlines()}
        if table
        else {}
    )
    electrons, moments = (
        _numbers("number of electrons += *", text),
        _numbers("total magnetization += *", text),
    )
    info: dict[str, Any] = {"magmom": float(moments[-1])} if moments else {}
    if set(atoms.numbers) <= valences.keys():
        ions = sum(valences[number] * count for number, count in Counter(atoms.numbers).items())
        info |= stated(("charge", round(ions - float(count), 3)) for count in electrons)
    return info


def _vasp(text: str, _: Atoms) -> dict[str, Any]:
    """As for pw.x, from an OUTCAR or a vasprun.xml."""
    counts = re.search(r"ions per type = *(.*)", text)
    valences = re.findall(r"(?m)^ +ZVAL += *(.*)", text)[-1:]
    species = [*zip(counts[1].split(), valences[0].split(), strict=False)] if counts and valences else []
    species += re.findall(r"<rc><c> *(\d+)</c><c>[^<]*</c><c>[^<]*</c><c> *([\d.]+)</c>", text)
    ions = sum(int(count) * float(valence) for count, valence in species)
    electrons = _numbers(r'NELECT(?: += *|"> *)', text)[-1:] if species else []
    fixed = [value for value in _numbers(r'NUPDOWN(?: *= *|"> *)', text)[-1:] if float(value) >= 0]
    return stated(
        [*(("charge", round(ions - float(n), 3)) for n in electrons), *(("unpaired", n) for n in fixed)]
    )


_COUNTED: dict[str, Callable[[str, Atoms], dict[str, Any]]] = {
    "espresso-out": _espresso,
    "vasp-out": _vasp,
    "vasp-xml": _vasp,
}
FORMATS = {*_STATEMENTS, *_HEADINGS, *_REFUSALS, *_COUNTED}


def fault_in(kind: str, text: str) -> str | None:
    """Why ASE would return another structure than the file holds."""
    flags = re.IGNORECASE | re.MULTILINE
    if kind in _HEADINGS and len(re.findall(f"^ *{_HEADINGS[kind]}", text, flags)) > 1:
        return _SEVERAL
    return next((cause for mark, cause in _REFUSALS.get(kind, ()) if re.search(mark, text, flags)), None)


def state_in(kind: str, text: str, atoms: Atoms) -> dict[str, Any]:
    """The `info` for the charge and the spin of the whole file."""
    if kind in _COUNTED:
        return _COUNTED[kind](text, atoms)
    plain = re.sub("[#!].*", "", text) if kind.endswith("-in") else text
    leads = _STATEMENTS.get(kind, {})
    return stated((name, value) for name, before in leads.items() for value in _numbers(before, plain))
