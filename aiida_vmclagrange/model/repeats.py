"""This module recognises the supercells that `--supercell` makes.

Their atoms are listed cell by cell, and the index of the last lattice vector changes fastest.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.geometry import Geometry

# Such a supercell repeats its cell to within the rounding of a stored number, in bohr.
_ROUNDING = 1e-8


def is_repeated(geometry: Geometry, repeats: Sequence[int]) -> bool:
    """Return whether the structure is its first atoms, repeated so many times along each lattice vector."""
    cells = math.prod(repeats)
    if geometry.cell is None or len(geometry.symbols) % cells:
        return cells == 1
    shifts = np.array(list(np.ndindex(*repeats))) / repeats @ geometry.cell
    in_first_cell = geometry.positions.reshape(cells, -1, 3) - shifts[:, None]
    symbols = np.reshape(geometry.symbols, (cells, -1))
    return bool((symbols == symbols[0]).all() and np.ptp(in_first_cell, axis=0).max() < _ROUNDING)


def check_repeats(geometry: Geometry, repeats: Sequence[int]) -> None:
    """Raise `InputError` unless `repeats` is three positive integers and the structure repeats so often."""
    if len(repeats) != 3 or not all(isinstance(count, int) and count > 0 for count in repeats):
        raise InputError("A supercell is given by three positive whole numbers.")
    if not is_repeated(geometry, repeats):
        raise InputError(f"The structure is not a supercell of {' x '.join(map(str, repeats))} equal cells.")


def repeats_in(geometry: Geometry) -> list[int]:
    """Return the three repeats with the most cells with which `--supercell` could have made the structure."""
    count = len(geometry.symbols)
    divisors = [number for number in range(1, count + 1) if count % number == 0]
    possible = (repeats for repeats in product(divisors, repeat=3) if is_repeated(geometry, repeats))
    return list(max(possible, key=math.prod))
