"""This module is a second `Propagator`, with its own moves and weights, built on `electron_move`."""

import numpy as np

from aiida_vmclagrange.engines.qmc.sampling.propagator import Trajectory
from aiida_vmclagrange.engines.qmc.simd.algebra import dot, plus, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, exp_minus, if_less
from aiida_vmclagrange.engines.qmc.wavefunction import electron_move

_STEP, _ATTEMPTS = 0.8, 3


@kernel
def _sweep(tables, memory, all_positions, all_shifts, all_uniforms):
    state = as_lanes(memory)
    for group in range(len(all_positions)):
        positions = as_lanes(all_positions)[group]
        shifts, uniforms = as_lanes(all_shifts)[group], as_lanes(all_uniforms)[group]
        electron_move.place_electrons(tables, positions, state)
        electron_move.refresh(tables, state)
        for i in range(len(positions)):
            exponent = electron_move.begin(tables, positions, state, i)
            for attempt in range(_ATTEMPTS):
                old = vector(positions, i)
                new = plus(old, _STEP, vector(shifts[i], attempt))
                ratio, trial = electron_move.attempt(tables, positions, state, i, new)
                odds = (
                    ratio
                    * ratio
                    * exp_minus(2 * (exponent - trial))
                    * (1 + dot(new, new))
                    / (1 + dot(old, old))
                )
                accepted = if_less(uniforms[i, attempt], odds, 1.0, 0.0)
                electron_move.accept(tables, positions, state, i, new, accepted)
                exponent = if_less(0.0, accepted, trial, exponent)
            electron_move.finish(state, i)


class Tilted:
    """`Tilted` samples `Psi^2` times `1 + r^2` for each electron by Gaussian moves, and weights that away."""

    def __init__(self, wavefunction):
        self.state = electron_move.move_state(wavefunction)

    def tune(self, walkers, wavefunction):
        self.advance(walkers, wavefunction, 20)

    def advance(self, walkers, wavefunction, sweeps):
        shape = len(walkers.positions), wavefunction.electrons, _ATTEMPTS
        positions = wavefunction.empty(sweeps, *walkers.positions.shape[:-1])
        for sweep in range(sweeps):
            shifts = walkers.rng.standard_normal(out=wavefunction.empty(*shape, 3))
            uniforms = walkers.rng.random(out=wavefunction.empty(*shape))
            _sweep(wavefunction.tables, self.state, walkers.positions, shifts, uniforms)
            positions[sweep] = walkers.positions
        return Trajectory(positions, 1 / (1 + (positions**2).sum(axis=3)).prod(axis=2))


class Unweighted(Tilted):
    def advance(self, walkers, wavefunction, sweeps):
        positions, weights, _ = super().advance(walkers, wavefunction, sweeps)
        return Trajectory(positions, np.ones_like(weights))
