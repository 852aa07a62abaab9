"""This module evaluates plane waves as basis functions of a cell, and their derivatives.

Each wave vector G gives two functions, `cos(G . x)` and `sin(G . x)`. They are the last of their basis, and x
is the displacement from the first atom. A strain leaves their values as they are, and changes only G.

The routines are the plane waves' share in the `basis_*` methods of `Boundary`, whose arguments they take.
`waves` holds the vectors G (wave, 3), in 1/bohr.
"""

import math

import numpy as np

from aiida_vmclagrange.engines.qmc.simd.algebra import add_outer, add_to, dot, store, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, nearest_integer
from aiida_vmclagrange.model.record import Array


def _sine_series() -> Array:
    """Return the series in x^2 of `sin(pi x) / x` and `cos(pi x)` as two columns, highest power first."""
    terms = np.array([(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(20)])
    return np.column_stack([terms[1::2], terms[::2]])[::-1].copy()


_SINES = _sine_series()


@inlined
def cosine_and_sine(fraction: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and the sine of `2 pi fraction`, for a `fraction` between -1/2 and 1/2."""
    sine, cosine, square = 0.0, 0.0, fraction * fraction
    for power in range(len(_SINES)):
        sine, cosine = sine * square + _SINES[power, 0], cosine * square + _SINES[power, 1]
    sine *= fraction
    return 1 - 2 * sine * sine, 2 * sine * cosine


@inlined
def _wave(waves: Array, index: int, x: Vector) -> tuple[Lanes, Lanes]:
    turns = dot(vector(waves, index), x) * (0.5 / math.pi)
    return cosine_and_sine(turns - nearest_integer(turns))


@routine
def values(waves: Array, x: Vector, out: Array) -> None:
    """Write the waves' values into the end of `out`."""
    for index in range(len(waves)):
        first = len(out) - 2 * (len(waves) - index)
        out[first], out[first + 1] = _wave(waves, index, x)


@routine
def derivatives(waves: Array, x: Vector, out: Array, gradients: Array, laplacians: Array) -> None:
    """Write the waves' values, gradients and Laplacians into the ends of these arrays."""
    for index in range(len(waves)):
        first, g = len(out) - 2 * (len(waves) - index), vector(waves, index)
        cosine, sine = out[first], out[first + 1] = _wave(waves, index, x)
        store(gradients, first, times(-sine, g))
        store(gradients, first + 1, times(cosine, g))
        laplacians[first], laplacians[first + 1] = -dot(g, g) * cosine, -dot(g, g) * sine


@routine
def values_and_gradient(waves: Array, x: Vector, seeds: Array, out: Array, gradients: Array) -> None:
    """Write the waves' values into the end of `out`, and add their share of grad F to the first atom's."""
    for index in range(len(waves)):
        first = len(out) - 2 * (len(waves) - index)
        cosine, sine = out[first], out[first + 1] = _wave(waves, index, x)
        add_to(gradients, 0, seeds[first + 1] * cosine - seeds[first] * sine, vector(waves, index))


@routine
def pull_back(
    waves: Array, x: Vector, seeds: Array, along: Vector, adjoints: Array, out: Array, strain_gradient: Array
) -> None:
    """Add the waves' share of the derivatives of F and G to the first atom's, and to `strain_gradient`."""
    for index in range(len(waves)):
        first, g = len(seeds) - 2 * (len(waves) - index), vector(waves, index)
        cosine, sine = _wave(waves, index, x)
        value = seeds[first] * cosine + seeds[first + 1] * sine
        slope = seeds[first + 1] * cosine - seeds[first] * sine
        plain = adjoints[first + 1] * cosine - adjoints[first] * sine
        add_to(out[0], 0, slope, g)
        add_to(out[1], 0, plain + 0.5 * dot(g, g) * slope - dot(along, g) * value, g)
        add_outer(strain_gradient[1], times(-slope, along), g)
        add_outer(strain_gradient[1], times(-value, g), g)
