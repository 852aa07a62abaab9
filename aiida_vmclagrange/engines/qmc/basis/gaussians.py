"""This module evaluates Gaussian basis functions `S_lm(x) R(|x|^2)` and their derivatives.

Here x is the electron's displacement from the atom, S_lm is a solid harmonic, and R is a contraction of
Gaussians. R_n stands for `(2 d/d|x|^2)^n R`, so that `grad R_n = x R_(n+1)`.

A *part* is a set of primitives on one atom that are evaluated together. The routines share these arguments:

    basis   the tables, a `Gaussians`
    part    the index of the part to evaluate
    x       the displacement from the part's atom
    work    a `Scratch`
    out     the values (function,) of the whole basis, of which only the part's are written
    adds    whether to add to the output arrays, as a lattice sum does, or to overwrite them
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.basis.angular import fill_gradients, fill_harmonics, lower_along
from aiida_vmclagrange.engines.qmc.basis.harmonics import CONSTANT_SLOPES
from aiida_vmclagrange.engines.qmc.simd import lanes
from aiida_vmclagrange.engines.qmc.simd.algebra import dot, plus, store, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, exp_minus
from aiida_vmclagrange.model.record import Array


class PlacedShell(NamedTuple):
    """A `PlacedShell` is a contracted shell of 2 l + 1 Gaussian functions on one atom.

    Attributes:
        atom: The index of the atom.
        momentum: The angular momentum l.
        exponents: The exponent a of each primitive, in 1/bohr^2.
        coefficients: The factor of each primitive `exp(-a r^2)` in R, with any normalisation included.
    """

    atom: int
    momentum: int
    exponents: Array
    coefficients: Array


# A part maps the index of each of its shells to a mask of the primitives that it takes.
Part = dict[int, Array]


class Gaussians(NamedTuple):
    """`Gaussians` holds the tables of a basis for the kernels.

    The shells of a part share the exponentials that they have in common. A range is a start and a stop.

    Attributes:
        centres: The atoms' positions (atom, 3).
        parts: For each part, the number of harmonics that it needs, its range in `exponents` and its range in
            `shells`.
        shells: For each shell of a part, its l, the index of its first function and its range in `weights`.
        exponents: The distinct exponents of each part, one part after the other.
        weights: For each primitive, the factors `c (-2 a)^n` of its exponential in R_0 to R_3.
        slots: For each primitive, the index of its exponent among those of its part.
    """

    centres: Array
    parts: Array
    shells: Array
    exponents: Array
    weights: Array
    slots: Array


def first_functions(shells: Sequence[PlacedShell]) -> Array:
    """Return the index in the basis of each shell's first function."""
    return np.cumsum([0, *(2 * shell.momentum + 1 for shell in shells)])[:-1].astype(int)


def tabulate(centres: Array, shells: Sequence[PlacedShell], division: Sequence[Part] = ()) -> Gaussians:
    """Return the tables of `shells` on the atoms at `centres` (atom, 3), in the precision of `centres`.

    `division` lists the parts. If it is empty, each atom is one part, with the atom's index.
    """
    firsts = first_functions(shells)
    whole_atoms = (
        {index: shell.exponents > 0 for index, shell in enumerate(shells) if shell.atom == atom}
        for atom in range(len(centres))
    )
    parts: list[tuple[int, ...]] = []
    rows: list[tuple[int, ...]] = []
    exponents: list[float] = []
    weights: list[Array] = []
    slots: list[int] = []
    for masks in division or whole_atoms:
        distinct = sorted({float(a) for index, mask in masks.items() for a in shells[index].exponents[mask]})
        harmonics = (max((shells[index].momentum for index in masks), default=0) + 1) ** 2
        parts.append(
            (harmonics, len(exponents), len(exponents) + len(distinct), len(rows), len(rows) + len(masks))
        )
        exponents += distinct
        for index, mask in masks.items():
            alphas, coefficients = shells[index].exponents[mask], shells[index].coefficients[mask]
            rows.append((shells[index].momentum, firsts[index], len(slots), len(slots) + len(alphas)))
            slots += [distinct.index(alpha) for alpha in alphas]
            weights += list(coefficients[:, None] * (-2 * alphas[:, None]) ** np.arange(4))
    return Gaussians(
        centres,
        np.array(parts, dtype=np.uint32),
        np.array(rows, dtype=np.uint32).reshape(-1, 4),
        np.array(exponents, centres.dtype),
        np.array(weights, centres.dtype).reshape(-1, 4),
        np.array(slots, dtype=np.uint32),
    )


