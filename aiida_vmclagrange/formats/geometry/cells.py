"""Lattice vectors from the other ways of giving a cell."""

from collections.abc import Callable, Sequence

from ase.cell import Cell

from aiida_vmclagrange.model.record import Array


def cell_from_parameters(parameters: Sequence[float], error: Callable[[str], Exception]) -> Array:
    """From three lengths and three angles in degrees, with a along x and b in the xy plane."""
    angles = parameters[3:]
    if not 2 * max(angles) < sum(angles) < 360:
        raise error("no cell has these angles")
    if min(parameters[:3]) <= 0:
        raise error("the edges of a cell must be positive")
    return Cell.fromcellpar(list(parameters)).array
