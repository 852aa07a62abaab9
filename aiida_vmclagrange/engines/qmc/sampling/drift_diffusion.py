"""The moves of DMC, one electron at a time. Without the weights they sample `Psi^2`, at any time step.

Drift and diffusion with a Metropolis test, the limited drift and the effective time step are those of
Umrigar, Nightingale and Runge, J. Chem. Phys. 99, 2865 (1993), doi:10.1063/1.465195.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp
from aiida_vmclagrange.engines.qmc.sampling import t_moves
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers
from aiida_vmclagrange.engines.qmc.simd.algebra import dot, exp_capped, plus, smaller, store, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, kernel, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, as_lanes, if_less, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction import electron_move
from aiida_vmclagrange.engines.qmc.wavefunction.electron_move import MoveState
from aiida_vmclagrange.engines.qmc.wavefunction.trial import DeterminantTables, JastrowTables, Wavefunction
from aiida_vmclagrange.model.record import Array

_DRIFT_LIMIT = 0.5  # their a


class _Noise(NamedTuple):
    """Grouped (step, electron, ...). The first of each is for the diffusion, and the rest for a T-move."""

    normals: Array  # (1 or 2, 3)
    uniforms: Array  # (1 or 3,)


class _Work(NamedTuple):
    state: MoveState
    channels: Array
    series: Array


@inlined
def _drifted(velocity: Vector, time_step: float) -> Vector:
    """How far the drift goes in a step. Near a node it falls off on the way."""
    return times(
        2 * time_step / (1 + sqrt(1 + 2 * _DRIFT_LIMIT * time_step * dot(velocity, velocity))), velocity
    )


@routine
def _hop(
    boundary: Boundary,
    potentials: ecp.Potentials,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    time_step: float,
    positions: Array,
    work: _Work,
    i: int,
    exponent: Lanes,
    noise: Vector,
    uniforms: Array,
) -> None:
    new, rate, odds = t_moves.offer(
        boundary, potentials, vector(positions, i), noise, uniforms[0], work.channels, work.series
    )
    ratio, new_exponent = electron_move.attempt(boundary, tables, jastrow, positions, work.state, i, new)
    chance = t_moves.probability(time_step, rate, odds, ratio * exp_capped(new_exponent - exponent))
    electron_move.accept(tables, positions, work.state, i, new, ratio, if_less(uniforms[1], chance, 1.0, 0.0))


@routine
def _diffuse(
    boundary: Boundary,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    time_step: float,
    positions: Array,
    state: MoveState,
    i: int,
    noise: Vector,
    uniform: Lanes,
) -> Lanes:
    """Returns the probability with which the move was accepted. One across a node has none."""
    old, width = vector(positions, i), time_step**0.5
    exponent, velocity = electron_move.begin_drift(boundary, tables, jastrow, positions, state, i)
    drift = _drifted(velocity, time_step)
    new = plus(plus(old, 1.0, drift), width, noise)
    ratio, new_exponent, velocity = electron_move.attempt_drift(
        boundary, tables, jastrow, positions, state, i, new
    )
    back = plus(noise, 1 / width, plus(drift, 1.0, _drifted(velocity, time_step)))
    odds = exp_capped(2 * (new_exponent - exponent) + 0.5 * (dot(noise, noise) - dot(back, back)))
    chance = if_less(0.0, ratio * odds, smaller(ratio * ratio * odds, 1.0), 0.0)
    electron_move.accept(tables, positions, state, i, new, ratio, if_less(uniform, chance, 1.0, 0.0))
    return chance


@kernel
def _steps(
    boundary: Boundary,
    potentials: ecp.Potentials,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    time_step: float,
    memory: _Work,
    start: Array,
    all_noise: _Noise,
    visited: Array,
    squares: Array,
) -> None:
    work, noise = as_lanes(memory), as_lanes(all_noise)
    for group in range(len(start)):
        positions, offered, accepted = as_lanes(start)[group], 0.0, 0.0
        electron_move.fill_functions(boundary, tables, jastrow, positions, work.state)
        for step in range(len(visited)):
            electron_move.refresh(tables, work.state)
            for i in range(len(positions)):
                normals, uniforms = noise.normals[group, step, i], noise.uniforms[group, step, i]
                exponent = electron_move.begin(boundary, jastrow, positions, work.state, i)
                if len(normals) > 1:
                    _hop(
                        boundary,
                        potentials,
                        tables,
                        jastrow,
                        time_step,
                        positions,
                        work,
                        i,
                        exponent,
                        vector(normals, 1),
                        uniforms[1:],
                    )
                shift = vector(normals, 0)
                chance = _diffuse(
                    boundary, tables, jastrow, time_step, positions, work.state, i, shift, uniforms[0]
                )
                offered, accepted = offered + dot(shift, shift), accepted + chance * dot(shift, shift)
                electron_move.finish(work.state, i)
                store(as_lanes(visited)[step, group], i, vector(positions, i))
        as_lanes(squares)[0, group], as_lanes(squares)[1, group] = offered, accepted


class DriftDiffusion:
    """The moves for one wavefunction. They include T-moves unless it localises the ECP on its determinant."""

    def __init__(self, wavefunction: Wavefunction, time_step: float) -> None:
        potentials = ecp.tabulate(wavefunction)
        self._empty, self._time_step = wavefunction.empty, time_step
        self._hops = int(potentials.cutoffs.any() and not wavefunction.determinant_locality)
        self._tables = (
            wavefunction.boundary,
            potentials,
            wavefunction.determinant,
            wavefunction.jastrow_tables,
        )
        channels = potentials.channels.shape[1]
        self._work = _Work(
            electron_move.move_state(wavefunction), self._empty(channels), self._empty(channels, 2)
        )

    def __call__(self, walkers: Walkers, steps: int) -> tuple[Array, float]:
        """The positions (step, group, electron, 3, WIDTH) after each step, and the effective time step."""
        groups, electrons = walkers.positions.shape[:2]
        normals = self._empty(groups, steps, electrons, 1 + self._hops, 3)
        uniforms = self._empty(groups, steps, electrons, 1 + 2 * self._hops)
        noise = _Noise(
            walkers.rng.standard_normal(dtype=normals.dtype, out=normals),
            walkers.rng.random(dtype=uniforms.dtype, out=uniforms),
        )
        visited, squares = self._empty(steps, groups, electrons, 3), self._empty(2, groups)
        _steps(*self._tables, self._time_step, self._work, walkers.positions, noise, visited, squares)
        offered, accepted = squares.sum(axis=(1, 2), dtype=np.float64)
        return visited, self._time_step * float(accepted / offered)
