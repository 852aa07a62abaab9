"""How the wavefunction changes when one electron moves: what any propagator's sweep is built from.

After a `rebuild`, each electron takes a `begin`, any number of `attempt` and `accept`, and a `finish`.
Its attempts share the costly part of the Jastrow factor. A move with a drift takes `begin_drift` and
`attempt_drift` in the place of an `attempt`.
"""

from typing import Any, NamedTuple

from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import (
    add_scaled,
    inner,
    invert,
    multiply,
    plus,
    set_where,
    times,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import add_up, couple_to_others
from aiida_vmclagrange.engines.qmc.wavefunction.sherman_morrison import try_row, update_inverse
from aiida_vmclagrange.engines.qmc.wavefunction.trial import (
    NO_JASTROW,
    DeterminantTables,
    JastrowTables,
    Wavefunction,
)
from aiida_vmclagrange.engines.qmc.wavefunction.two_body import pair_sum, pair_sum_and_drift
from aiida_vmclagrange.model.record import Array


class MoveState(NamedTuple):
    """What the moves of one group of walkers keep up to date, and then what they work in."""

    inverse: Array  # (electron, orbital)
    chi: Array  # (electron, Jastrow function)
    chi_total: Array  # from `begin` to `finish`, without the moving electron
    orbitals: Array  # (electron, orbital)
    fields: Array
    new_chi: Array
    new_aos: Array
    new_row: Array
    overlaps: Array
    elimination: Array
    ao_row: Array  # the determinant's ratio, by the AOs of the moving electron
    by_atom: Array
    by_strain: Array
    gaussians: Scratch


def move_state(wavefunction: Wavefunction) -> MoveState:
    n, m = wavefunction.electrons, len(wavefunction.jastrow_tables.one_body)
    _, k, aos = wavefunction.coefficients.shape
    shapes = (n, k), (n, m), (m,), (n, k), (m,), (m,), (aos,), (k,), (n,), (k, 2 * k)
    arrays: list[Any] = [wavefunction.empty(*shape) for shape in shapes]
    arrays += [wavefunction.empty(*shape) for shape in ((aos,), wavefunction.nuclei.shape, (6,))]
    arrays.append(wavefunction.scratch())
    return MoveState(*arrays)


@inlined
def spin_of(tables: DeterminantTables, i: int) -> tuple[int, int, int]:
    """The spin of electron i, and the range of the electrons that have it."""
    spin = int(i >= tables.bounds[1])
    return spin, tables.bounds[spin], tables.bounds[spin + 1]


@routine
def refresh(tables: DeterminantTables, state: MoveState) -> None:
    """From each electron's own functions, so the rounding errors of the updates end here."""
    for spin in range(2):
        first, stop = tables.bounds[spin], tables.bounds[spin + 1]
        invert(state.orbitals[first:stop], state.elimination, state.inverse[first:stop])
    add_up(state.chi, state.chi_total)


@routine
def fill_functions(
    boundary: Boundary, tables: DeterminantTables, jastrow: JastrowTables, positions: Array, state: MoveState
) -> None:
    """Each electron's `orbitals` and `chi`."""
    for spin in range(2):
        first, stop = tables.bounds[spin], tables.bounds[spin + 1]
        for i in range(first, stop):
            boundary.basis_values(tables.basis, vector(positions, i), state.gaussians, state.new_aos)
            multiply(tables.to_orbitals[spin], state.new_aos, state.orbitals[i])
            boundary.basis_values(jastrow.basis, vector(positions, i), state.gaussians, state.chi[i])


@inlined
def rebuild(
    boundary: Boundary, tables: DeterminantTables, jastrow: JastrowTables, positions: Array, state: MoveState
) -> None:
    """From the positions alone."""
    fill_functions(boundary, tables, jastrow, positions, state)
    refresh(tables, state)


@inlined
def begin(boundary: Boundary, jastrow: JastrowTables, positions: Array, state: MoveState, i: int) -> Lanes:
    """Returns the terms of the Jastrow exponent that hold electron i."""
    exponent = 0.0
    if jastrow.two_body.form != NO_JASTROW:
        couple_to_others(jastrow.pair, state.chi_total, state.chi[i], state.chi_total, state.fields)
        add_scaled(state.fields, 1.0, jastrow.one_body)
        exponent = inner(state.fields, state.chi[i])
        exponent += pair_sum(boundary, jastrow.two_body, vector(positions, i), positions, i)
    return exponent


@inlined
def attempt(
    boundary: Boundary,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    positions: Array,
    state: MoveState,
    i: int,
    new: Vector,
) -> tuple[Lanes, Lanes]:
    """With electron i at `new`: the determinant's ratio, and that electron's terms of the exponent."""
    spin, first, stop = spin_of(tables, i)
    boundary.basis_values(tables.basis, new, state.gaussians, state.new_aos)
    multiply(tables.to_orbitals[spin], state.new_aos, state.new_row)
    ratio, exponent = try_row(state.inverse[first:stop], i - first, state.new_row, state.overlaps), 0.0
    if jastrow.two_body.form != NO_JASTROW:
        boundary.basis_values(jastrow.basis, new, state.gaussians, state.new_chi)
        exponent = inner(state.fields, state.new_chi)
        exponent += pair_sum(boundary, jastrow.two_body, new, positions, i)
    return ratio, exponent


@inlined
def _sum_and_gradient(
    boundary: Boundary, basis: Basis, point: Vector, factors: Array, state: MoveState, out: Array
) -> tuple[Lanes, Vector]:
    """Of `factors . functions`. The functions go to `out`."""
    boundary.basis_values_and_gradient(
        basis, point, state.gaussians, factors, out, state.by_atom, state.by_strain
    )
    gradient = vector(state.by_atom, 0)
    for atom in range(1, len(state.by_atom)):
        gradient = plus(gradient, 1.0, vector(state.by_atom, atom))
    return inner(factors, out), gradient


@routine
def _drift_at(
    boundary: Boundary,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    positions: Array,
    state: MoveState,
    i: int,
    point: Vector,
) -> tuple[Lanes, Vector]:
    ratio, gradient = _sum_and_gradient(boundary, tables.basis, point, state.ao_row, state, state.new_aos)
    exponent, drift = 0.0, times(1 / ratio, gradient)
    if jastrow.two_body.form != NO_JASTROW:
        exponent, gradient = _sum_and_gradient(
            boundary, jastrow.basis, point, state.fields, state, state.new_chi
        )
        pairs, slope = pair_sum_and_drift(boundary, jastrow.two_body, point, positions, i)
        exponent, drift = exponent + pairs, plus(plus(drift, 1.0, gradient), 1.0, slope)
    return exponent, drift


@inlined
def begin_drift(
    boundary: Boundary,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    positions: Array,
    state: MoveState,
    i: int,
) -> tuple[Lanes, Vector]:
    """Where electron i is now: its terms of the Jastrow exponent, and the gradient of ln Psi by it."""
    multiply(tables.to_aos[spin_of(tables, i)[0]], state.inverse[i], state.ao_row)
    return _drift_at(boundary, tables, jastrow, positions, state, i, vector(positions, i))


@inlined
def attempt_drift(
    boundary: Boundary,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    positions: Array,
    state: MoveState,
    i: int,
    new: Vector,
) -> tuple[Lanes, Lanes, Vector]:
    """What `attempt` gives, and the gradient of ln Psi at `new`."""
    spin, first, stop = spin_of(tables, i)
    exponent, drift = _drift_at(boundary, tables, jastrow, positions, state, i, new)
    multiply(tables.to_orbitals[spin], state.new_aos, state.new_row)
    return try_row(state.inverse[first:stop], i - first, state.new_row, state.overlaps), exponent, drift


@inlined
def accept(
    tables: DeterminantTables,
    positions: Array,
    state: MoveState,
    i: int,
    new: Vector,
    ratio: Lanes,
    accepted: Lanes,
) -> None:
    """Make the last attempt's move, in the lanes where `accepted` is positive."""
    _, first, stop = spin_of(tables, i)
    update_inverse(state.inverse[first:stop], i - first, state.overlaps, ratio, accepted)
    point, chi, row = positions[i], state.chi[i], state.orbitals[i]
    for k in range(len(row)):
        set_where(accepted, state.new_row[k], row, k)
    for axis in range(3):
        set_where(accepted, new[axis], point, axis)
    for m in range(len(chi)):
        set_where(accepted, state.new_chi[m], chi, m)


@inlined
def finish(state: MoveState, i: int) -> None:
    add_scaled(state.chi_total, 1.0, state.chi[i])
