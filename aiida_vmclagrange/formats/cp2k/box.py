"""This module chooses the cell in which CP2K computes: a cell of a crystal, or a box around a molecule."""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.model.lattice import simulation_cell
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array


class Box(NamedTuple):
    """A `Box` holds CP2K's lattice vectors as rows, and the shift that it adds to each position, in bohr."""

    cell: Array
    shift: Array


def simulation_box(system: System, padding: float) -> Box:
    """Return CP2K's cell for the system.

    A molecule sits in the middle of a cube, as the wavelet Poisson solver needs. `padding` is the vacuum
    on each side of it, in bohr.
    """
    if system.cell is not None:
        # With a vector along a negative axis CP2K's grid holds no density.
        return Box(simulation_cell(system.cell), np.zeros(3))
    low, high = system.positions.min(axis=0), system.positions.max(axis=0)
    # Rounding the edge and the shift keeps the grid in place under the small moves of a finite difference.
    edge = np.ceil((high - low).max() + 2 * padding)
    return Box(edge * np.eye(3), edge / 2 - np.round(low + high) / 2)
