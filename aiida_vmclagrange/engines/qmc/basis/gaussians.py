"""Gaussian functions `S_lm(x) R(|x|^2)` at a displacement x from their atom, and the backward pass.

R_n stands for (2 d/d|x|^2)^n R, so that grad R_n = x R_(n+1). Each routine fills the functions of its part
in `out`, or with `adds` adds to them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.basis.angular import fill_harmonics, fill_slopes, lower_along
from aiida_vmclagrange.engines.qmc.basis.harmonics import CONSTANT_SLOPES
from aiida_vmclagrange.engines.qmc.simd import lanes
from aiida_vmclagrange.engines.qmc.simd.algebra import dot, plus, store, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, exp_minus
from aiida_vmclagrange.model.record import Array


class PlacedShell(NamedTuple):
    atom: int
    momentum: int
    exponents: Array
    coefficients: Array


# Some primitives of one atom: for each of its shells, a mask.
Part = dict[int, Array]


class Gaussians(NamedTuple):
    """Tables for the kernels. The shells of a part share the exponentials that they have in common."""

    centres: Array
    parts: Array  # per part: harmonics needed, its range in `exponents`, its range in `shells`
    shells: Array  # per shell: l, its first function, its range in `weights`
    exponents: Array
    weights: Array  # per primitive: its share of R_0 to R_3
    slots: Array  # per primitive: which of the part's exponentials it takes


def first_functions(shells: Sequence[PlacedShell]) -> Array:
    return np.cumsum([0, *(2 * shell.momentum + 1 for shell in shells)])[:-1].astype(int)


def tabulate(centres: Array, shells: Sequence[PlacedShell], division: Sequence[Part] = ()) -> Gaussians:
    """Tables in the precision of `centres`. Without a `division`, each atom is one part."""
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
    """One part's share of the work. `bars` holds two adjoints of each harmonic."""

    exponentials: Array
    harmonics: Array
    slopes: Array
    bars: Array


def scratch_for(*bases: Gaussians) -> Scratch:
    parts = np.concatenate([basis.parts for basis in bases])
    harmonics, exponents = int(parts[:, 0].max()), int((parts[:, 2] - parts[:, 1]).max())
    empty = partial(lanes.empty, bases[0].centres.dtype)
    slopes = empty(max(harmonics, 4), 3)
    slopes[:4] = CONSTANT_SLOPES[:, :, None]
    return Scratch(empty(exponents), empty(harmonics), slopes, empty(2, harmonics))


@inlined
def _prepare_part(basis: Gaussians, part: int, x: Vector, work: Scratch) -> Lanes:
    """Fill the exponentials and harmonics; return the squared distance."""
    square, exponents = dot(x, x), basis.exponents[basis.parts[part, 1] : basis.parts[part, 2]]
    for slot in range(len(exponents)):
        work.exponentials[slot] = exp_minus(exponents[slot] * square)
    fill_harmonics(basis.parts[part, 0], x, square, work.harmonics)
    return square


@inlined
def _radial(basis: Gaussians, shell: int, work: Scratch) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """R_0 to R_3. The compiler drops those that a caller ignores."""
    r0 = r1 = r2 = r3 = 0.0
    for primitive in range(basis.shells[shell, 2], basis.shells[shell, 3]):
        value, weights = work.exponentials[basis.slots[primitive]], basis.weights[primitive]
        r0, r1 = r0 + weights[0] * value, r1 + weights[1] * value
        r2, r3 = r2 + weights[2] * value, r3 + weights[3] * value
    return r0, r1, r2, r3


@inlined
def _span(basis: Gaussians, shell: int) -> tuple[np.int64, np.int64, np.int64]:
    """The shell's first harmonic, its first function, and how many it has."""
    momentum = np.int64(basis.shells[shell, 0])
    return momentum * momentum, np.int64(basis.shells[shell, 1]), 2 * momentum + 1


@inlined
def _put(out: Array, index: int, value: Lanes, adds: bool) -> None:
    out[index] = out[index] + value if adds else value


@inlined
def values(basis: Gaussians, part: int, x: Vector, work: Scratch, out: Array, adds: bool) -> None:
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
    square = _prepare_part(basis, part, x, work)
    fill_slopes(basis.parts[part, 0], work.harmonics, work.slopes)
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
def _through_harmonics(count: int, bars: Array, slopes: Array, total: Vector) -> Vector:
    for row in range(1, count):
        total = plus(total, bars[row], vector(slopes, row))
    return total


@inlined
def values_and_gradient(
    basis: Gaussians, part: int, x: Vector, work: Scratch, seeds: Array, out: Array, adds: bool
) -> Vector:
    """`values`; returns the gradient of the part's share of `seeds . values`."""
    bars = work.bars[0]
    _prepare_part(basis, part, x, work)
    count, outward = basis.parts[part, 0], 0.0
    for row in range(count):
        bars[row] = 0.0
    for shell in range(basis.parts[part, 3], basis.parts[part, 4]):
        r0, r1, _, _ = _radial(basis, shell, work)
        row, first, size = _span(basis, shell)
        angular = 0.0
        for m in range(size):
            harmonic, seed = work.harmonics[row + m], seeds[first + m]
            _put(out, first + m, harmonic * r0, adds)
            bars[row + m] += seed * r0
            angular += seed * harmonic
        outward += angular * r1
    fill_slopes(count, work.harmonics, work.slopes)
    return _through_harmonics(count, bars, work.slopes, times(outward, x))


@inlined
def pull_back(
    basis: Gaussians, part: int, x: Vector, work: Scratch, seeds: Array, along: Vector, bars: Array
) -> tuple[Vector, Vector]:
    """With F = `seeds . values`, the gradients of the part's share of two sums:

    F, and `along . grad F - laplacian F / 2 + bars . values` with `along` held fixed.
    """
    plain, kinetic = work.bars[0], work.bars[1]
    square = _prepare_part(basis, part, x, work)
    count, ahead = basis.parts[part, 0], dot(along, x)
    fill_slopes(count, work.harmonics, work.slopes)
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
            harmonic, seed, bar = work.harmonics[row + m], seeds[first + m], bars[first + m]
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
