"""What the shape of a cell means to TurboRVB."""

import numpy as np

from aiida_vmclagrange.model.lattice import along_axes, simulation_cell
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array


def inscribed_radius(cell: Array) -> float:
    """Within this distance of an atom TurboRVB finds the nearest image, and there is only one."""
    return float(0.5 / np.linalg.norm(np.linalg.inv(simulation_cell(cell)), axis=0).max())


def measures_pressure(system: System) -> bool:
    """Whether TurboRVB's derivative by the volume is right.

    It multiplies Cartesian gradients by coordinates along the lattice vectors, which agree only in a
    box along the axes. Forces and B are right in any cell.
    """
    return system.cell is not None and along_axes(simulation_cell(system.cell))
