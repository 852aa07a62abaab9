"""This module says how the wavefunction changes when one electron moves. Every sweep is built from it.

A group of walkers starts with `place_electrons` and `refresh`. Then each electron in turn takes a `begin`,
any number of `attempt` and `accept`, and a `finish`. Its attempts share the costly part of the Jastrow
factor. A move with a drift takes `begin_drift` and `attempt_drift` in the place of an `attempt`.

In all functions `positions` is (electron, 3) in bohr, `i` is the moving electron, and `new` is the point that
it is offered. Its *exponent* is the sum of the terms of J in which it appears, so the ratio of Psi is the
determinant's ratio times `exp(new exponent - old exponent)`.
"""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.boundary.protocol import BasisWork, combination_and_gradient
from aiida_vmclagrange.engines.qmc.simd.algebra import add_scaled, inner, plus, set_where, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector
from aiida_vmclagrange.engines.qmc.wavefunction import profiles
from aiida_vmclagrange.engines.qmc.wavefunction.determinant.protocol import State
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import NO_JASTROW
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import (
    add_up,
    couple_to_other_spin,
    couple_to_others,
)
from aiida_vmclagrange.engines.qmc.wavefunction.pair_sums import Partners, pair_sum, pair_sum_and_drift
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Tables, Wavefunction
from aiida_vmclagrange.model.record import Array


class MoveState(NamedTuple):
    """A `MoveState` holds what the moves of one group of walkers keep up to date, and what they work in."""

    determinant: State
    work: BasisWork
    chi: Array  # (electron, function): the Jastrow functions
    chi_total: Array  # their sum over the electrons; from `begin` to `finish`, without the moving one
    chi_coefficients: Array  # what multiplies the moving electron's chi in J
    new_chi: Array  # chi at the point of the last attempt
    unlike: Array  # the share of the other spin in `chi_coefficients`
    pair_coefficients: Array  # (spin, electron, n): those of the pair polynomial
    new_pair_coefficients: Array  # those at the point of the last attempt, as the `own` of `pair_sum`


def move_state(wavefunction: Wavefunction) -> MoveState:
    """Return new memory for the moves of one group of walkers."""
    n, m = wavefunction.electrons, wavefunction.jastrow_functions
    chi, (total, coefficients, new, unlike) = wavefunction.empty(n, m), wavefunction.empty(4, m)
    everyone, own = wavefunction.pair_coefficients(1, n)[0], wavefunction.pair_coefficients(2, 1)
    work = wavefunction.determinant.move_state(), wavefunction.basis_work()
    return MoveState(*work, chi, total, coefficients, new, unlike, everyone, own)


@inlined
def place_electrons(tables: Tables, positions: Array, state: MoveState) -> None:
    """Evaluate the orbitals and the Jastrow functions at every electron."""
    boundary, determinant, jastrow = tables
    determinant.place_electrons(boundary, positions, state.work, state.determinant)
    for i in range(len(positions)):
        boundary.basis_values(jastrow.basis, vector(positions, i), state.work.scratch, state.chi[i])
        profiles.values(boundary, jastrow.polynomial, vector(positions, i), state.pair_coefficients, i)


@inlined
def refresh(tables: Tables, state: MoveState) -> None:
    """Compute the rest of the state from each electron's functions, free of the updates' rounding."""
    tables.determinant.refresh(state.determinant)
    add_up(state.chi, state.chi_total)


@inlined
def _partners(tables: Tables, positions: Array, state: MoveState, i: int) -> Partners:
    return Partners(positions, state.pair_coefficients, tables.jastrow.polynomial.ups, i)


@inlined
def _exponent(tables: Tables, positions: Array, state: MoveState, i: int, point: Vector, chi: Array) -> Lanes:
    """Return the exponent of electron i at `point`, where the Jastrow functions are `chi`."""
    partners, own = _partners(tables, positions, state, i), state.new_pair_coefficients
    pairs = pair_sum(tables.boundary, tables.jastrow.polynomial, point, partners, own)
    return pairs + inner(state.chi_coefficients, chi)


