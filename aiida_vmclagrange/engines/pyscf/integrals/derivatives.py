"""This module differentiates one-electron matrices with respect to the nuclear positions."""

from typing import Any

import numpy as np

from aiida_vmclagrange.model.record import Array


def overlap_derivatives(mole: Any) -> Array:
    """Return the overlap matrix's derivatives by the nuclear coordinates, with shape (3N, AO, AO)."""
    return nuclear_derivatives(mole, mole.intor("int1e_ipovlp"))


def nuclear_derivatives(mole: Any, gradient: Array) -> Array:
    """Return the derivatives (3N, AO, AO) of a symmetric matrix `<m|O|n>` as the AOs move with their atoms.

    `gradient` holds the integrals `<grad m|O|n>`, with shape (3, AO, AO). The operator O does not move.
    """
    moved = np.zeros((mole.natm, 3, mole.nao, mole.nao))
    for atom, (_, _, start, stop) in enumerate(mole.aoslice_by_atom()):
        moved[atom, :, start:stop] = -gradient[:, start:stop]
    return (moved + moved.transpose(0, 1, 3, 2)).reshape(-1, mole.nao, mole.nao)
