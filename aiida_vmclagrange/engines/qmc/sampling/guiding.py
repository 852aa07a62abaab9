"""The guiding function, which keeps the variance of the forces finite at the nodes.

The walk samples `Psi^2 g`, with `g = 1 + Q / Q0` and Q the squared norm of the inverse Slater
matrices after each electron's row is normalised. Q grows as the inverse square of the distance to a
node, so the weight `1 / g` cancels the divergence of the force estimators there. Normalising the rows
keeps g from rewarding an electron for leaving the molecule.

This is, with a smooth cutoff, the reweighting of
Attaccalite and Sorella, Phys. Rev. Lett. 100, 114501 (2008), doi:10.1103/PhysRevLett.100.114501.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.simd.algebra import inner
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, if_less
from aiida_vmclagrange.engines.qmc.wavefunction.electron_move import MoveState
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

# For a bare determinant of n electrons Q averages n^2, so 1 / (1 + this) of the walk goes to nodes.
_SCALE = 3.0
# Beyond this a matrix is so near singular that rank-one updates would lose their precision.
_LARGEST_FACTOR = 1e8


class Norms(NamedTuple):
    """Squared norms, for one group of walkers."""

    rows: Array  # (electron,)
    inverses: Array  # (spin,): the two terms of Q


def norms_for(wavefunction: Wavefunction) -> Norms:
    return Norms(wavefunction.empty(wavefunction.electrons), wavefunction.empty(2))


def scale_for(wavefunction: Wavefunction) -> float:
    """Q0."""
    return _SCALE * float((np.diff(wavefunction.determinant.bounds) ** 2).sum())


@inlined
def factor(inverse_norm: Lanes, scale: float) -> Lanes:
    """g."""
    value = 1 + inverse_norm * (1 / scale)
    return if_less(_LARGEST_FACTOR, value, _LARGEST_FACTOR, value)


@routine
def rebuild(bounds: Array, state: MoveState, norms: Norms) -> None:
    """From a `state` that has just been rebuilt or refreshed."""
    for spin in range(2):
        norms.inverses[spin] = 0.0
        for i in range(bounds[spin], bounds[spin + 1]):
            norms.rows[i] = inner(state.orbitals[i], state.orbitals[i])
            norms.inverses[spin] += norms.rows[i] * inner(state.inverse[i], state.inverse[i])


@routine
def norms_after(
    inverse: Array, row_norms: Array, i: int, row: Array, overlaps: Array, ratio: Lanes
) -> tuple[Lanes, Lanes]:
    """Of a new row i of one spin's matrix, and of the inverse that the Sherman-Morrison update would give."""
    row_norm, scale = inner(row, row), 1 / ratio
    inverse_norm = row_norm * scale * scale * inner(inverse[i], inverse[i])
    for j in range(len(inverse)):
        if j != i:
            overlap, length = overlaps[j], 0.0
            for k in range(len(row)):
                value = inverse[j, k] - overlap * inverse[i, k]
                length += value * value
            inverse_norm += row_norms[j] * length
    return row_norm, inverse_norm
