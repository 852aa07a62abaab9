"""This module implements `Determinant` as the product of one real Slater determinant for each spin.

The Slater matrix A of a spin has a row for each electron and a column for each orbital. A move updates its
inverse by the formula of Sherman and Morrison, Ann. Math. Stat. 21, 124 (1950), doi:10.1214/aoms/1177729893.
With K the matrix of the Hamiltonian applied to the orbitals, the spin's local energy is `tr(A^-1 K)`.
"""

from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.engines.qmc.basis.gaussians import PlacedShell, first_functions
from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, LOG, Gradients
from aiida_vmclagrange.engines.qmc.boundary.protocol import (
    Basis,
    BasisWork,
    Boundary,
    combination_and_gradient,
)
from aiida_vmclagrange.engines.qmc.simd import algebra
from aiida_vmclagrange.engines.qmc.simd.algebra import add_scaled, add_to, inner, multiply, set_where, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Precision, Vector, empty, if_less
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

_RATIO, _ROW_NORM, _INVERSE_NORM = range(3)


class SlaterState(NamedTuple):
    """A `SlaterState` holds the matrices of one group of walkers, and the move that was tried last."""

    orbitals: Array  # (electron, orbital): A of both spins
    inverse: Array  # (electron, orbital): the transposed inverse of each A
    row_norms: Array  # (electron,): the squared norm of each row of A
    inverse_norms: Array  # (spin,): each spin's term of the node proximity
    ratio_coefficients: Array  # (AO,): those of the electron whose drift was taken last
    new_aos: Array  # (AO,): the AOs at the tried point
    new_row: Array  # (orbital,): the orbitals at the tried point
    overlaps: Array  # (electron,): the move would take this multiple of its own row off each row of `inverse`
    tried: Array  # the move's ratio, and the two norms that it would leave
    elimination: Array  # room for an inversion


class SlaterTerms(NamedTuple):
    """`SlaterTerms` holds what the local energy of one group of walkers leaves for its derivatives."""

    aos: Array  # (electron, AO)
    h_aos: Array  # (electron, AO): the terms of the Hamiltonian that act on this electron, applied to the AOs
    ratio_coefficients: Array  # (electron, AO): d ln D / d aos
    orbitals: Array  # (electron, orbital): A of both spins
    inverse: Array  # (electron, orbital): d ln D / d orbitals
    bar_orbitals: Array  # (electron, orbital): d E_L / d orbitals, at fixed K
    bar_aos: Array  # (AO,): d E_L / d aos of one electron, at fixed K
    ao_gradients: Array  # (AO, 3), at one electron
    elimination: Array  # room for an inversion


@inlined
def _spin_of(bounds: Array, i: int) -> tuple[int, int, int]:
    """Return the spin of electron i, and the range of the electrons that have it."""
    spin = int(i >= bounds[1])
    return spin, bounds[spin], bounds[spin + 1]


@inlined
def _try_aos(to_orbitals: Array, bounds: Array, i: int, state: SlaterState) -> Lanes:
    """Return the ratio if electron i had the AOs `new_aos`, and prepare the update of the inverse."""
    spin, first, stop = _spin_of(bounds, i)
    multiply(to_orbitals[spin], state.new_aos, state.new_row)
    ratio = state.tried[_RATIO] = inner(state.new_row, state.inverse[i])
    scale = 1 / ratio
    for j in range(first, stop):
        if j != i:
            state.overlaps[j] = scale * inner(state.new_row, state.inverse[j])
    return ratio


@routine
def _drift_at(
    boundary: Boundary, basis: Basis, point: Vector, work: BasisWork, coefficients: Array, aos: Array
) -> Vector:
    ratio, gradient = combination_and_gradient(boundary, basis, point, work, coefficients, aos)
    return algebra.times(1 / ratio, gradient)


@routine
def _add_outer_products(bounds: Array, columns: Array, left: Array, right: Array, out: Array) -> None:
    """Add `left.T @ right` of each spin's electrons to that spin's columns of `out`, which is like B."""
    for spin in range(2):
        first, stop = bounds[spin], bounds[spin + 1]
        algebra.add_products(left[first:stop], right[first:stop], stop - first, out, columns[spin])


