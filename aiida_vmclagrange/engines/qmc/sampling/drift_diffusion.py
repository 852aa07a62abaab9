"""This module makes the moves of DMC, one electron at a time.

Without the weights they sample `Psi^2`, at any time step.

Drift and diffusion with a Metropolis test, the limited drift and the effective time step are those of
Umrigar, Nightingale and Runge, J. Chem. Phys. 99, 2865 (1993), doi:10.1063/1.465195.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.sampling import t_moves
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.simd.algebra import dot, exp_capped, plus, smaller, store, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, kernel, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, as_lanes, if_less, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction import electron_move
from aiida_vmclagrange.engines.qmc.wavefunction.electron_move import MoveState
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Tables, Wavefunction
from aiida_vmclagrange.model.record import Array

# This is the parameter a of Umrigar, Nightingale and Runge's limited drift.
_DRIFT_LIMIT = 0.5


class _Noise(NamedTuple):
    """`_Noise` holds grouped random numbers (step, electron, ...).

    The first of each kind is for the diffusion, and the others are for the T-move, if there is one.
    """

    normals: Array  # (1 or 2, 3)
    uniforms: Array  # (1 or 3,)


class _Work(NamedTuple):
    state: MoveState
    channels: Array
    series: Array


@inlined
def _drifted(velocity: Vector, time_step: float) -> Vector:
    """Return how far the drift `velocity` carries an electron in one step. Near a node it is limited."""
    duration = 2 * time_step / (1 + sqrt(1 + 2 * _DRIFT_LIMIT * time_step * dot(velocity, velocity)))
    return times(duration, velocity)


@routine
def _t_move(
    tables: Tables,
    potentials: ecp.Potentials,
    time_step: float,
    positions: Array,
    work: _Work,
    i: int,
    exponent: Lanes,
    noise: Vector,
    uniforms: Array,
) -> None:
    """Offer electron i a T-move, and make it with its probability. `exponent` is that of `begin`."""
    new, rate, odds = t_moves.offer(
        tables.boundary, potentials, vector(positions, i), noise, uniforms[0], work.channels, work.series
    )
    ratio, new_exponent = electron_move.attempt(tables, positions, work.state, i, new)
    factor = exp_capped(new_exponent - exponent)
    real_ratio = tables.determinant.real_ratio(work.state.determinant)
    chance = t_moves.probability(time_step, rate, odds, ratio * factor, real_ratio * factor)
    electron_move.accept(tables, positions, work.state, i, new, if_less(uniforms[1], chance, 1.0, 0.0))


@routine
def _diffuse(
    tables: Tables,
    time_step: float,
    positions: Array,
    state: MoveState,
    i: int,
    noise: Vector,
    uniform: Lanes,
) -> Lanes:
    """Offer electron i a step of drift and diffusion, and return the probability of its acceptance.

    That probability is zero for a move across a node.
    """
    old, width = vector(positions, i), time_step**0.5
    exponent, velocity = electron_move.begin_drift(tables, positions, state, i)
    drift = _drifted(velocity, time_step)
    new = plus(plus(old, 1.0, drift), width, noise)
    ratio, new_exponent, velocity = electron_move.attempt_drift(tables, positions, state, i, new)
    back = plus(noise, 1 / width, plus(drift, 1.0, _drifted(velocity, time_step)))
    odds = exp_capped(2 * (new_exponent - exponent) + 0.5 * (dot(noise, noise) - dot(back, back)))
    chance = if_less(0.0, ratio * odds, smaller(ratio * ratio * odds, 1.0), 0.0)
    electron_move.accept(tables, positions, state, i, new, if_less(uniform, chance, 1.0, 0.0))
    return chance


@kernel
def _steps(
    tables: Tables,
    potentials: ecp.Potentials,
    time_step: float,
    memory: _Work,
    start: Array,
    all_noise: _Noise,
    visited: Array,
    squares: Array,
) -> None:
    """Move the walkers at `start` by one time step for each row of `visited`.

    `squares` gets each walker's sum of the squared diffusion steps: of all that were offered, and of the same
    weighted by their acceptance.
    """
    work, noise = as_lanes(memory), as_lanes(all_noise)
    for group in range(len(start)):
        positions, offered, accepted = as_lanes(start)[group], 0.0, 0.0
        electron_move.place_electrons(tables, positions, work.state)
        for step in range(len(visited)):
            electron_move.refresh(tables, work.state)
            for i in range(len(positions)):
                normals, uniforms = noise.normals[group, step, i], noise.uniforms[group, step, i]
                exponent = electron_move.begin(tables, positions, work.state, i)
                if len(normals) > 1:
                    direction, chances = vector(normals, 1), uniforms[1:]
                    _t_move(tables, potentials, time_step, positions, work, i, exponent, direction, chances)
                shift = vector(normals, 0)
                chance = _diffuse(tables, time_step, positions, work.state, i, shift, uniforms[0])
                offered, accepted = offered + dot(shift, shift), accepted + chance * dot(shift, shift)
                electron_move.finish(work.state, i)
                store(as_lanes(visited)[step, group], i, vector(positions, i))
        as_lanes(squares)[0, group], as_lanes(squares)[1, group] = offered, accepted


class DriftDiffusion:
    """`DriftDiffusion` moves walkers under one wavefunction, with a `time_step` in 1/hartree.

    A nonlocal ECP adds T-moves, unless the wavefunction localises it on the determinant.
    """

    def __init__(self, wavefunction: Wavefunction, time_step: float) -> None:
        potentials = ecp.tabulate(wavefunction)
        self._empty, self._time_step = wavefunction.empty, time_step
        self._t_moves = int(potentials.cutoffs.any() and not wavefunction.determinant_locality)
        self._tables = wavefunction.tables, potentials
        state, channels = electron_move.move_state(wavefunction), potentials.channels.shape[1]
        self._work = _Work(state, self._empty(channels), self._empty(channels, 2))

    def __call__(self, walkers: Walkers, steps: int) -> tuple[Array, float]:
        """Move the `walkers` by so many `steps`.

        Returns:
            The positions (step, group, electron, 3, lane) after each step, and the effective time step, which
            is shorter by the share of the diffusion that was rejected.
        """
        groups, electrons = walkers.positions.shape[:2]
        normals = self._empty(groups, steps, electrons, 1 + self._t_moves, 3)
        uniforms = self._empty(groups, steps, electrons, 1 + 2 * self._t_moves)
        walkers.draw_normals(normals)
        walkers.rng.random(dtype=uniforms.dtype, out=uniforms)
        noise = _Noise(normals, uniforms)
        visited, squares = self._empty(steps, groups, electrons, 3), self._empty(2, groups)
        _steps(*self._tables, self._time_step, self._work, walkers.positions, noise, visited, squares)
        offered, accepted = squares.sum(axis=(1, 2), dtype=np.float64)
        return visited, self._time_step * float(accepted / offered)
