"""This module prepares a user's keys and columns for ASE's writer of extended XYZ, so that they read back."""

import json
import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import SPECIAL_3_3_KEYS

from aiida_vmclagrange.formats.metadata import rename_clashes

# The format has its own use for these names.
_KEYS, _COLUMNS = ("Lattice", "Properties", "pbc"), ("species", "symbols", "pos", "Z")


def _word(name: Any) -> str:
    return re.sub(r"""[\s=:"'\\{}\[\]]""", "_", str(name)) or "_"


def _value(value: Any) -> Any:
    """Return a value that is safe in a header, where ASE escapes neither line breaks nor backslashes."""
    if isinstance(value, dict | list | tuple) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        value = "_JSON " + json.dumps(value, default=lambda item: np.asarray(item).tolist())
    return " ".join(value.split()).replace("\\", "\\\\") if isinstance(value, str) else value


def _column(values: Any) -> Any:
    rows = values.reshape(len(values), -1) if values.ndim > 2 else values
    as_words = np.vectorize(lambda value: "_".join(str(value).split()) or "_")
    return rows if rows.dtype.kind in "fib" else as_words(rows)


def for_extxyz(atoms: Atoms) -> Atoms:
    """Return a copy that ASE can write as extended XYZ, without its calculator.

    A key with an empty value is left out, since a reader would take the next key for its value.
    """
    copy = atoms.copy()
    keys = {_word(name): _value(value) for name, value in atoms.info.items()}
    keys = {name: value for name, value in keys.items() if np.size(value) and str(value)}
    misshapen = [name for name in SPECIAL_3_3_KEYS if np.shape(keys.get(name, ())) != (3, 3)]
    copy.info = rename_clashes(keys, (*_KEYS, *misshapen))
    copy.arrays = rename_clashes(
        {_word(name): _column(column) for name, column in atoms.arrays.items()}, _COLUMNS
    )
    return copy