class Scratch(NamedTuple):
    """A `Scratch` is the working memory for evaluating one part.

    Attributes:
        exponentials: The value of `exp(-a |x|^2)` for each of the part's exponents.
        harmonics: The values of the solid harmonics.
        slopes: Their gradients (harmonic, 3).
        adjoints: The adjoints (2, harmonic): the derivatives of up to two sums by each harmonic.
    """

    exponentials: Array
    harmonics: Array
    slopes: Array
    adjoints: Array


def scratch_for(*bases: Gaussians) -> Scratch:
    """Return working memory that is large enough for any part of any of `bases`."""
    parts = np.concatenate([basis.parts for basis in bases])
    harmonics, exponents = int(parts[:, 0].max()), int((parts[:, 2] - parts[:, 1]).max())
    empty = partial(lanes.empty, bases[0].centres.dtype)
    slopes = empty(max(harmonics, 4), 3)
    slopes[:4] = CONSTANT_SLOPES[:, :, None]
    return Scratch(empty(exponents), empty(harmonics), slopes, empty(2, harmonics))


@inlined
def _prepare_part(basis: Gaussians, part: int, x: Vector, work: Scratch) -> Lanes:
    """Fill the exponentials and harmonics of `work`, and return the squared length of `x`."""
    square, exponents = dot(x, x), basis.exponents[basis.parts[part, 1] : basis.parts[part, 2]]
    for slot in range(len(exponents)):
        work.exponentials[slot] = exp_minus(exponents[slot] * square)
    fill_harmonics(basis.parts[part, 0], x, square, work.harmonics)
    return square


@inlined
def _radial(basis: Gaussians, shell: int, work: Scratch) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the shell's R_0 to R_3. The compiler drops those that a caller ignores."""
    r0 = r1 = r2 = r3 = 0.0
    for primitive in range(basis.shells[shell, 2], basis.shells[shell, 3]):
        value, weights = work.exponentials[basis.slots[primitive]], basis.weights[primitive]
        r0, r1 = r0 + weights[0] * value, r1 + weights[1] * value
        r2, r3 = r2 + weights[2] * value, r3 + weights[3] * value
    return r0, r1, r2, r3


@inlined
def _span(basis: Gaussians, shell: int) -> tuple[np.int64, np.int64, np.int64]:
    """Return the index of the shell's first harmonic, that of its first function, and its size 2 l + 1."""
    momentum = np.int64(basis.shells[shell, 0])
    return momentum * momentum, np.int64(basis.shells[shell, 1]), 2 * momentum + 1


@inlined
def _put(out: Array, index: int, value: Lanes, adds: bool) -> None:
    out[index] = out[index] + value if adds else value


@inlined
def values(basis: Gaussians, part: int, x: Vector, work: Scratch, out: Array, adds: bool) -> None:
    """Write the values of the part's functions into `out`."""
    _prepare_part(basis, part, x, work)
    for shell in range(basis.parts[part, 3], basis.parts[part, 4]):
        radial = _radial(basis, shell, work)[0]
        row, first, size = _span(basis, shell)
        for m in range(size):
            _put(out, first + m, work.harmonics[row + m] * radial, adds)


