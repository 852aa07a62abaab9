"""This module recognises elements as people and programs spell them."""

import re
from functools import lru_cache

from ase.data import atomic_names, chemical_symbols

_NUMBERS = {
    **{name.lower(): number for number, name in enumerate(atomic_names) if number},
    **{symbol.lower(): number for number, symbol in enumerate(chemical_symbols) if number},
    **{"d": 1, "t": 1, "hw": 1, "ow": 8, "aluminum": 13, "sulphur": 16, "cesium": 55},
}
_LABEL = re.compile(r"([a-z]+)(?:[\d_(+'-][\w()+'-]*)?", re.ASCII)


@lru_cache(maxsize=1024)
def atomic_number(word: str) -> int | None:
    """Return the atomic number for `Cl`, `CL`, `chlorine`, `17` or a label such as `Cl2`, `Cl_a` or `Cl-`.

    The result is None for a ghost atom, and for any other word that names no element.
    """
    word = word.lower()
    if match := re.fullmatch(r"([0-9]{1,3})(\.0*)?", word):
        return int(match[1]) if 0 < int(match[1]) < len(chemical_symbols) else None
    match = _LABEL.fullmatch(word)
    return _NUMBERS.get(match[1]) if match and not re.search(r"[_-](gh|bq)", word) else None


@lru_cache(maxsize=1024)
def isotope_mass(word: str) -> float | None:
    """Return the mass in dalton if the word stands for deuterium or tritium, and otherwise None."""
    match = _LABEL.fullmatch(word.lower())
    return {"d": 2.014102, "t": 3.016049}.get(match[1]) if match else None
