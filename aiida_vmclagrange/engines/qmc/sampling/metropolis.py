"""This module is the propagator of VMC: Metropolis-Hastings moves of one electron at a time.

Metropolis et al., J. Chem. Phys. 21, 1087 (1953), doi:10.1063/1.1699114;
Hastings, Biometrika 57, 97 (1970), doi:10.1093/biomet/57.1.97.

The walk samples `Psi^2 g`, with the guiding factor `g = 1 + Q / Q0`. Q is the determinant's node proximity,
which grows as the inverse square of the distance to a node, and Q0 is a constant. So the weight `1 / g` of a
sample cancels the divergence of the force estimators at the nodes, and keeps their variance finite. This is,
with a smooth cutoff, the reweighting of
Attaccalite and Sorella, Phys. Rev. Lett. 100, 114501 (2008), doi:10.1103/PhysRevLett.100.114501.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.sampling.propagator import Trajectory
from aiida_vmclagrange.engines.qmc.sampling.proposal import Proposal, propose
from aiida_vmclagrange.engines.qmc.sampling.walkers import Walkers, atomic_clouds
from aiida_vmclagrange.engines.qmc.simd.algebra import exp_capped, smaller, store, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, kernel, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, as_lanes, if_less
from aiida_vmclagrange.engines.qmc.wavefunction import electron_move
from aiida_vmclagrange.engines.qmc.wavefunction.electron_move import MoveState
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import NO_JASTROW
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Tables, Wavefunction
from aiida_vmclagrange.model.record import Array

# Each electron makes so many attempts of either kind in a sweep.
JUMPS, LOCAL_MOVES = 1, 2
_FIRST_STEP = 0.5
_TARGET_ACCEPTANCE = 0.45
_TUNINGS, _SWEEPS_PER_TUNING = 5, 4
# Q0 is this multiple of the typical Q, so the guiding factor sends 1 / (1 + this) of the walk to the nodes.
_GUIDING_SCALE = 3.0
# Beyond this a walker is so near a node that the determinant's updates would lose their precision.
_LARGEST_GUIDING_FACTOR = 1e8


@inlined
def _guiding_factor(proximity: Lanes, scale: float) -> Lanes:
    """Return `g = 1 + Q / Q0`, given the node proximity Q and the scale Q0."""
    return smaller(_LARGEST_GUIDING_FACTOR, 1 + proximity * (1 / scale))


@routine
def _move_electron(
    tables: Tables,
    proposal: Proposal,
    guiding_scale: float,
    positions: Array,
    state: MoveState,
    guide: Lanes,
    i: int,
    normals: Array,
    uniforms: Array,
) -> tuple[Lanes, Lanes]:
    """Make all attempts of electron i, given the guiding factor `guide`.

    Return the number of accepted local moves, and the guiding factor afterwards.
    """
    exponent, count = electron_move.begin(tables, positions, state, i), 0.0
    for attempt in range(len(normals)):
        jump, old = attempt < proposal.jumps, vector(positions, i)
        choice = uniforms[len(normals) + attempt if jump else attempt]
        new, odds = propose(tables.boundary, proposal, old, vector(normals, attempt), choice, jump)
        ratio, new_exponent = electron_move.attempt(tables, positions, state, i, new)
        if tables.jastrow.polynomial.form != NO_JASTROW:
            odds *= exp_capped(2 * (new_exponent - exponent))
        proximity = tables.determinant.node_proximity_after(i, state.determinant)
        new_guide = _guiding_factor(proximity, guiding_scale)
        accepted = if_less(uniforms[attempt] * guide, odds * ratio * ratio * new_guide, 1.0, 0.0)
        electron_move.accept(tables, positions, state, i, new, accepted)
        guide = if_less(0.0, accepted, new_guide, guide)
        exponent = if_less(0.0, accepted, new_exponent, exponent)
        if not jump:
            count += accepted
    electron_move.finish(state, i)
    return count, guide


@kernel
def _sweeps(
    tables: Tables,
    proposal: Proposal,
    guiding_scale: float,
    memory: MoveState,
    start: Array,
    normals: Array,
    uniforms: Array,
    visited: Array,
    weights: Array,
    accepted: Array,
) -> None:
    state = as_lanes(memory)
    for group in range(len(start)):
        positions = as_lanes(start)[group]
        electron_move.place_electrons(tables, positions, state)
        electron_move.refresh(tables, state)
        guide = _guiding_factor(tables.determinant.node_proximity(state.determinant), guiding_scale)
        for sweep in range(normals.shape[1]):
            noise, chances, total = as_lanes(normals)[group, sweep], as_lanes(uniforms)[group, sweep], 0.0
            for i in range(len(positions)):
                count, guide = _move_electron(
                    tables, proposal, guiding_scale, positions, state, guide, i, noise[i], chances[i]
                )
                total += count
                store(as_lanes(visited)[sweep, group], i, vector(positions, i))
            # Near a node the weight must cancel a pole of the estimators, so it may hold no rounding drift.
            electron_move.refresh(tables, state)
            guide = _guiding_factor(tables.determinant.node_proximity(state.determinant), guiding_scale)
            as_lanes(weights)[sweep, group], as_lanes(accepted)[sweep, group] = 1 / guide, total


class Metropolis:
    """`Metropolis` is the `Propagator` of VMC. Its weights `1 / g` make the samples stand for `Psi^2`.

    Attributes:
        proposal: The moves that are offered, with the step length that has been tuned.
        guiding_scale: The constant Q0 of the guiding factor.
        acceptance: The share of the local moves that the last call accepted.
    """

    def __init__(self, wavefunction: Wavefunction) -> None:
        self.proposal = Proposal(wavefunction.nuclei, *atomic_clouds(wavefunction), _FIRST_STEP, JUMPS)
        self.guiding_scale = _GUIDING_SCALE * wavefunction.determinant.typical_node_proximity()
        self.acceptance = 0.0

    def tune(self, walkers: Walkers, wavefunction: Wavefunction) -> None:
        """Adjust the length of the local moves towards the target acceptance."""
        for _ in range(_TUNINGS):
            self.advance(walkers, wavefunction, _SWEEPS_PER_TUNING)
            step = self.proposal.step * float(np.exp(2 * (self.acceptance - _TARGET_ACCEPTANCE)))
            self.proposal = self.proposal._replace(step=step)

    def advance(self, walkers: Walkers, wavefunction: Wavefunction, sweeps: int) -> Trajectory:
        shape, attempts = (len(walkers.positions), sweeps, wavefunction.electrons), JUMPS + LOCAL_MOVES
        normals = wavefunction.empty(*shape, attempts, 3)
        uniforms = wavefunction.empty(*shape, attempts + JUMPS)
        walkers.draw_normals(normals)
        walkers.rng.random(dtype=uniforms.dtype, out=uniforms)
        return self.sweep(walkers.positions, wavefunction, normals, uniforms)

    def sweep(
        self, positions: Array, wavefunction: Wavefunction, normals: Array, uniforms: Array
    ) -> Trajectory:
        """Move the grouped `positions` (electron, 3) in place, with given random numbers.

        Args:
            positions: The walkers, in bohr.
            wavefunction: The trial function.
            normals: Normal numbers for the proposals, grouped (sweep, electron, attempt, 3).
            uniforms: Uniform numbers, grouped (sweep, electron, attempt + jump). The first decide on each
                attempt, and the rest choose each jump's atom.
        """
        groups, sweeps, electrons = normals.shape[:3]
        visited = wavefunction.empty(sweeps, groups, electrons, 3)
        weights, accepted = wavefunction.empty(2, sweeps, groups)
        tables, state = wavefunction.tables, electron_move.move_state(wavefunction)
        out = visited, weights, accepted
        _sweeps(tables, self.proposal, self.guiding_scale, state, positions, normals, uniforms, *out)
        self.acceptance = accepted.mean() / (electrons * LOCAL_MOVES)
        return Trajectory(visited, weights)