class SlaterDeterminants(NamedTuple):
    """`SlaterDeterminants` holds the orbitals of both spins. The spin-up electrons come first.

    Its node proximity is the squared norm of the inverse matrices, once each electron's row of A is
    normalised. Without that normalisation it would grow for an electron that leaves the molecule.

    Attributes:
        basis: The atomic orbitals (AOs).
        coefficients: The orbitals (spin, orbital, AO). The spin with fewer electrons has rows of zeros.
        to_orbitals: The coefficients of each spin, in the panels that `multiply` reads.
        to_aos: Their transposes, in panels.
        bounds: The electrons of spin s are those from `bounds[s]` up to `bounds[s + 1]`.
        columns: The column of B at which each spin's orbitals start. Restricted spins share their columns.
    """

    basis: Basis
    coefficients: Array
    to_orbitals: Array
    to_aos: Array
    bounds: Array
    columns: Array

    @classmethod
    def of(cls, orbitals: Orbitals, boundary: Boundary, precision: Precision) -> Self:
        """Return the tables of the `orbitals`, for kernels of this `precision`."""
        system, (up, down) = orbitals.system, orbitals.electrons
        shells = [
            PlacedShell(atom, shell.momentum, np.array(shell.exponents), shell.radial_coefficients())
            for atom, shell in zip(system.shell_atoms, system.shells, strict=True)
        ]
        coefficients = np.zeros((2, max(up, down), system.ao_count))
        coefficients[0, :up], coefficients[1, :down] = orbitals.occupied[0].T, orbitals.occupied[-1].T
        sizes = np.maximum.reduceat(np.linalg.norm(coefficients, axis=1).max(axis=0), first_functions(shells))
        return cls(
            boundary.tabulate(shells, sizes),
            coefficients,
            np.array([algebra.in_panels(matrix, precision) for matrix in coefficients]),
            np.array([algebra.in_panels(matrix.T, precision) for matrix in coefficients]),
            np.array([0, up, up + down]),
            np.array([0, 0 if orbitals.restricted else up]),
        )

    def b_shape(self) -> tuple[int, int]:
        return self.coefficients.shape[2], int(max(self.columns + np.diff(self.bounds)))

    def move_state(self) -> SlaterState:
        n, (_, k, m) = self.bounds[2], self.coefficients.shape
        shapes = (n, k), (n, k), (n,), (2,), (m,), (m,), (k,), (n,), (3,), (k, 2 * k)
        return SlaterState(*(empty(self.to_aos.dtype, *shape) for shape in shapes))

    def energy_terms(self) -> SlaterTerms:
        n, (_, k, m) = self.bounds[2], self.coefficients.shape
        shapes = (n, m), (n, m), (n, m), (n, k), (n, k), (n, k), (m,), (m, 3), (k, 2 * k)
        return SlaterTerms(*(empty(self.to_aos.dtype, *shape) for shape in shapes))

    def typical_node_proximity(self) -> float:
        return float((np.diff(self.bounds) ** 2).sum())

    def draw_electrons(self, aos: Array, rng: np.random.Generator) -> list[int]:
        """Pick the points one by one, with the probabilities that the determinant gives them.

        That gives every fragment its share of each spin, which short moves could not repair. It is the
        sampler of a determinantal point process:
        Hough, Krishnapur, Peres and Virag, Probab. Surv. 3, 206 (2006), doi:10.1214/154957806000000078.
        """
        chosen: list[int] = []
        for count, coefficients in zip(np.diff(self.bounds), self.coefficients, strict=True):
            remainder = coefficients @ aos.T
            remainder[:, chosen] = 0
            for _ in range(count):
                odds = (remainder**2).sum(axis=0)
                chosen.append(rng.choice(len(odds), p=odds / odds.sum()))
                direction = remainder[:, chosen[-1]] / np.sqrt(odds[chosen[-1]])
                remainder -= np.outer(direction, direction @ remainder)
        return chosen

    def log_amplitudes(self, orbitals: Array) -> Array:
        spins = np.split(orbitals, [self.bounds[1]], axis=1)
        return np.add(*(np.linalg.slogdet(rows[..., : rows.shape[1]])[1] for rows in spins))

    def place_electrons(
        self, boundary: Boundary, positions: Array, work: BasisWork, state: SlaterState
    ) -> None:
        for i in range(len(positions)):
            boundary.basis_values(self.basis, vector(positions, i), work.scratch, state.new_aos)
            multiply(self.to_orbitals[_spin_of(self.bounds, i)[0]], state.new_aos, state.orbitals[i])

    def refresh(self, state: SlaterState) -> None:
        for spin in range(2):
            first, stop = self.bounds[spin], self.bounds[spin + 1]
            algebra.invert(state.orbitals[first:stop], state.elimination, state.inverse[first:stop])

    def try_move(
        self, boundary: Boundary, i: int, point: Vector, work: BasisWork, state: SlaterState
    ) -> Lanes:
        boundary.basis_values(self.basis, point, work.scratch, state.new_aos)
        return _try_aos(self.to_orbitals, self.bounds, i, state)

    def drift(self, boundary: Boundary, i: int, point: Vector, work: BasisWork, state: SlaterState) -> Vector:
        multiply(self.to_aos[_spin_of(self.bounds, i)[0]], state.inverse[i], state.ratio_coefficients)
        return _drift_at(boundary, self.basis, point, work, state.ratio_coefficients, state.new_aos)

    def try_move_with_drift(
        self, boundary: Boundary, i: int, point: Vector, work: BasisWork, state: SlaterState
    ) -> tuple[Lanes, Vector]:
        drift = _drift_at(boundary, self.basis, point, work, state.ratio_coefficients, state.new_aos)
        return _try_aos(self.to_orbitals, self.bounds, i, state), drift

    def real_ratio(self, state: SlaterState) -> Lanes:
        return state.tried[_RATIO]

    def accept_move(self, i: int, accepted: Lanes, state: SlaterState) -> None:
        spin, first, stop = _spin_of(self.bounds, i)
        own, row = state.inverse[i], state.orbitals[i]
        for j in range(first, stop):
            if j != i:
                add_scaled(state.inverse[j], if_less(0.0, accepted, -state.overlaps[j], 0.0), own)
        scale = if_less(0.0, accepted, 1 / state.tried[_RATIO], 1.0)
        for k in range(len(row)):
            own[k] *= scale
            set_where(accepted, state.new_row[k], row, k)
        set_where(accepted, state.tried[_ROW_NORM], state.row_norms, i)
        set_where(accepted, state.tried[_INVERSE_NORM], state.inverse_norms, spin)

    def node_proximity(self, state: SlaterState) -> Lanes:
        for spin in range(2):
            state.inverse_norms[spin] = 0.0
            for i in range(self.bounds[spin], self.bounds[spin + 1]):
                state.row_norms[i] = inner(state.orbitals[i], state.orbitals[i])
                state.inverse_norms[spin] += state.row_norms[i] * inner(state.inverse[i], state.inverse[i])
        return state.inverse_norms[0] + state.inverse_norms[1]

    def node_proximity_after(self, i: int, state: SlaterState) -> Lanes:
        (spin, first, stop), inverse = _spin_of(self.bounds, i), state.inverse
        row_norm, scale = inner(state.new_row, state.new_row), 1 / state.tried[_RATIO]
        inverse_norm = row_norm * scale * scale * inner(inverse[i], inverse[i])
        for j in range(first, stop):
            if j != i:
                overlap, length = state.overlaps[j], 0.0
                for k in range(inverse.shape[1]):
                    value = inverse[j, k] - overlap * inverse[i, k]
                    length += value * value
                inverse_norm += state.row_norms[j] * length
        state.tried[_ROW_NORM], state.tried[_INVERSE_NORM] = row_norm, inverse_norm
        return state.inverse_norms[1 - spin] + inverse_norm

    def kinetic_energy(
        self,
        boundary: Boundary,
        positions: Array,
        jastrow_gradient: Array,
        work: BasisWork,
        terms: SlaterTerms,
    ) -> Lanes:
        energy = 0.0
        for spin in range(2):
            first, stop = self.bounds[spin], self.bounds[spin + 1]
            for i in range(first, stop):
                point, aos, h_aos = vector(positions, i), terms.aos[i], terms.h_aos[i]
                boundary.basis_derivatives(self.basis, point, work.scratch, aos, terms.ao_gradients, h_aos)
                drift = vector(jastrow_gradient, i)
                for m in range(len(aos)):
                    h_aos[m] = -0.5 * h_aos[m] - algebra.dot(drift, vector(terms.ao_gradients, m))
                multiply(self.to_orbitals[spin], aos, terms.orbitals[i])
            algebra.invert(terms.orbitals[first:stop], terms.elimination, terms.inverse[first:stop])
            for i in range(first, stop):
                multiply(self.to_aos[spin], terms.inverse[i], terms.ratio_coefficients[i])
                energy += inner(terms.ratio_coefficients[i], terms.h_aos[i])
        return energy

    def pull_back(
        self,
        boundary: Boundary,
        positions: Array,
        jastrow_gradient: Array,
        work: BasisWork,
        terms: SlaterTerms,
        gradients: Gradients,
    ) -> None:
        inverse, bar_orbitals, shares = terms.inverse, terms.bar_orbitals, work.atom_gradients
        h_orbitals = terms.elimination[0, : inverse.shape[1]]
        algebra.clear(bar_orbitals)
        for spin in range(2):
            first, stop = self.bounds[spin], self.bounds[spin + 1]
            for j in range(first, stop):
                multiply(self.to_orbitals[spin], terms.h_aos[j], h_orbitals)
                for i in range(first, stop):
                    add_scaled(bar_orbitals[i], -inner(inverse[i], h_orbitals), inverse[j])
            for i in range(first, stop):
                multiply(self.to_aos[spin], bar_orbitals[i], terms.bar_aos)
                point, seeds = vector(positions, i), terms.ratio_coefficients[i]
                along = algebra.times(-1.0, vector(jastrow_gradient, i))
                boundary.basis_pull_back(
                    self.basis, point, work.scratch, seeds, along, terms.bar_aos, shares, gradients.strain
                )
                for kind in range(2):
                    for atom in range(shares.shape[1]):
                        add_to(gradients.electrons[kind], i, 1.0, vector(shares[kind], atom))
                        add_to(gradients.nuclei[kind], atom, -1.0, vector(shares[kind], atom))

    def add_coefficient_gradients(self, terms: SlaterTerms, out: Array) -> None:
        if len(out) > LOG:
            _add_outer_products(self.bounds, self.columns, terms.aos, terms.inverse, out[LOG])
        if len(out) > ENERGY:
            _add_outer_products(self.bounds, self.columns, terms.h_aos, terms.inverse, out[ENERGY])
            _add_outer_products(self.bounds, self.columns, terms.aos, terms.bar_orbitals, out[ENERGY])
