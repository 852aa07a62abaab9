"""Gaussian functions `S_lm(x) R(|x|^2)` at many points, and the backward pass through them.

Points are (group, 3, lane) and results (group, component, function, lane). The lane comes last, so
every inner loop is a vector loop. One component is the value; five add the gradient and Laplacian.
R_n stands for (2 d/d|x|^2)^n R, so that grad R_n = x R_(n+1).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.vmc.compiled import exp, kernel
from aiida_vmclagrange.engines.vmc.harmonics import (
    GRADIENT_SOURCES,
    GRADIENT_WEIGHTS,
    RECURRENCE_SOURCES,
    RECURRENCE_WEIGHTS,
)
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
    """Tables for shells given as (atom, l, exponents, coefficients), in the order of their functions."""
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
        np.ascontiguousarray(centres, dtype=float),
        np.array(atoms, dtype=np.int64),
        np.array(rows, dtype=np.int64).reshape(-1, 4),
        np.array(exponents, dtype=float),
        np.array(weights, dtype=float).reshape(-1, 4),
        np.array(slots, dtype=np.int64),
        np.repeat([shell[0] for shell in shells], sizes).astype(np.int64),
    )


class Scratch(NamedTuple):
    """One atom's share of the work for one group of points."""

    x: Array  # x, y, z, |x|^2
    exponentials: Array
    harmonics: Array
    slopes: Array
    radial: Array


def scratch_for(basis: Gaussians, lanes: int) -> Scratch:
    harmonics, exponents = basis.atoms[:, 0].max(), (basis.atoms[:, 2] - basis.atoms[:, 1]).max()
    shapes = (4,), (exponents,), (harmonics,), (harmonics, 3), (4,)
    return Scratch(*(np.empty((*shape, lanes)) for shape in shapes))


@kernel
def _prepare_atom(basis: Gaussians, atom: int, points: Array, work: Scratch, with_slopes: bool) -> None:
    x, exponentials, harmonics, slopes = work.x, work.exponentials, work.harmonics, work.slopes
    lanes = points.shape[1]
    for axis in range(3):
        centre = basis.centres[atom, axis]
        for p in range(lanes):
            x[axis, p] = points[axis, p] - centre
    for p in range(lanes):
        x[3, p] = x[0, p] * x[0, p] + x[1, p] * x[1, p] + x[2, p] * x[2, p]
        harmonics[0, p] = 1.0
    first = basis.atoms[atom, 1]
    for slot in range(basis.atoms[atom, 2] - first):
        alpha = basis.exponents[first + slot]
        for p in range(lanes):
            exponentials[slot, p] = exp(-alpha * x[3, p])
    for row in range(1, basis.atoms[atom, 0]):
        a, f, s = RECURRENCE_WEIGHTS[row, 0], RECURRENCE_SOURCES[row, 0, 0], RECURRENCE_SOURCES[row, 0, 1]
        b, g, t = RECURRENCE_WEIGHTS[row, 1], RECURRENCE_SOURCES[row, 1, 0], RECURRENCE_SOURCES[row, 1, 1]
        for p in range(lanes):
            harmonics[row, p] = a * x[f, p] * harmonics[s, p] + b * x[g, p] * harmonics[t, p]
    for row in range(basis.atoms[atom, 0] if with_slopes else 0):
        for axis in range(3):
            a, s = GRADIENT_WEIGHTS[row, axis, 0], GRADIENT_SOURCES[row, axis, 0]
            b, t = GRADIENT_WEIGHTS[row, axis, 1], GRADIENT_SOURCES[row, axis, 1]
            for p in range(lanes):
                slopes[row, axis, p] = a * harmonics[s, p] + b * harmonics[t, p]


@kernel
def _contract(basis: Gaussians, shell: int, work: Scratch, orders: int) -> None:
    radial, exponentials = work.radial, work.exponentials
    first = basis.shells[shell, 2]
    for order in range(orders):
        weight, slot = basis.weights[first, order], basis.slots[first]
        for p in range(radial.shape[1]):
            radial[order, p] = weight * exponentials[slot, p]
        for primitive in range(first + 1, basis.shells[shell, 3]):
            weight, slot = basis.weights[primitive, order], basis.slots[primitive]
            for p in range(radial.shape[1]):
                radial[order, p] += weight * exponentials[slot, p]


@kernel
def evaluate_group(basis: Gaussians, points: Array, work: Scratch, out: Array) -> None:
    """`evaluate` for one group, into `out` (component, function, lane)."""
    x, harmonics, slopes, radial = work.x, work.harmonics, work.slopes, work.radial
    full, lanes = out.shape[0] > 1, points.shape[1]
    for atom in range(len(basis.centres)):
        _prepare_atom(basis, atom, points, work, full)
        for shell in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
            _contract(basis, shell, work, 3 if full else 1)
            momentum = basis.shells[shell, 0]
            for m in range(2 * momentum + 1):
                row, f = momentum * momentum + m, basis.shells[shell, 1] + m
                for p in range(lanes):
                    out[0, f, p] = harmonics[row, p] * radial[0, p]
                if not full:
                    continue
                for axis in range(3):
                    for p in range(lanes):
                        along = harmonics[row, p] * radial[1, p] * x[axis, p]
                        out[axis + 1, f, p] = along + slopes[row, axis, p] * radial[0, p]
                for p in range(lanes):
                    out[4, f, p] = harmonics[row, p] * (
                        (2 * momentum + 3) * radial[1, p] + x[3, p] * radial[2, p]
                    )


