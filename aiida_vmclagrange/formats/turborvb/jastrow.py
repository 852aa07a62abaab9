"""This module converts a `Jastrow` to TurboRVB's parameters, and back.

TurboRVB has no one-body coefficients. Its matrix couples the Gaussians to a constant function too,
and summed over the pairs of N electrons such an element acts N - 1 times on each.
"""

from dataclasses import replace

import numpy as np

from aiida_vmclagrange.formats.turborvb.primitives import component_order
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array

# TurboRVB's codes for the two-body forms whose cusp is 1/2 for parallel and antiparallel spins alike.
TWO_BODY_CODES = {"pade": -5, "exponential": -4}
# Its codes for unnormalised s, p and d Gaussians.
SHELL_CODES = (100, 103, 147)
CONSTANT_CODE = 200


def matrix_elements(jastrow: Jastrow) -> Array:
    """Return the row and column in TurboRVB's matrix of each `one_body` and each free `pair` element.

    They count from 1, and the shape is (elements, 2).
    """
    places: list[int] = []
    for _, index in jastrow.placed_shells():
        places += list(len(places) + 1 + np.argsort(component_order(jastrow.shells[index][1])))
    constant = len(places) + 1
    pairs = np.sort(np.array(places)[np.array(jastrow.pair_indices())], axis=0).T
    return np.vstack([[(place, constant) for place in places], pairs])


def matrix_values(jastrow: Jastrow, electrons: int) -> Array:
    """Return the value of each of `matrix_elements`, for a system with that many electrons."""
    return np.concatenate([jastrow.one_body / (electrons - 1), jastrow.pair[jastrow.pair_indices()]])


def with_parameters(jastrow: Jastrow, parameters: Array, electrons: int) -> Jastrow:
    """Return `jastrow` with TurboRVB's parameters: the two-body one, followed by the `matrix_values`."""
    (two_body,), one_body, free = np.split(parameters, [1, 1 + len(jastrow.one_body)])
    rows, columns = jastrow.pair_indices()
    pair = np.zeros_like(jastrow.pair)
    pair[rows, columns] = pair[columns, rows] = free
    return replace(jastrow, two_body=float(two_body), one_body=one_body * (electrons - 1), pair=pair)
