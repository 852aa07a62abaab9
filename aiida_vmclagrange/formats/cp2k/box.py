"""The cell in which CP2K computes: one of a crystal's lattice, or a box around a molecule."""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.model.lattice import simulation_cell
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array


class Box(NamedTuple):
    """Lattice vectors as rows, and the shift that CP2K's atoms have against the user's."""

    cell: Array
    shift: Array


def simulation_box(system: System, padding: float) -> Box:
    """A molecule sits in the middle of a cube, as CP2K's wavelet Poisson solver needs."""
    if system.cell is not None:
        # With a vector along a negative axis CP2K's grid holds no density.
        return Box(simulation_cell(system.cell), np.zeros(3))
    low, high = system.positions.min(axis=0), system.positions.max(axis=0)
    # Coarse steps leave the grid where it is under the small moves of a finite difference.
    edge = np.ceil((high - low).max() + 2 * padding)
    return Box(edge * np.eye(3), edge / 2 - np.round(low + high) / 2)
