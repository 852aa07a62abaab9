"""Gaussian functions `S_lm(x) R(|x|^2)` at a displacement x from their atom, and the backward pass.

R_n stands for (2 d/d|x|^2)^n R, so that grad R_n = x R_(n+1). Each routine fills its atom's part of `out`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.vmc.basis.angular import fill_harmonics, fill_slopes, lower_along
from aiida_vmclagrange.engines.vmc.basis.harmonics import CONSTANT_SLOPES
from aiida_vmclagrange.engines.vmc.simd import lanes
from aiida_vmclagrange.engines.vmc.simd.algebra import dot, plus, store, times, vector
from aiida_vmclagrange.engines.vmc.simd.compiled import inlined
from aiida_vmclagrange.engines.vmc.simd.lanes import Lanes, Vector, exp_minus
from aiida_vmclagrange.model.record import Array


class Gaussians(NamedTuple):
    """Tables for the kernels. Shells on one atom share the exponentials that they have in common."""

    centres: Array
    atoms: Array  # per atom: harmonics needed, its range in `exponents`, its range in `shells`
    shells: Array  # per shell: l, its first function, its range in `weights`
    exponents: Array
    weights: Array  # per primitive: its share of R_0 to R_3
    slots: Array  # per primitive: which of the atom's exponentials it takes
    owners: Array  # per function: its atom


def tabulate(centres: Array, shells: Sequence[tuple[int, int, Array, Array]]) -> Gaussians:
    """Tables in the precision of `centres`. Shells are (atom, l, exponents, coefficients), in their order."""
    sizes = [2 * shell[1] + 1 for shell in shells]
    firsts = np.cumsum([0, *sizes])
    atoms: list[tuple[int, ...]] = []
    rows: list[tuple[int, ...]] = []
    exponents: list[float] = []
    weights: list[Array] = []
    slots: list[int] = []
    for atom in range(len(centres)):
        own = [index for index, shell in enumerate(shells) if shell[0] == atom]
        distinct = sorted({float(value) for index in own for value in shells[index][2]})
        harmonics = (max((shells[index][1] for index in own), default=0) + 1) ** 2
        atoms.append(
            (harmonics, len(exponents), len(exponents) + len(distinct), len(rows), len(rows) + len(own))
        )
        exponents += distinct
        for index in own:
            _, momentum, alphas, coefficients = shells[index]
            rows.append((momentum, firsts[index], len(slots), len(slots) + len(alphas)))
            slots += [distinct.index(alpha) for alpha in alphas]
            weights += list(coefficients[:, None] * (-2 * alphas[:, None]) ** np.arange(4))
    return Gaussians(
        centres,
        np.array(atoms, dtype=np.uint32),
        np.array(rows, dtype=np.uint32).reshape(-1, 4),
        np.array(exponents, centres.dtype),
        np.array(weights, centres.dtype).reshape(-1, 4),
        np.array(slots, dtype=np.uint32),
        np.repeat([shell[0] for shell in shells], sizes).astype(np.uint32),
    )


class Scratch(NamedTuple):
    """One atom's share of the work. `bars` holds two adjoints of each harmonic."""

    exponentials: Array
    harmonics: Array
    slopes: Array
    bars: Array


def scratch_for(*bases: Gaussians) -> Scratch:
    atoms = np.concatenate([basis.atoms for basis in bases])
    harmonics, exponents = int(atoms[:, 0].max()), int((atoms[:, 2] - atoms[:, 1]).max())
    empty = partial(lanes.empty, bases[0].centres.dtype)
    slopes = empty(max(harmonics, 4), 3)
    slopes[:4] = CONSTANT_SLOPES[:, :, None]
    return Scratch(empty(exponents), empty(harmonics), slopes, empty(2, harmonics))


@inlined
def _prepare_atom(basis: Gaussians, atom: int, x: Vector, work: Scratch) -> Lanes:
    """Fill the exponentials and harmonics; return the squared distance."""
    square, exponents = dot(x, x), basis.exponents[basis.atoms[atom, 1] : basis.atoms[atom, 2]]
    for slot in range(len(exponents)):
        work.exponentials[slot] = exp_minus(exponents[slot] * square)
    fill_harmonics(basis.atoms[atom, 0], x, square, work.harmonics)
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
def values(basis: Gaussians, atom: int, x: Vector, work: Scratch, out: Array) -> None:
    _prepare_atom(basis, atom, x, work)
    for shell in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
        radial = _radial(basis, shell, work)[0]
        row, first, size = _span(basis, shell)
        for m in range(size):
            out[first + m] = work.harmonics[row + m] * radial


@inlined
def derivatives(
    basis: Gaussians, atom: int, x: Vector, work: Scratch, out: Array, gradients: Array, laplacians: Array
) -> None:
    square = _prepare_atom(basis, atom, x, work)
    fill_slopes(basis.atoms[atom, 0], work.harmonics, work.slopes)
    for shell in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
        r0, r1, r2, _ = _radial(basis, shell, work)
        row, first, size = _span(basis, shell)
        curvature = (size + 2) * r1 + square * r2
        for m in range(size):
            harmonic = work.harmonics[row + m]
            out[first + m], laplacians[first + m] = harmonic * r0, harmonic * curvature
            store(gradients, first + m, plus(times(harmonic * r1, x), r0, vector(work.slopes, row + m)))


@inlined
def _through_harmonics(count: int, bars: Array, slopes: Array, total: Vector) -> Vector:
    for row in range(1, count):
        total = plus(total, bars[row], vector(slopes, row))
    return total


@inlined
def values_and_gradient(
    basis: Gaussians, atom: int, x: Vector, work: Scratch, seeds: Array, out: Array, gradients: Array
) -> None:
    """`values`, and in `gradients` (atom, 3) that of the atom's share of `seeds . values`."""
    bars = work.bars[0]
    _prepare_atom(basis, atom, x, work)
    count, outward = basis.atoms[atom, 0], 0.0
    for row in range(count):
        bars[row] = 0.0
    for shell in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
        r0, r1, _, _ = _radial(basis, shell, work)
        row, first, size = _span(basis, shell)
        angular = 0.0
        for m in range(size):
            harmonic, seed = work.harmonics[row + m], seeds[first + m]
            out[first + m] = harmonic * r0
            bars[row + m] += seed * r0
            angular += seed * harmonic
        outward += angular * r1
    fill_slopes(count, work.harmonics, work.slopes)
    store(gradients, atom, _through_harmonics(count, bars, work.slopes, times(outward, x)))


@inlined
def pull_back(
    basis: Gaussians,
    atom: int,
    x: Vector,
    work: Scratch,
    seeds: Array,
    along: Vector,
    bars: Array,
    out: Array,
) -> None:
    """With F = `seeds . values`, the gradients of the atom's share of two sums, into `out` (2, atom, 3):

    F, and `along . grad F - laplacian F / 2 + bars . values` with `along` held fixed.
    """
    plain, kinetic = work.bars[0], work.bars[1]
    square = _prepare_atom(basis, atom, x, work)
    count, ahead = basis.atoms[atom, 0], dot(along, x)
    fill_slopes(count, work.harmonics, work.slopes)
    plain_outward = kinetic_outward = 0.0
    for row in range(count):
        plain[row], kinetic[row] = 0.0, 0.0
    for shell in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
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
    store(out[0], atom, _through_harmonics(count, plain, work.slopes, times(plain_outward, x)))
    direct = plus(times(kinetic_outward, x), plain_outward, along)
    store(out[1], atom, _through_harmonics(count, kinetic, work.slopes, direct))