@inlined
def derivatives(
    basis: Gaussians,
    part: int,
    x: Vector,
    work: Scratch,
    out: Array,
    gradients: Array,
    laplacians: Array,
    adds: bool,
) -> None:
    """Write the values, `gradients` (function, 3) and `laplacians` (function,) of the part's functions."""
    square = _prepare_part(basis, part, x, work)
    fill_gradients(basis.parts[part, 0], work.harmonics, work.slopes)
    for shell in range(basis.parts[part, 3], basis.parts[part, 4]):
        r0, r1, r2, _ = _radial(basis, shell, work)
        row, first, size = _span(basis, shell)
        curvature = (size + 2) * r1 + square * r2
        for m in range(size):
            harmonic = work.harmonics[row + m]
            _put(out, first + m, harmonic * r0, adds)
            _put(laplacians, first + m, harmonic * curvature, adds)
            gradient = plus(times(harmonic * r1, x), r0, vector(work.slopes, row + m))
            store(
                gradients, first + m, plus(gradient, 1.0, vector(gradients, first + m)) if adds else gradient
            )


@inlined
def _through_harmonics(count: int, adjoints: Array, slopes: Array, total: Vector) -> Vector:
    """Return `total` plus the gradients of the first `count` harmonics, weighted by their `adjoints`."""
    for row in range(1, count):
        total = plus(total, adjoints[row], vector(slopes, row))
    return total


@inlined
def values_and_gradient(
    basis: Gaussians, part: int, x: Vector, work: Scratch, seeds: Array, out: Array, adds: bool
) -> Vector:
    """Write the part's values into `out`, and return the gradient by x of its share of `seeds . values`.

    `seeds` has a coefficient for each function of the basis.
    """
    adjoints = work.adjoints[0]
    _prepare_part(basis, part, x, work)
    count, outward = basis.parts[part, 0], 0.0
    for row in range(count):
        adjoints[row] = 0.0
    for shell in range(basis.parts[part, 3], basis.parts[part, 4]):
        r0, r1, _, _ = _radial(basis, shell, work)
        row, first, size = _span(basis, shell)
        angular = 0.0
        for m in range(size):
            harmonic, seed = work.harmonics[row + m], seeds[first + m]
            _put(out, first + m, harmonic * r0, adds)
            adjoints[row + m] += seed * r0
            angular += seed * harmonic
        outward += angular * r1
    fill_gradients(count, work.harmonics, work.slopes)
    return _through_harmonics(count, adjoints, work.slopes, times(outward, x))


@inlined
def pull_back(
    basis: Gaussians, part: int, x: Vector, work: Scratch, seeds: Array, along: Vector, adjoints: Array
) -> tuple[Vector, Vector]:
    """Return the gradients by x of the part's share of two sums, for reverse-mode differentiation.

    The sums are

        F = seeds . values
        G = along . grad F - laplacian F / 2 + adjoints . values

    G is the form in which one electron's basis functions enter the local kinetic energy's derivative.

    Args:
        seeds: The coefficient of each function in F, with shape (function,).
        along: The vector along which G differentiates F. It is held fixed.
        adjoints: The adjoint of each function's value, with shape (function,).
    """
    plain, kinetic = work.adjoints[0], work.adjoints[1]
    square = _prepare_part(basis, part, x, work)
    count, ahead = basis.parts[part, 0], dot(along, x)
    fill_gradients(count, work.harmonics, work.slopes)
    plain_outward = kinetic_outward = 0.0
    for row in range(count):
        plain[row], kinetic[row] = 0.0, 0.0
    for shell in range(basis.parts[part, 3], basis.parts[part, 4]):
        r0, r1, r2, r3 = _radial(basis, shell, work)
        row, first, size = _span(basis, shell)
        action = ahead * r1 - 0.5 * ((size + 2) * r1 + square * r2)
        action_slope = ahead * r2 - 0.5 * ((size + 4) * r2 + square * r3)
        angular = others = 0.0
        for m in range(size):
            harmonic, seed, bar = work.harmonics[row + m], seeds[first + m], adjoints[first + m]
            plain[row + m] += seed * r0
            kinetic[row + m] += seed * action + bar * r0
            angular += seed * harmonic
            others += bar * harmonic + seed * dot(along, vector(work.slopes, row + m))
        plain_outward += angular * r1
        kinetic_outward += angular * action_slope + others * r1
    lower_along(count, along, plain, kinetic)
    direct = plus(times(kinetic_outward, x), plain_outward, along)
    return (
        _through_harmonics(count, plain, work.slopes, times(plain_outward, x)),
        _through_harmonics(count, kinetic, work.slopes, direct),
    )
