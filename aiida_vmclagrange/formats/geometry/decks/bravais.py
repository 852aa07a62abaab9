"""This module builds the Bravais lattices of pw.x, in the orientation that they have since version 6.5."""

from collections.abc import Sequence

import numpy as np

from aiida_vmclagrange.model.record import Array

# Twice the lattice vectors of each ibrav, as combinations of the edges a, b and c of its conventional cell.
_PRIMITIVE = ((2, 0, 0), (0, 2, 0), (0, 0, 2))
_TWICE_THE_VECTORS = {
    **dict.fromkeys((1, 4, 6, 8, 12, -12, 14), _PRIMITIVE),
    2: ((-1, 0, 1), (0, 1, 1), (-1, 1, 0)),
    3: ((1, 1, 1), (-1, 1, 1), (-1, -1, 1)),
    -3: ((-1, 1, 1), (1, -1, 1), (1, 1, -1)),
    7: ((1, -1, 1), (1, 1, 1), (-1, -1, 1)),
    9: ((1, 1, 0), (-1, 1, 0), (0, 0, 2)),
    -9: ((1, -1, 0), (1, 1, 0), (0, 0, 2)),
    91: ((2, 0, 0), (0, 1, -1), (0, 1, 1)),
    10: ((1, 0, 1), (1, 1, 0), (0, 1, 1)),
    11: ((1, 1, 1), (-1, 1, 1), (-1, -1, 1)),
    13: ((1, 0, -1), (0, 2, 0), (1, 0, 1)),
    -13: ((1, 1, 0), (-1, 1, 0), (0, 0, 2)),
}


def _rhombohedral(ibrav: int, cosine: float) -> Array:
    """Return the vectors. The threefold axis is z for ibrav = 5, and the cube's diagonal for -5."""
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if ibrav == 5:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)


def _edges(ibrav: int, b: float, c: float, cosines: Sequence[float]) -> Array:
    first, second, _ = cosines
    bc, ac, ab = {
        4: (0, 0, -0.5),
        **dict.fromkeys((12, 13), (0, 0, first)),
        **dict.fromkeys((-12, -13), (0, second, 0)),
        14: cosines,
    }.get(ibrav, (0, 0, 0))
    lengths = np.diag([1, b if abs(ibrav) > 7 else 1, c if abs(ibrav) > 3 else 1])
    return lengths @ np.linalg.cholesky([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])


def lattice_vectors(ibrav: int, b: float, c: float, cosines: Sequence[float]) -> Array | None:
    """Return the lattice vectors as rows in units of a, or None if the parameters make no cell.

    `b` and `c` are the edges in units of a, and `cosines` are celldm(4) to celldm(6).
    """
    if abs(ibrav) == 5:
        return _rhombohedral(ibrav, cosines[0]) if -0.5 < cosines[0] < 1 else None
    try:
        vectors = np.array(_TWICE_THE_VECTORS[ibrav]) / 2 @ _edges(ibrav, b, c, cosines)
    except (KeyError, np.linalg.LinAlgError):
        return None
    return vectors if np.linalg.det(vectors) else None
