"""This module is a second `Determinant`, which shares no algorithm and no table with the sampler's own.

All electrons are in one matrix of spin orbitals. Nothing is inverted or updated: every ratio and derivative
is a quotient of determinants, each expanded afresh in minors.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.simd.algebra import (
    add_to,
    clear,
    copy,
    dot,
    inner,
    set_where,
    times,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import routine
from aiida_vmclagrange.engines.qmc.simd.lanes import empty
from aiida_vmclagrange.engines.qmc.wavefunction.determinant.slater import SlaterDeterminants
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import ENERGY, LOG, combination_and_gradient


class Memory(NamedTuple):
    """`Memory` serves both the moves and the local energy. Its first four fields are (electron, orbital)."""

    orbitals: np.ndarray
    changed: np.ndarray  # `orbitals` with one row replaced
    log_slopes: np.ndarray
    energy_slopes: np.ndarray
    values: np.ndarray  # (electron, AO), like the next two
    h_aos: np.ndarray
    ratio_coefficients: np.ndarray
    spare: np.ndarray  # (AO,)
    slopes: np.ndarray  # (AO, 3)
    minors: np.ndarray  # one for each set of columns


@routine
def _cofactor(matrix, i, k, minors):
    """Return the derivative of the determinant by the element (i, k), or the determinant if i is -1."""
    minors[0] = 1.0
    for columns in range(1, len(minors)):
        row, total, sign = -1, 0.0, 1.0
        for column in range(len(matrix)):
            row += columns >> column & 1
        for column in range(len(matrix) - 1, -1, -1):
            if columns >> column & 1:
                element = matrix[row, column] if row != i else 1.0 * (column == k)
                total, sign = total + sign * element * minors[columns - (1 << column)], -sign
        minors[columns] = total
    return minors[len(minors) - 1]


@routine
def _ratio(memory):
    return _cofactor(memory.changed, -1, 0, memory.minors) / _cofactor(memory.orbitals, -1, 0, memory.minors)


@routine
def _fill_row(spin_orbitals, aos, row):
    for k in range(len(row)):
        row[k] = inner(spin_orbitals[k], aos)


@routine
def _change_row(spin_orbitals, i, aos, memory):
    copy(memory.orbitals, memory.changed)
    _fill_row(spin_orbitals[i], aos, memory.changed[i])


@routine
def _combine(spin_orbitals, factors, out):
    for m in range(len(out)):
        out[m] = inner(factors, spin_orbitals[:, m])


@routine
def _fill_log_slopes(matrix, memory):
    whole = _cofactor(matrix, -1, 0, memory.minors)
    for i in range(len(matrix)):
        for k in range(len(matrix)):
            memory.log_slopes[i, k] = _cofactor(matrix, i, k, memory.minors) / whole


@routine
def _proximity(matrix, memory):
    _fill_log_slopes(matrix, memory)
    total = 0.0
    for i in range(len(matrix)):
        total += inner(matrix[i], matrix[i]) * inner(memory.log_slopes[i], memory.log_slopes[i])
    return total


class Cofactors(NamedTuple):
    """`Cofactors` is the Slater determinant again, but it adds a `constant` to the kinetic energy."""

    basis: object
    spin_orbitals: np.ndarray  # (electron, orbital, AO), with zeros for the orbitals of the other spin
    constant: float

    @classmethod
    def of(cls, orbitals, boundary, constant):
        spins = np.repeat([0, 1], orbitals.electrons)
        spin_orbitals = np.equal.outer(spins, spins)[..., None] * np.hstack(orbitals.occupied).T
        basis = SlaterDeterminants.of(orbitals, boundary, np.float64).basis
        return cls(basis, np.ascontiguousarray(spin_orbitals), constant)

    def b_shape(self):
        return self.spin_orbitals[0].T.shape

    def move_state(self):
        m, n = self.b_shape()
        return Memory(
            *(empty(float, *shape) for shape in (*[(n, n)] * 4, *[(n, m)] * 3, (m,), (m, 3), (2**n,)))
        )

    energy_terms = move_state

    def typical_node_proximity(self):
        return float(self.spin_orbitals.any(axis=2).sum())

    def draw_electrons(self, aos, rng):
        """Start where the sampler's own determinant does, since the two walks are compared."""
        bounds = [0, self.spin_orbitals[0].any(axis=1).sum(), len(self.spin_orbitals)]
        tables = SimpleNamespace(bounds=bounds, coefficients=self.spin_orbitals[[0, -1]])
        return SlaterDeterminants.draw_electrons(tables, aos, rng)

    def log_amplitudes(self, orbitals):
        return np.linalg.slogdet(orbitals)[1]

    def place_electrons(self, boundary, positions, work, state):
        for i in range(len(positions)):
            boundary.basis_values(self.basis, vector(positions, i), work.scratch, state.spare)
            _fill_row(self.spin_orbitals[i], state.spare, state.orbitals[i])

    def refresh(self, state):
        pass

    def try_move(self, boundary, i, point, work, state):
        boundary.basis_values(self.basis, point, work.scratch, state.spare)
        _change_row(self.spin_orbitals, i, state.spare, state)
        return _ratio(state)

    def drift(self, boundary, i, point, work, state):
        _fill_log_slopes(state.orbitals, state)
        coefficients = state.ratio_coefficients[i]
        _combine(self.spin_orbitals[i], state.log_slopes[i], coefficients)
        ratio, gradient = combination_and_gradient(
            boundary, self.basis, point, work, coefficients, state.spare
        )
        return times(1 / ratio, gradient)

    def try_move_with_drift(self, boundary, i, point, work, state):
        drift = self.drift(boundary, i, point, work, state)
        _change_row(self.spin_orbitals, i, state.spare, state)
        return _ratio(state), drift

    def real_ratio(self, state):
        return _ratio(state)

    def accept_move(self, i, accepted, state):
        for k in range(len(state.orbitals)):
            set_where(accepted, state.changed[i, k], state.orbitals[i], k)

    def node_proximity(self, state):
        return _proximity(state.orbitals, state)

    def node_proximity_after(self, i, state):
        return _proximity(state.changed, state)

    def kinetic_energy(self, boundary, positions, jastrow_gradient, work, terms):
        for i in range(len(positions)):
            point, h_aos = vector(positions, i), terms.h_aos[i]
            boundary.basis_derivatives(self.basis, point, work.scratch, terms.values[i], terms.slopes, h_aos)
            for m in range(len(h_aos)):
                h_aos[m] = -0.5 * h_aos[m] - dot(vector(jastrow_gradient, i), vector(terms.slopes, m))
            _fill_row(self.spin_orbitals[i], terms.values[i], terms.orbitals[i])
        _fill_log_slopes(terms.orbitals, terms)
        energy = self.constant
        for i in range(len(positions)):
            _combine(self.spin_orbitals[i], terms.log_slopes[i], terms.ratio_coefficients[i])
            _change_row(self.spin_orbitals, i, terms.h_aos[i], terms)
            energy += _ratio(terms)
        return energy

    def pull_back(self, boundary, positions, jastrow_gradient, work, terms, gradients):
        count, whole = len(positions), _cofactor(terms.orbitals, -1, 0, terms.minors)
        clear(terms.energy_slopes)
        for j in range(count):
            _change_row(self.spin_orbitals, j, terms.h_aos[j], terms)
            energy = _ratio(terms)
            for i in range(count):
                for k in range(count):
                    numerator = (i != j) * 1.0 * _cofactor(terms.changed, i, k, terms.minors)
                    terms.energy_slopes[i, k] += numerator / whole - energy * terms.log_slopes[i, k]
        for i in range(count):
            _combine(self.spin_orbitals[i], terms.energy_slopes[i], terms.spare)
            point, along = vector(positions, i), times(-1.0, vector(jastrow_gradient, i))
            seeds, shares = terms.ratio_coefficients[i], work.atom_gradients
            boundary.basis_pull_back(
                self.basis, point, work.scratch, seeds, along, terms.spare, shares, gradients.strain
            )
            for kind in range(2):
                for atom in range(shares.shape[1]):
                    add_to(gradients.electrons[kind], i, 1.0, vector(shares[kind], atom))
                    add_to(gradients.nuclei[kind], atom, -1.0, vector(shares[kind], atom))

    def add_coefficient_gradients(self, terms, out):
        for m in range(out.shape[1] if len(out) else 0):
            for k in range(out.shape[2]):
                values, log_slopes = terms.values[:, m], terms.log_slopes[:, k]
                out[LOG, m, k] += inner(values, log_slopes)
                if len(out) > ENERGY:
                    out[ENERGY, m, k] += inner(terms.h_aos[:, m], log_slopes)
                    out[ENERGY, m, k] += inner(values, terms.energy_slopes[:, k])
