"""This module evaluates `ln |Psi|` itself, which only correlated sampling needs."""

from aiida_vmclagrange.engines.qmc.simd.algebra import copy, inner
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.electron_move import (
    MoveState,
    begin,
    finish,
    move_state,
    place_electrons,
)
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import add_up
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Tables, Wavefunction
from aiida_vmclagrange.model.record import Array


@kernel
def _factors(
    tables: Tables, all_positions: Array, memory: MoveState, orbitals: Array, exponents: Array
) -> None:
    """Fill the `orbitals` of the determinant's state and the Jastrow exponent, for each group."""
    state = as_lanes(memory)
    for group in range(len(all_positions)):
        positions, exponent = as_lanes(all_positions)[group], 0.0
        place_electrons(tables, positions, state)
        copy(state.determinant.orbitals, as_lanes(orbitals)[group])
        add_up(state.chi, state.chi_total)
        for i in range(len(positions)):
            # A pair is in the exponents of both its electrons, and a one-body term in only one.
            exponent += 0.5 * (
                begin(tables, positions, state, i) + inner(tables.jastrow.one_body, state.chi[i])
            )
            finish(state, i)
        as_lanes(exponents)[group] = exponent


def log_amplitudes(wavefunction: Wavefunction, positions: Array) -> Array:
    """Return `ln |Psi|` (sample,) at the grouped `positions` (electron, 3)."""
    state = move_state(wavefunction)
    orbitals = wavefunction.empty(len(positions), *state.determinant.orbitals.shape[:-1])
    exponents = wavefunction.empty(len(positions))
    _factors(wavefunction.tables, positions, state, orbitals, exponents)
    return exponents.ravel() + wavefunction.determinant.log_amplitudes(by_walker(orbitals).astype(float))
