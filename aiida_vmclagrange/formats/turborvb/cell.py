"""This module says what TurboRVB can do in a cell of a given shape."""

import numpy as np

from aiida_vmclagrange.model.lattice import along_axes, simulation_cell
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array


def inscribed_radius(cell: Array) -> float:
    """Return the radius in bohr of the largest sphere that fits into the simulation cell.

    Within this distance of an atom there is only one image, and TurboRVB finds it. `cell` holds the
    lattice vectors as rows, in bohr.
    """
    return float(0.5 / np.linalg.norm(np.linalg.inv(simulation_cell(cell)), axis=0).max())


def measures_pressure(system: System) -> bool:
    """Return whether the system is a crystal for which TurboRVB's derivative by the volume is right.

    TurboRVB multiplies Cartesian gradients by coordinates along the lattice vectors, which agree only in a
    box along the axes. The forces and the orbital gradient B are right in any cell.
    """
    return system.cell is not None and along_axes(simulation_cell(system.cell))
