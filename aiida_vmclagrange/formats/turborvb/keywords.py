"""This module checks the keywords with which a user overrides TurboRVB's namelists."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_vmclagrange.errors import InputError

Namelists = dict[str, dict[str, Any]]

_SAMPLING_NAMELISTS = ("simulation", "pseudo", "vmc", "readio", "parameters")
_KEYWORD = re.compile(r"[a-z][a-z0-9_]*")
_OPTIMISERS = (-4, -5, -8, -9)

# Why each group of keywords is refused. No keyword occurs in two of these namelists.
_ALWAYS_REFUSED = {
    "the job starts afresh from its inputs": "iopt developer",
    "the seed is a parameter of the job": "iseedr",
    "it changes what is measured or written": (
        "ieser isfix iesinv iesm iesd iesfree iessw iesup ieskin yeszj yeszagp np np3 iread nowrite12 "
        "yespress typedyncell pressfixed fixa fixb fixc scaleeloc"
    ),
    "it changes the Hamiltonian": (
        "npsa pseudorandom npow ext_pot vdw link_atom mm_restr case_diel dielectric_ratio dielectric_length "
        "yes_kpoints"
    ),
    "the orbitals and the nuclei stay as they are": "molopt read_molecul idyn signalnoise yesquantum nbead",
}
_REFUSED_IN_SAMPLING = {
    "the forces are those of variational Monte Carlo": "itestr4",
    "the forces need the Pulay terms": "yespulay add_pulay scalepulay",
    "the forces need the space warp": "warp powerwarp",
    "the forces need the reweighting near the nodes": "epscuttype epstlrat",
}


def fortran_value(value: Any) -> str:
    """Return a boolean, a string or a number as it is written in a Fortran namelist."""
    if isinstance(value, np.generic):  # NumPy 2 would write np.True_
        value = value.item()
    if isinstance(value, bool):
        return ".true." if value else ".false."
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return repr(value)


def _is_writable(value: Any) -> bool:
    if isinstance(value, str):
        return value.isprintable()
    return isinstance(value, int | float) and math.isfinite(value)


def _check_keyword(keyword: str, value: Any, optimising: bool) -> None:
    if not _KEYWORD.fullmatch(keyword):
        raise InputError(f"{keyword!r} is not the name of a TurboRVB keyword.")
    for reason, refused in (_ALWAYS_REFUSED | ({} if optimising else _REFUSED_IN_SAMPLING)).items():
        if keyword in refused.split():
            raise InputError(f"The TurboRVB keyword {keyword} cannot be set: {reason}.")
    if not _is_writable(value):
        raise InputError(f"The TurboRVB keyword {keyword} takes a number, true, false or a line of text.")
    if keyword == "itestr4" and value not in _OPTIMISERS:
        raise InputError(f"The TurboRVB keyword itestr4 must name an optimiser, one of {_OPTIMISERS}.")
    if keyword == "epscut" and not optimising and (isinstance(value, str) or value <= 0):
        raise InputError("The TurboRVB keyword epscut must be positive: the forces need the reweighting.")
    if keyword in ("nw", "ngen", "nweight") and not (type(value) is int and value > 0):
        raise InputError(f"The TurboRVB keyword {keyword} takes a positive whole number.")


def read_overrides(keywords: Any, optimising: bool) -> Namelists:
    """Return the user's keywords by namelist, in lower case. Every namelist of the run has an entry.

    Args:
        keywords: The user's mapping from namelist to keyword to value.
        optimising: Whether they are for an optimisation, as opposed to sampling.

    Raises:
        InputError: A keyword is malformed, is given twice, or would make the result wrong.
    """
    names = _SAMPLING_NAMELISTS + (("optimization",) if optimising else ())
    if not isinstance(keywords, Mapping) or not all(isinstance(e, Mapping) for e in keywords.values()):
        raise InputError("TurboRVB's keywords are given as namelist, then keyword, then value.")
    overrides: Namelists = {name: {} for name in names}
    for given, entries in keywords.items():
        name = str(given).lower()
        if name not in overrides:
            raise InputError(f"This TurboRVB run has no namelist '{given}': choose from {', '.join(names)}.")
        for written, value in entries.items():
            keyword = str(written).lower()
            _check_keyword(keyword, value, optimising)
            if keyword in overrides[name]:
                raise InputError(f"The TurboRVB keyword {keyword} is given twice.")
            overrides[name][keyword] = value
    if "change_epscut" in overrides["vmc"] and "epscut" not in overrides["vmc"] and not optimising:
        raise InputError("The TurboRVB keyword change_epscut needs epscut: the forces need the reweighting.")
    return overrides