@inlined
def begin(tables: Tables, positions: Array, state: MoveState, i: int) -> Lanes:
    """Prepare the attempts of electron i, and return its exponent."""
    jastrow, exponent = tables.jastrow, 0.0
    if jastrow.polynomial.form != NO_JASTROW:
        couple_to_other_spin(jastrow, state.chi, i, state.new_chi, state.unlike)
        couple_to_others(jastrow.pair, state.chi_total, state.chi[i], state.chi_total, state.chi_coefficients)
        add_scaled(state.chi_coefficients, 1.0, jastrow.one_body)
        add_scaled(state.chi_coefficients, 1.0, state.unlike)
        exponent = _exponent(tables, positions, state, i, vector(positions, i), state.chi[i])
    return exponent


@inlined
def attempt(tables: Tables, positions: Array, state: MoveState, i: int, new: Vector) -> tuple[Lanes, Lanes]:
    """Return the ratio of `Determinant.try_move` and the electron's exponent, if it went to `new`."""
    boundary, determinant, jastrow = tables
    ratio, exponent = determinant.try_move(boundary, i, new, state.work, state.determinant), 0.0
    if jastrow.polynomial.form != NO_JASTROW:
        boundary.basis_values(jastrow.basis, new, state.work.scratch, state.new_chi)
        exponent = _exponent(tables, positions, state, i, new, state.new_chi)
    return ratio, exponent


@routine
def _with_jastrow(
    tables: Tables, positions: Array, state: MoveState, i: int, point: Vector, drift: Vector
) -> tuple[Lanes, Vector]:
    """Return the exponent of electron i at `point`, and the determinant's `drift` plus grad J."""
    (boundary, _, jastrow), exponent = tables, 0.0
    if jastrow.polynomial.form != NO_JASTROW:
        exponent, gradient = combination_and_gradient(
            boundary, jastrow.basis, point, state.work, state.chi_coefficients, state.new_chi
        )
        partners, own = _partners(tables, positions, state, i), state.new_pair_coefficients
        pairs, slope = pair_sum_and_drift(boundary, jastrow.polynomial, point, partners, own, state.work)
        exponent, drift = exponent + pairs, plus(plus(drift, 1.0, gradient), 1.0, slope)
    return exponent, drift


@inlined
def begin_drift(tables: Tables, positions: Array, state: MoveState, i: int) -> tuple[Lanes, Vector]:
    """Return the electron's exponent and its drift `grad ln |Psi|`, where it is now."""
    point = vector(positions, i)
    drift = tables.determinant.drift(tables.boundary, i, point, state.work, state.determinant)
    return _with_jastrow(tables, positions, state, i, point, drift)


@inlined
def attempt_drift(
    tables: Tables, positions: Array, state: MoveState, i: int, new: Vector
) -> tuple[Lanes, Lanes, Vector]:
    """Return what `attempt` does, and the drift at `new`."""
    boundary, determinant, _ = tables
    ratio, drift = determinant.try_move_with_drift(boundary, i, new, state.work, state.determinant)
    exponent, drift = _with_jastrow(tables, positions, state, i, new, drift)
    return ratio, exponent, drift


@inlined
def accept(tables: Tables, positions: Array, state: MoveState, i: int, new: Vector, accepted: Lanes) -> None:
    """Make the move of the last attempt, in the lanes where `accepted` is positive."""
    tables.determinant.accept_move(i, accepted, state.determinant)
    point, chi = positions[i], state.chi[i]
    for axis in range(3):
        set_where(accepted, new[axis], point, axis)
    for m in range(len(chi)):
        set_where(accepted, state.new_chi[m], chi, m)
    for spin in range(2):
        for n in range(state.pair_coefficients.shape[2]):
            set_where(
                accepted, state.new_pair_coefficients[0, spin, 0, n], state.pair_coefficients[spin, i], n
            )


@inlined
def finish(state: MoveState, i: int) -> None:
    """End the attempts of electron i, so that the next electron can `begin`."""
    add_scaled(state.chi_total, 1.0, state.chi[i])
