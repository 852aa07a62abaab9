"""This module finds a structure's charge and its spin, which is up minus down electrons.

Readers leave what a file says in `atoms.info`: as `charge`, `multiplicity` or `spin`, or as
`unclear_charge` or `unclear_spin`, which say why the file does not settle it.
"""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.numerals import to_real

SPELLINGS = {
    "charge": r"(?:(?:pubchem_)?total_|tot_|net_|formal_|molecular_)?(?:charge|chrg)",
    "multiplicity": r"(?:total_)?(?:spin_|molecular_)?mult(?:iplicity)?",
    "spin": r"(?:total_)?spin",
    "unpaired": r"uhf|(?:num_|n_)?unpaired(?:_electrons)?",
}
MULTIPLICITIES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
# Where ASE and its extended XYZ files keep values for each atom.
_CHARGES = ("initial_charges", "charges", "charge")
_MOMENTS = ("initial_magmoms", "magmoms", "magmom", "magnetic_moments", "REF_magmoms", "spins", "spin")
# Printed charges and computed moments add up to a whole number only roughly.
_SUM_TOLERANCE = 0.1
_ORDERED_MOMENT = 0.1


def whole_number(value: Any) -> int | None:
    """Return the integer that a value stands for, also in an ion's notation `2-`, or None."""
    number = to_real(re.sub(r"^([0-9]+)([+-])$", r"\2\1", str(value).strip()))
    return int(number) if number is not None and number.is_integer() else None


@lru_cache(maxsize=1024)
def meaning_of(key: str) -> str | None:
    """Return the name in `SPELLINGS` that a file's key stands for, or None."""
    plain = re.sub(r"[\s-]+", "_", key.strip().lower())
    return next((name for name, form in SPELLINGS.items() if re.fullmatch(form, plain)), None)


def unclear(name: str, cause: str) -> dict[str, Any]:
    """Return the entry of `info` that says why the file does not settle its "charge" or its "spin"."""
    return {f"unclear_{name}": cause}


def state_info(statements: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return the entries of `info` for a file's (key, value) pairs. Keys outside `SPELLINGS` are ignored."""
    values: dict[str, list[int]] = {}
    info: dict[str, Any] = {}
    for key, value in statements:
        if not (name := meaning_of(key)):
            continue
        if name == "multiplicity" and str(value).lower() in MULTIPLICITIES:
            value = MULTIPLICITIES.index(str(value).lower()) + 1
        if (number := whole_number(value)) is None:
            cause = f"the {key} '{str(value)[:40]}' is not a whole number"
            info |= unclear("charge" if name == "charge" else "spin", cause)
        elif name == "unpaired":
            values.setdefault("multiplicity", []).append(abs(number) + 1)
        else:
            values.setdefault(name, []).append(number)
    for name, found in values.items():
        if len(set(found)) == 1:
            info[name] = found[0]
        else:
            cause = f"the {name} is given as {' and as '.join(map(str, dict.fromkeys(found)))}"
            info |= unclear("charge" if name == "charge" else "spin", cause)
    return info


def _total(values: Any, noun: str) -> int | str | None:
    """Return the sum as an integer, None if that is 0, or the reason why it is not an integer."""
    total = float(np.sum(values))
    if not np.isfinite(total) or abs(total - round(total)) > _SUM_TOLERANCE:
        return f"the {noun} add up to {total:.2f}"
    return round(total) or None


def _column(atoms: Atoms, names: tuple[str, ...]) -> Any:
    columns = (atoms.arrays[name] for name in names if name in atoms.arrays)
    return next((column for column in columns if column.dtype.kind in "if" and column.any()), None)


def _charge(atoms: Atoms, info: Mapping[str, Any]) -> int | str | None:
    if "unclear_charge" in info or "charge" in info:
        return info.get("unclear_charge") or info["charge"]
    charges = _column(atoms, _CHARGES)
    return None if charges is None else _total(charges, "charges of the atoms")


def has_moments(atoms: Atoms) -> bool:
    """Return whether an atom has a magnetic moment above `_ORDERED_MOMENT` Bohr magnetons."""
    moments = _column(atoms, _MOMENTS)
    return moments is not None and np.abs(moments).max() > _ORDERED_MOMENT


def _spin_of_moments(atoms: Atoms) -> int | str | None:
    moments, ordered = _column(atoms, _MOMENTS), has_moments(atoms)
    if moments is not None and moments.ndim > 1:
        return "the magnetic moments are not collinear" if ordered else None
    # A program's total is better than the sum of the moments that it has assigned to the atoms.
    given = atoms.info.get("magmom", atoms.info.get("total_magnetization"))
    given = given if isinstance(given, int | float | np.number) else moments
    total = None if given is None else _total(given, "magnetic moments")
    if total is None and ordered:
        return "the magnetic moments cancel, and a spin of 0 is computed as a closed shell"
    return abs(total) if isinstance(total, int) else total


def _spin(atoms: Atoms, info: Mapping[str, Any], charge: int) -> int | str | None:
    if "unclear_spin" in info:
        return info["unclear_spin"]
    spin, multiplicity = info.get("spin"), info.get("multiplicity")
    if multiplicity is not None:
        if spin not in (None, multiplicity - 1, multiplicity, (multiplicity - 1) / 2):
            return f"a spin of {spin} does not go with a multiplicity of {multiplicity}"
        return multiplicity - 1
    if spin is None:
        return _spin_of_moments(atoms)
    # Data sets write `spin` for the multiplicity too; the parity of the electrons tells which it is.
    return spin - bool(spin > 0 and (atoms.numbers.sum() - charge - spin) % 2)


def _read_state(atoms: Atoms) -> dict[str, int | str | None]:
    """Return the charge and the spin, each as a number, as the reason why it is unclear, or as None."""
    info = state_info((str(key), value) for key, value in atoms.info.items() if key != "uhf")
    info |= {key: atoms.info[key] for key in ("unclear_charge", "unclear_spin") if key in atoms.info}
    charge = _charge(atoms, info)
    return {"charge": charge, "spin": _spin(atoms, info, charge if isinstance(charge, int) else 0)}


def mark_magnetic(atoms: Atoms, sign: str) -> None:
    """Mark the spin as unclear unless a nonzero one is stated. `sign` says why this is no closed shell."""
    if not _read_state(atoms)["spin"]:
        atoms.info |= unclear("spin", f"{sign}, but a spin of 0 is computed as a closed shell")


def electronic_state(atoms: Atoms) -> dict[str, int]:
    """Return the `charge` and the `spin`, leaving out one that the structure does not settle."""
    return {name: found for name, found in _read_state(atoms).items() if isinstance(found, int)}


def chosen_state(atoms: Atoms, given: Mapping[str, int]) -> dict[str, int]:
    """Return the `charge` and the `spin`: the user's `given` values, and otherwise the structure's.

    Raise `InputError` if the structure leaves one unclear and the user has not given it.
    """
    for name, found in _read_state(atoms).items():
        if isinstance(found, str) and name not in given:
            raise InputError(f"The {name} of the structure is unclear: {found}. Give it with --{name}.")
    return electronic_state(atoms) | dict(given)
