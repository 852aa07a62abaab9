"""This module steps the orbitals towards the minimum of the VMC energy, given its gradient B = dE/dC.

The step is a preconditioned steepest descent. The curvature of the energy for mixing a virtual function into
an occupied orbital is modelled as the function's kinetic energy, plus the orbital's depth below the highest
occupied level, plus a constant. So any sampler that measures B will do.

The step length is that of Barzilai and Borwein, IMA J. Numer. Anal. 8, 141 (1988),
doi:10.1093/imanum/8.1.141.

The Jastrow factor is optimised between the steps, and undoes most of any change that its one-body term can
mimic. That leaves a long, flat valley in the energy. So every other step also extrapolates along the sum of
the last two, as in the method of parallel tangents.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.orbitals import OrbitalGradient, Orbitals
from aiida_vmclagrange.model.record import Array

# This constant in the model curvature, in hartree, stands for the gap. It keeps the step short along diffuse
# functions, which have little kinetic energy.
_SHIFT = 0.6
_LINEAR_DEPENDENCE = 1e-7
_LONGEST_STEP = 0.3
# The step may grow by this factor at most. A curvature that was measured along the valley would send all
# other directions beyond their minimum.
_MOST_SCALING = 1.5
# The previous step has left its own noise in the orbitals, which doubles the square of the gradient.
_NOISE_RATIO = 2.0
# An extrapolation is at most so many times as long as the last two steps, and is made only if the slope is
# negative by so many error bars.
_MOST_EXTRAPOLATION, _SLOPE_SIGMAS = 3.0, 2.0

# One cycle of the optimisation is its orbitals and the blocks that were sampled from them.
Cycle = tuple[Orbitals, Blocks]


class OrbitalStep(NamedTuple):
    """An `OrbitalStep` holds the new orbitals, and tells whether the old ones had converged.

    Attributes:
        orbitals: The orbitals after the step.
        gain: The energy that a step is expected to gain, in hartree.
        noise: The gain that the noise of B alone would predict, in hartree.
        converged: Whether B is zero within its noise, both as a whole and in each component.
    """

    orbitals: Orbitals
    gain: float
    noise: float
    converged: bool


def _virtual_functions(occupied: Array, metric: Array, kinetic_matrix: Array) -> tuple[Array, Array]:
    """Return orthonormal functions (AO, virtual) outside the occupied space, and their kinetic energies."""
    outside = np.eye(len(metric)) - occupied @ occupied.T @ metric
    norms, vectors = np.linalg.eigh(outside.T @ metric @ outside)
    kept = norms > _LINEAR_DEPENDENCE
    virtual = outside @ vectors[:, kept] / np.sqrt(norms[kept])
    energies, rotation = np.linalg.eigh(virtual.T @ kinetic_matrix @ virtual)
    return virtual @ rotation, energies


def _mean_b(blocks: Blocks) -> Array:
    return np.average(blocks.gradients("orbitals"), axis=0, weights=blocks.sums["weight"])


class _Spin:
    """A `_Spin` holds one spin's gradient, its error bar and its curvature, each (virtual, occupied)."""

    def __init__(
        self, occupied: Array, b: Array, weights: Array, metric: Array, kinetic: Array, depths: Array
    ):
        self.occupied, self._metric = occupied, metric
        self._virtual, energies = _virtual_functions(occupied, metric, kinetic)
        self.gradient, self.error = estimate(self._virtual.T @ b, weights)
        self.curvature = energies[:, None] + _SHIFT + depths

    def curvature_along(self, move: Array) -> float:
        """Return the model's curvature of the energy along a `move` (AO, occupied) of the orbitals."""
        return float(np.sum(self.curvature * (self._virtual.T @ self._metric @ move) ** 2))

    def stepped(self, scale: float, extrapolation: Array) -> Array:
        """Return the orbitals after `scale` times Newton's step and the `extrapolation` (AO, occupied)."""
        mixing = self._virtual.T @ self._metric @ extrapolation - scale * self.gradient / self.curvature
        mixing /= max(1.0, np.linalg.norm(mixing, axis=0).max(initial=0.0) / _LONGEST_STEP)
        moved = self.occupied + self._virtual @ mixing
        # Loewdin orthonormalisation changes each orbital least, so it keeps its SCF level.
        norms, vectors = np.linalg.eigh(moved.T @ self._metric @ moved)
        return moved @ vectors / np.sqrt(norms) @ vectors.T


def follows_valley(cycle: int) -> bool:
    """Return whether the step of this cycle, counted from 0, should extrapolate along the valley.

    The first steps have to find the valley, and a plain step between two extrapolations finds it again.
    """
    return cycle >= 3 and cycle % 2 == 1


def _along_valley(orbitals: Orbitals, blocks: Blocks, earlier: Cycle) -> Array:
    """Return the move to the secant estimate of the minimum on the line from the `earlier` orbitals."""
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
    """Take one step of the orbitals down the gradient of the VMC energy.

    Args:
        orbitals: The present orbitals.
        levels: The SCF energies of the occupied orbitals in hartree, one array for each matrix of `orbitals`.
        blocks: The blocks that were sampled from `orbitals`.
        previous: The last cycle, from which the step length is estimated. None gives the default length.
        earlier: The cycle before `previous`. If it is given, the step also extrapolates along the valley.
    """
    from aiida_vmclagrange.model.integrals import kinetic, overlap  # PySCF is slow to import

    matrices = overlap(orbitals.system), kinetic(orbitals.system)
    by_spin = zip(orbitals.occupied, blocks.orbital_gradient(orbitals).spins, levels, strict=True)
    weights, highest = blocks.sums["weight"], levels[0].max()
    spins = [_Spin(c, b, weights, *matrices, highest - level) for c, b, level in by_spin]
    scale = usual = 0.25 if orbitals.restricted else 0.5
    if previous:
        # The Barzilai-Borwein length is the model's curvature along the last step over the measured one.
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
    extrapolations = zip(spins, OrbitalGradient.from_columns(orbitals, extrapolation).spins, strict=True)
    stepped = (spin.stepped(scale, own) for spin, own in extrapolations)
    return OrbitalStep(replace(orbitals, occupied=tuple(stepped)), gain, noise, converged)
