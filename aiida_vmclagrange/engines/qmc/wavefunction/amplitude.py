"""This module evaluates `ln |Psi|` itself, which only correlated sampling needs."""

from aiida_vmclagrange.engines.qmc.simd.algebra import add_scaled, copy, inner, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, by_walker
from aiida_vmclagrange.engines.qmc.wavefunction.electron_move import MoveState, move_state, place_electrons
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import add_up, couple_to_others
from aiida_vmclagrange.engines.qmc.wavefunction.trial import NO_JASTROW, Tables, Wavefunction
from aiida_vmclagrange.engines.qmc.wavefunction.two_body import pair_sum
from aiida_vmclagrange.model.record import Array


@kernel
def _factors(
    tables: Tables, all_positions: Array, memory: MoveState, orbitals: Array, exponents: Array
) -> None:
    """Fill the `orbitals` of the determinant's state and the Jastrow exponent, for each group."""
    state, jastrow = as_lanes(memory), tables.jastrow
    total, coefficients = state.chi_total, state.chi_coefficients
    for group in range(len(all_positions)):
        positions, exponent = as_lanes(all_positions)[group], 0.0
        place_electrons(tables, positions, state)
        copy(state.determinant.orbitals, as_lanes(orbitals)[group])
        add_up(state.chi, total)
        for i in range(len(positions) if jastrow.two_body.form != NO_JASTROW else 0):
            # Each electron leaves the total for good, so that a pair counts once.
            couple_to_others(jastrow.pair, total, state.chi[i], total, coefficients)
            add_scaled(coefficients, 1.0, jastrow.one_body)
            exponent += inner(coefficients, state.chi[i])
            exponent += pair_sum(tables.boundary, jastrow.two_body, vector(positions, i), positions[:i], i)
        as_lanes(exponents)[group] = exponent


def log_amplitudes(wavefunction: Wavefunction, positions: Array) -> Array:
    """Return `ln |Psi|` (sample,) at the grouped `positions` (electron, 3)."""
    state = move_state(wavefunction)
    orbitals = wavefunction.empty(len(positions), *state.determinant.orbitals.shape[:-1])
    exponents = wavefunction.empty(len(positions))
    _factors(wavefunction.tables, positions, state, orbitals, exponents)
    return exponents.ravel() + wavefunction.determinant.log_amplitudes(by_walker(orbitals).astype(float))
