"""This module converts numbers that may carry a unit, such as "50 meV/Å"."""

import re
import unicodedata

from ase import units

from aiida_vmclagrange.formats.text.numerals import to_real
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM

# The size of each unit, in atomic units, pascal, seconds or kB. Case is ignored: no error bar is in MeV.
_ENERGIES = {
    **dict.fromkeys(("hartree", "ha", "eh"), 1.0),
    **dict.fromkeys(("mhartree", "mha", "meh"), 1e-3),
    **dict.fromkeys(("rydberg", "ry"), 0.5),
    "ev": 1 / units.Hartree,
    "mev": 1e-3 / units.Hartree,
    "kcal/mol": units.kcal / units.mol / units.Hartree,
    "kj/mol": units.kJ / units.mol / units.Hartree,
}
_LENGTHS = {
    **dict.fromkeys(("bohr", "a0"), 1.0),
    **dict.fromkeys(("angstrom", "ang", "a"), 1 / BOHR_IN_ANGSTROM),
    "nm": 10 / BOHR_IN_ANGSTROM,
}
_FORCES = {f"{e}/{length}": _ENERGIES[e] / _LENGTHS[length] for e in _ENERGIES for length in _LENGTHS}
_PRESSURES = {
    **{f"{prefix}pa": 1e3**power for power, prefix in enumerate(("", "k", "m", "g", "t"))},
    **{"bar": 1e5, "kbar": 1e8, "atm": 101325.0},
}
_TIMES = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}
_MEMORIES = {
    f"{prefix}{suffix}": 1024.0**power for power, prefix in enumerate("kmgt") for suffix in ("b", "ib")
}
_KINDS = {
    "hartree, mHa, Ry, eV, meV, kcal/mol or kJ/mol": _ENERGIES | {"au": 1.0},
    "bohr, Å or nm": _LENGTHS | {"au": 1.0},
    "an energy over a length, such as hartree/bohr or meV/Å": _FORCES | {"au": 1.0},
    "GPa, MPa, kbar, bar or atm": _PRESSURES,
    "s, min, h or d": _TIMES,
    "kB, MB, GB or TB": _MEMORIES,
}


def _plain(unit: str) -> str:
    """Return the unit in lower case, without accents, blanks, dots or a plural s."""
    letters = unicodedata.normalize("NFKD", unit.lower())
    return re.sub(r"(?<=[a-z]{3})s\b", "", re.sub(r"[\u0300-\u036f\s._]", "", letters))


def in_unit(text: str, unit: str) -> float:
    """Return the quantity that `text` gives, converted to `unit`. A bare number is taken to be in `unit`.

    Raises:
        ValueError: The text is not such a quantity. The message describes what is expected, as a phrase.
    """
    choices, sizes = next((name, sizes) for name, sizes in _KINDS.items() if _plain(unit) in sizes)
    if (number := to_real(text := text.strip())) is not None:
        return number
    if sizes is _TIMES and (clock := re.fullmatch(r"([0-9]+):([0-5][0-9]):([0-5][0-9])", text)):
        text = f"{3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])} s"
    match = re.fullmatch(r"([-+.\d]+(?:[eEdD][-+]?\d+)?)\s*\[?([^\[\]]+)\]?", text)
    if not match or (number := to_real(match[1])) is None or _plain(match[2]) not in sizes:
        raise ValueError(f"a number in {unit}, or one followed by its unit ({choices})")
    return number * sizes[_plain(match[2])] / sizes[_plain(unit)]
