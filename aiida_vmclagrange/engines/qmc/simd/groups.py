"""This module shapes arrays into groups of walkers, so that NumPy code need not know the size of a group."""

from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, Precision, empty
from aiida_vmclagrange.model.record import Array

# Every number of walkers is a multiple of this one.
FEWEST_WALKERS = WIDTH


def zeros_for(walkers: int, precision: Precision, *shape: int) -> Array:
    """Return a grouped array of zeros, which has the given `shape` for each of the `walkers`."""
    values = empty(precision, walkers // WIDTH, *shape)
    values.fill(0.0)
    return values


def in_groups(values: Array) -> Array:
    """Return one number for each sample, given in any shape, as a grouped array (group, lane)."""
    return values.reshape(-1, WIDTH)


def flattened(values: Array, kept: int = 1) -> Array:
    """Return a grouped array with all axes between the first `kept` and the lanes joined into one."""
    return values.reshape(*values.shape[:kept], -1, WIDTH)
