"""This module differentiates one-electron matrices with respect to the nuclear positions."""

from typing import Any

import numpy as np

from aiida_vmclagrange.model.record import Array


def overlap_derivatives(mole: Any) -> Array:
    return nuclear_derivatives(mole, mole.intor("int1e_ipovlp"))


def nuclear_derivatives(mole: Any, gradient: Array) -> Array:
    """A matrix's derivatives (3N, AO, AO) as its AOs move, from that with the left one's `gradient`."""
    moved = np.zeros((mole.natm, 3, mole.nao, mole.nao))
    for atom, (_, _, start, stop) in enumerate(mole.aoslice_by_atom()):
        moved[atom, :, start:stop] = -gradient[:, start:stop]
    return (moved + moved.transpose(0, 1, 3, 2)).reshape(-1, mole.nao, mole.nao)
