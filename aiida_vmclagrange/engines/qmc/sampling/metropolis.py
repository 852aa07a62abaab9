"""The propagator of VMC: Metropolis-Hastings moves of one electron at a time, under the guiding function.

Metropolis et al., J. Chem. Phys. 21, 1087 (1953), doi:10.1063/1.1699114;
Hastings, Biometrika 57, 97 (1970), doi:10.1093/biomet/57.1.97.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.sampling import guiding
from aiida_vmclagrange.engines.qmc.sampling.propagator import Trajectory
from aiida_vmclagrange.engines.qmc.sampling.proposal import Proposal, propose
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers, atomic_clouds
from aiida_vmclagrange.engines.qmc.simd.algebra import exp_capped, set_where, store, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, as_lanes, if_less
from aiida_vmclagrange.engines.qmc.wavefunction import electron_move
from aiida_vmclagrange.engines.qmc.wavefunction.electron_move import MoveState
from aiida_vmclagrange.engines.qmc.wavefunction.trial import (
    NO_JASTROW,
    DeterminantTables,
    JastrowTables,
    Wavefunction,
)
from aiida_vmclagrange.model.record import Array

JUMPS, LOCAL_MOVES = 1, 2
_FIRST_STEP = 0.5
_TARGET_ACCEPTANCE = 0.45
_TUNINGS, _SWEEPS_PER_TUNING = 5, 4


@routine
def _move_electron(
    boundary: Boundary,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    proposal: Proposal,
    guiding_scale: float,
    positions: Array,
    state: MoveState,
    norms: guiding.Norms,
    i: int,
    normals: Array,
    uniforms: Array,
) -> Lanes:
    """All attempts of electron i. Returns the number of accepted local moves."""
    spin, first, stop = electron_move.spin_of(tables, i)
    inverse, row_norms = state.inverse[first:stop], norms.rows[first:stop]
    exponent, count = electron_move.begin(boundary, jastrow, positions, state, i), 0.0
    for attempt in range(len(normals)):
        jump = attempt < proposal.jumps
        choice = uniforms[len(normals) + attempt if jump else attempt]
        new, odds = propose(boundary, proposal, vector(positions, i), vector(normals, attempt), choice, jump)
        ratio, new_exponent = electron_move.attempt(boundary, tables, jastrow, positions, state, i, new)
        if jastrow.two_body.form != NO_JASTROW:
            odds *= exp_capped(2 * (new_exponent - exponent))
        row_norm, inverse_norm = guiding.norms_after(
            inverse, row_norms, i - first, state.new_row, state.overlaps, ratio
        )
        before = guiding.factor(norms.inverses[1 - spin] + norms.inverses[spin], guiding_scale)
        after = guiding.factor(norms.inverses[1 - spin] + inverse_norm, guiding_scale)
        accepted = if_less(uniforms[attempt] * before, odds * ratio * ratio * after, 1.0, 0.0)
        electron_move.accept(tables, positions, state, i, new, ratio, accepted)
        set_where(accepted, row_norm, norms.rows, i)
        set_where(accepted, inverse_norm, norms.inverses, spin)
        exponent = if_less(0.0, accepted, new_exponent, exponent)
        if not jump:
            count += accepted
    electron_move.finish(state, i)
    return count


@kernel
def _sweeps(
    boundary: Boundary,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    proposal: Proposal,
    guiding_scale: float,
    memory: MoveState,
    norm_memory: guiding.Norms,
    start: Array,
    normals: Array,
    uniforms: Array,
    visited: Array,
    weights: Array,
    accepted: Array,
) -> None:
    state, norms = as_lanes(memory), as_lanes(norm_memory)
    for group in range(len(start)):
        positions = as_lanes(start)[group]
        electron_move.rebuild(boundary, tables, jastrow, positions, state)
        guiding.rebuild(tables.bounds, state, norms)
        for sweep in range(normals.shape[1]):
            noise, chances, count = as_lanes(normals)[group, sweep], as_lanes(uniforms)[group, sweep], 0.0
            for i in range(len(positions)):
                count += _move_electron(
                    boundary,
                    tables,
                    jastrow,
                    proposal,
                    guiding_scale,
                    positions,
                    state,
                    norms,
                    i,
                    noise[i],
                    chances[i],
                )
                store(as_lanes(visited)[sweep, group], i, vector(positions, i))
            # Near a node the weight must cancel a pole of the estimators, so it may hold no rounding drift.
            electron_move.refresh(tables, state)
            guiding.rebuild(tables.bounds, state, norms)
            as_lanes(weights)[sweep, group] = 1 / guiding.factor(
                norms.inverses[0] + norms.inverses[1], guiding_scale
            )
            as_lanes(accepted)[sweep, group] = count


class Metropolis:
    """Its weights take the guiding function out again, so that the samples stand for `Psi^2`."""

    def __init__(self, wavefunction: Wavefunction) -> None:
        self.proposal = Proposal(wavefunction.nuclei, *atomic_clouds(wavefunction), _FIRST_STEP, JUMPS)
        self.guiding_scale = guiding.scale_for(wavefunction)
        self.acceptance = 0.0  # of local moves, lately

    def tune(self, walkers: Walkers, wavefunction: Wavefunction) -> None:
        for _ in range(_TUNINGS):
            self.advance(walkers, wavefunction, _SWEEPS_PER_TUNING)
            step = self.proposal.step * float(np.exp(2 * (self.acceptance - _TARGET_ACCEPTANCE)))
            self.proposal = self.proposal._replace(step=step)

    def advance(self, walkers: Walkers, wavefunction: Wavefunction, sweeps: int) -> Trajectory:
        shape, attempts = (len(walkers.positions), sweeps, wavefunction.electrons), JUMPS + LOCAL_MOVES
        normals = walkers.rng.standard_normal(
            dtype=wavefunction.precision, out=wavefunction.empty(*shape, attempts, 3)
        )
        uniforms = walkers.rng.random(
            dtype=wavefunction.precision, out=wavefunction.empty(*shape, attempts + JUMPS)
        )
        return self.sweep(walkers.positions, wavefunction, normals, uniforms)

    def sweep(
        self, positions: Array, wavefunction: Wavefunction, normals: Array, uniforms: Array
    ) -> Trajectory:
        """Move the grouped `positions` on, with given random numbers.

        `normals` is grouped (sweep, electron, attempt, 3). `uniforms` (sweep, electron, attempt + jump)
        decide on each attempt, and then choose each jump's atom.
        """
        groups, sweeps, electrons = normals.shape[:3]
        trajectory = Trajectory(
            wavefunction.empty(sweeps, groups, electrons, 3), wavefunction.empty(sweeps, groups)
        )
        accepted = wavefunction.empty(sweeps, groups)
        tables = wavefunction.boundary, wavefunction.determinant, wavefunction.jastrow_tables
        work = electron_move.move_state(wavefunction), guiding.norms_for(wavefunction)
        _sweeps(
            *tables,
            self.proposal,
            self.guiding_scale,
            *work,
            positions,
            normals,
            uniforms,
            trajectory.positions,
            trajectory.weights,
            accepted,
        )
        self.acceptance = accepted.mean() / (electrons * LOCAL_MOVES)
        return trajectory
