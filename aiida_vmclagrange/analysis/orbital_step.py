"""A step of the orbitals towards the minimum of the VMC energy, from the B that any sampler measures.

The energy's curvature for mixing a virtual function into an occupied orbital grows with that function's
kinetic energy and with the orbital's depth, which is all that the step needs to know of the Hamiltonian.

Its length is that of Barzilai and Borwein, IMA J. Numer. Anal. 8, 141 (1988), doi:10.1093/imanum/8.1.141.

A Jastrow factor that is optimised between the steps undoes most of a change that its one-body term can mimic.
That leaves a long, flat valley. So every other step also goes on along the way of the last two, as in the
method of parallel tangents.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

# Hartree. Keeps the step short along diffuse functions, whose curvature is that of the gap.
_SHIFT = 0.6
_LINEAR_DEPENDENCE = 1e-7
_LONGEST_STEP = 0.3
# A curvature that was measured along the valley would send all other directions beyond their minimum.
_MOST_SCALING = 1.5
# The previous step has left its own noise in the orbitals, which doubles the square of the gradient.
_NOISE_RATIO = 2.0
# Along the valley: the longest move in units of the way so far, and the error bars of a slope that counts.
_MOST_EXTRAPOLATION, _SLOPE_SIGMAS = 3.0, 2.0

Cycle = tuple[Orbitals, Blocks]


class OrbitalStep(NamedTuple):
    """`gain` is the energy that the step should win, and `noise` what it would seem to win by chance."""

    orbitals: Orbitals
    gain: float
    noise: float
    converged: bool


def _virtual_functions(occupied: Array, metric: Array, kinetic_matrix: Array) -> tuple[Array, Array]:
    """Orthonormal functions outside the occupied space, and their kinetic energies."""
    outside = np.eye(len(metric)) - occupied @ occupied.T @ metric
    norms, vectors = np.linalg.eigh(outside.T @ metric @ outside)
    kept = norms > _LINEAR_DEPENDENCE
    virtual = outside @ vectors[:, kept] / np.sqrt(norms[kept])
    energies, rotation = np.linalg.eigh(virtual.T @ kinetic_matrix @ virtual)
    return virtual @ rotation, energies


def _mean_b(blocks: Blocks) -> Array:
    return np.average(blocks.gradients("orbitals"), axis=0, weights=blocks.sums["weight"])


class _Spin:
    """One spin's gradient, its error and its model curvature, each virtual by occupied."""

    def __init__(
        self, occupied: Array, b: Array, weights: Array, metric: Array, kinetic: Array, depths: Array
    ):
        self.occupied, self._metric = occupied, metric
        self._virtual, energies = _virtual_functions(occupied, metric, kinetic)
        self.gradient, self.error = estimate(self._virtual.T @ b, weights)
        self.curvature = energies[:, None] + _SHIFT + depths

    def curvature_along(self, move: Array) -> float:
        return float(np.sum(self.curvature * (self._virtual.T @ self._metric @ move) ** 2))

    def stepped(self, scale: float, extrapolation: Array) -> Array:
        mixing = self._virtual.T @ self._metric @ extrapolation - scale * self.gradient / self.curvature
        mixing /= max(1.0, np.linalg.norm(mixing, axis=0).max(initial=0.0) / _LONGEST_STEP)
        moved = self.occupied + self._virtual @ mixing
        # Loewdin's choice keeps each orbital next to its old self, so B still pairs with the SCF's orbitals.
        norms, vectors = np.linalg.eigh(moved.T @ self._metric @ moved)
        return moved @ vectors / np.sqrt(norms) @ vectors.T


def follows_valley(cycle: int) -> bool:
    """Counted from 0. The first steps find the valley, and one between two long moves finds it again."""
    return cycle >= 3 and cycle % 2 == 1


def _along_valley(orbitals: Orbitals, blocks: Blocks, earlier: Cycle) -> Array:
    """To where the slope would vanish on the line from the `earlier` orbitals through these."""
    direction = np.hstack(orbitals.occupied) - np.hstack(earlier[0].occupied)
    slope, error = estimate(np.tensordot(blocks.gradients("orbitals"), direction), blocks.sums["weight"])
    if slope > -_SLOPE_SIGMAS * error:
        return 0 * direction
    curvature = slope - np.vdot(direction, _mean_b(earlier[1]))
    return -direction * slope / max(curvature, -slope / _MOST_EXTRAPOLATION)


def orbital_step(
    orbitals: Orbitals,
    levels: list[Array],
    blocks: Blocks,
    previous: Cycle | None = None,
    earlier: Cycle | None = None,
) -> OrbitalStep:
    """`levels` are the energies that the occupied orbitals had in the SCF.

    `previous` is the last cycle. With the `earlier` one before that, the step also follows the valley.
    """
    from aiida_vmclagrange.model.integrals import kinetic, overlap  # PySCF is slow to import

    matrices = overlap(orbitals.system), kinetic(orbitals.system)
    by_spin = zip(orbitals.occupied, orbitals.split(blocks.gradients("orbitals")), levels, strict=True)
    weights, highest = blocks.sums["weight"], levels[0].max()
    spins = [_Spin(c, b, weights, *matrices, highest - level) for c, b, level in by_spin]
    scale = usual = 0.25 if orbitals.restricted else 0.5
    if previous:
        # After Barzilai and Borwein: the model's curvature along the last step, over the measured one.
        moves = [now - then for now, then in zip(orbitals.occupied, previous[0].occupied, strict=True)]
        measured = np.vdot(np.hstack(moves), _mean_b(blocks) - _mean_b(previous[1]))
        if measured > 0:
            modelled = sum(spin.curvature_along(move) for spin, move in zip(spins, moves, strict=True))
            scale = float(np.clip(modelled / measured, usual / 4, _MOST_SCALING * usual))

    gradient, error, curvature = (
        np.concatenate([getattr(spin, name).ravel() for spin in spins])
        for name in ("gradient", "error", "curvature")
    )
    gain, noise = (float(np.sum(values**2 / curvature)) * usual / 2 for values in (gradient, error))
    sigmas = math.sqrt(_NOISE_RATIO) * max(3.0, math.sqrt(2 * math.log(max(len(gradient), 1))))
    converged = gain <= _NOISE_RATIO * noise and bool((np.abs(gradient) <= sigmas * error).all())
    extrapolation = _along_valley(orbitals, blocks, earlier) if earlier else 0 * _mean_b(blocks)
    extrapolations = zip(spins, orbitals.split(extrapolation), strict=True)
    stepped = (spin.stepped(scale, own) for spin, own in extrapolations)
    return OrbitalStep(replace(orbitals, occupied=tuple(stepped)), gain, noise, converged)
