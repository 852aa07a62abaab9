"""The size of the wavefunction itself, where all else needs only its ratios and derivatives."""

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import add_scaled, copy, inner, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction import electron_move
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import add_up, couple_to_others
from aiida_vmclagrange.engines.qmc.wavefunction.trial import (
    NO_JASTROW,
    DeterminantTables,
    JastrowTables,
    Wavefunction,
)
from aiida_vmclagrange.engines.qmc.wavefunction.two_body import pair_sum
from aiida_vmclagrange.model.record import Array


@kernel
def _factors(
    boundary: Boundary,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    all_positions: Array,
    memory: electron_move.MoveState,
    orbitals: Array,
    exponents: Array,
) -> None:
    state = as_lanes(memory)
    for group in range(len(all_positions)):
        positions, exponent = as_lanes(all_positions)[group], 0.0
        electron_move.fill_functions(boundary, tables, jastrow, positions, state)
        copy(state.orbitals, as_lanes(orbitals)[group])
        add_up(state.chi, state.chi_total)
        for i in range(len(positions) if jastrow.two_body.form != NO_JASTROW else 0):
            # Each electron leaves the total for good, so that a pair counts once.
            couple_to_others(jastrow.pair, state.chi_total, state.chi[i], state.chi_total, state.fields)
            add_scaled(state.fields, 1.0, jastrow.one_body)
            exponent += inner(state.fields, state.chi[i])
            exponent += pair_sum(boundary, jastrow.two_body, vector(positions, i), positions[:i], i)
        as_lanes(exponents)[group] = exponent


def log_amplitudes(wavefunction: Wavefunction, positions: Array) -> Array:
    """`ln |Psi|` (sample,) at the grouped `positions` (electron, 3)."""
    state = electron_move.move_state(wavefunction)
    orbitals = wavefunction.empty(len(positions), *state.orbitals.shape[:-1])
    exponents = wavefunction.empty(len(positions))
    tables = wavefunction.boundary, wavefunction.determinant, wavefunction.jastrow_tables
    _factors(*tables, positions, state, orbitals, exponents)
    rows = by_walker(orbitals).astype(float)
    matrices = (rows[:, spin, : spin.stop - spin.start] for spin in wavefunction.spins)
    return exponents.ravel() + sum(np.linalg.slogdet(matrix)[1] for matrix in matrices)
