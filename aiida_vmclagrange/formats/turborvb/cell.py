"""The lattice vectors that TurboRVB is given."""

import numpy as np
from ase.geometry import minkowski_reduce

from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array

# Bohr: what a structure file's rounding may leave of a zero.
_ROUNDING = 1e-6


def _along_axes(cell: Array) -> bool:
    return bool(np.count_nonzero(np.abs(cell) > _ROUNDING) == 3)


def simulation_cell(cell: Array) -> Array:
    """Right-handed, shortest vectors of the same lattice; along x, y and z where it has such."""
    reduced = np.asarray(minkowski_reduce(cell)[0])
    if _along_axes(reduced):
        return np.diag(np.abs(reduced).max(axis=0))
    return reduced * np.sign(np.linalg.det(reduced))


def inscribed_radius(cell: Array) -> float:
    """Within this distance of an atom TurboRVB finds the nearest image, and there is only one."""
    return float(0.5 / np.linalg.norm(np.linalg.inv(simulation_cell(cell)), axis=0).max())


def measures_pressure(system: System) -> bool:
    """Whether TurboRVB's derivative by the volume is right.

    It multiplies Cartesian gradients by coordinates along the lattice vectors, which agree only in a
    box along the axes. Forces and B are right in any cell.
    """
    return system.cell is not None and _along_axes(simulation_cell(system.cell))