@kernel
def _evaluate(basis: Gaussians, points: Array, work: Scratch, out: Array) -> None:
    for group in range(len(points)):
        evaluate_group(basis, points[group], work, out[group])


def evaluate(basis: Gaussians, points: Array, components: int) -> Array:
    out = np.empty((len(points), components, len(basis.owners), points.shape[2]))
    _evaluate(basis, np.ascontiguousarray(points), scratch_for(basis, points.shape[2]), out)
    return out


@kernel
def _pull_back_shell(
    basis: Gaussians,
    shell: int,
    work: Scratch,
    seeds: Array,
    bar_harmonics: Array,
    outward: Array,
    out: Array,
) -> None:
    """Add to the adjoints of the harmonics, to `outward` (which multiplies x) and to `out`."""
    x, harmonics, slopes, radial = work.x, work.harmonics, work.slopes, work.radial
    momentum, lanes = basis.shells[shell, 0], x.shape[1]
    for m in range(2 * momentum + 1):
        row, f = momentum * momentum + m, basis.shells[shell, 1] + m
        for p in range(lanes):
            bar_harmonics[row, p] += seeds[0, f, p] * radial[0, p]
            outward[p] += seeds[0, f, p] * harmonics[row, p] * radial[1, p]
        if seeds.shape[0] == 1:
            continue
        for p in range(lanes):
            bar_harmonics[row, p] += seeds[4, f, p] * (
                (2 * momentum + 3) * radial[1, p] + x[3, p] * radial[2, p]
            )
        for p in range(lanes):
            change = (2 * momentum + 5) * radial[2, p] + x[3, p] * radial[3, p]
            outward[p] += seeds[4, f, p] * harmonics[row, p] * change
        for axis in range(3):
            for p in range(lanes):
                bar_harmonics[row, p] += seeds[axis + 1, f, p] * x[axis, p] * radial[1, p]
                out[axis, p] += seeds[axis + 1, f, p] * harmonics[row, p] * radial[1, p]
            for p in range(lanes):
                change = slopes[row, axis, p] * radial[1, p] + harmonics[row, p] * x[axis, p] * radial[2, p]
                outward[p] += seeds[axis + 1, f, p] * change
            for term in range(2):
                weight, source = GRADIENT_WEIGHTS[row, axis, term], GRADIENT_SOURCES[row, axis, term]
                for p in range(lanes if weight != 0 else 0):
                    bar_harmonics[source, p] += weight * seeds[axis + 1, f, p] * radial[0, p]


@kernel
def _pull_back(basis: Gaussians, points: Array, work: Scratch, seeds: Array, out: Array) -> None:
    lanes = points.shape[2]
    bar_harmonics, outward = np.empty_like(work.harmonics), np.empty(lanes)
    for group in range(len(points)):
        for atom in range(len(basis.centres)):
            _prepare_atom(basis, atom, points[group], work, seeds.shape[1] > 0)
            bar_harmonics.fill(0.0)
            outward.fill(0.0)
            target = out[group, atom]
            for shell in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
                _contract(basis, shell, work, 4 if seeds.shape[1] > 1 else 2)
                _pull_back_shell(basis, shell, work, seeds[group], bar_harmonics, outward, target)
            for axis in range(3):
                for p in range(lanes):
                    target[axis, p] += outward[p] * work.x[axis, p]
                for row in range(1, basis.atoms[atom, 0]):
                    for p in range(lanes):
                        target[axis, p] += bar_harmonics[row, p] * work.slopes[row, axis, p]


def pull_back(basis: Gaussians, points: Array, seeds: Array) -> Array:
    """The gradient of `sum(seeds * evaluate(...))` by each point's offset from each atom.

    The result is (group, atom, 3, lane).
    """
    out = np.zeros((len(points), len(basis.centres), 3, points.shape[2]))
    work = scratch_for(basis, points.shape[2])
    _pull_back(basis, np.ascontiguousarray(points), work, np.ascontiguousarray(seeds), out)
    return out


def offset_gradients(basis: Gaussians, functions: Array, seeds: Array) -> Array:
    """`pull_back` of seeds on the values alone, from five components that are at hand."""
    owned = (basis.owners == np.arange(len(basis.centres))[:, None]).astype(float)
    return (owned @ (functions[:, 1:4] * seeds[:, None])).transpose(0, 2, 1, 3)
