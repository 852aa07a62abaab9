"""This module turns a Jastrow factor of either form into the tables that the kernels read.

The kernels know one form, which includes both. With chi the vector of the factor's basis functions,

    J = sum_i one_body . chi(r_i) + sum_{i<j} chi(r_i) . pair . chi(r_j)
        + sum_{i up, j down} chi(r_i) . unlike . chi(r_j) + sum_{i<j} sum_n [C_sn(r_i) + C_sn(r_j)] y(r_ij)^n

The last sum is the *pair polynomial*. Its variable y falls with the distance of two electrons, and is zero
where that is beyond its range. Its coefficients C depend on the pair's relative spin s, and on where the
electron is among the nuclei. The functions chi are those of the factor's shells, then the core
Gaussians, and in a crystal the plane waves.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from aiida_vmclagrange.engines.qmc.basis.gaussians import PlacedShell
from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import Banded, in_bands
from aiida_vmclagrange.engines.qmc.simd.lanes import Precision
from aiida_vmclagrange.model import shared_terms
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.lattice import outer_voigt, simulation_cell, steps_within
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

NO_JASTROW, PADE, EXPONENTIAL = -1, 0, 1
_FORMS = {"pade": PADE, "exponential": EXPONENTIAL}
# A spin axis has this order.
LIKE, UNLIKE = 0, 1
# A coefficient of a function chi belongs to one of these three tables.
ONE_BODY, PAIR, UNLIKE_PAIR = range(3)


class PairPolynomial(NamedTuple):
    """A `PairPolynomial` holds the variable y and the coefficients C of the pair polynomial.

    The variable is `y = t(s) - limit`, where s is the boundary's `effective_distance`, and t is either
    `1 / (1 + F s)` or `exp(-F s)`.

    Attributes:
        form: `PADE` or `EXPONENTIAL`, or `NO_JASTROW` if the wavefunction has no Jastrow factor.
        f: The parameter F, an inverse range in 1/bohr.
        limit: The value at which t levels off.
        limit_slope: Its derivative by the logarithm of the range of `effective_distance`.
        reach: The range of the profiles, in bohr.
        ups: The number of electrons of up spin, which come first.
        constants: The part of C that is the same everywhere, as (spin, n). The first n is 1.
        centres: The positions (atom, 3) of the nuclei that have profiles, which are all or none.
        couplings: What each of an atom's three profiles adds to C, as (atom, spin, n, profile).
    """

    form: int
    f: float
    limit: float
    limit_slope: float
    reach: float
    ups: int
    constants: Array
    centres: Array
    couplings: Array


class JastrowTables(NamedTuple):
    """`JastrowTables` holds the Jastrow factor. Without one, it has no functions."""

    basis: Basis  # the functions chi
    one_body: Array  # (function,)
    pair: Banded
    unlike: Banded
    wave_strains: (
        Array  # (plane-wave function, 6): the derivative of its diagonal element of `pair` by a strain
    )
    polynomial: PairPolynomial


class Entries(NamedTuple):
    """`Entries` lists where shared coefficients enter the tables `ONE_BODY`, `PAIR` and `UNLIKE_PAIR`.

    Attributes:
        places: For each entry, its coefficient's index in `SharedTerms.vector()`, its table, its row and its
            column.
        weights: The factor with which the coefficient enters there.
    """

    places: Array
    weights: Array


def _limit_of_t(jastrow: Jastrow, distance: float) -> tuple[float, float]:
    """Return t at this limit of `effective_distance`, and its derivative by the limit's logarithm."""
    if math.isinf(scaled := jastrow.two_body * distance):
        return 0.0, 0.0
    if jastrow.two_body_form == "pade":
        return 1 / (1 + scaled), -scaled / (1 + scaled) ** 2
    return math.exp(-scaled), -scaled * math.exp(-scaled)


class JastrowLayout:
    """A `JastrowLayout` says how the parameters of one form of factor enter the tables, in one system.

    Attributes:
        degree: The degree of the pair polynomial.
        kinds: For each atom that has profiles, the index of its element.
        waves: The wave vectors (wave, 3), in 1/bohr.
        owners: For each function chi, the atom that it moves with.
        basis: The tables of the functions chi.
    """

    def __init__(
        self, jastrow: Jastrow, orbitals: Orbitals, boundary: Boundary, precision: Precision
    ) -> None:
        self._form, self._system, self._precision = jastrow, orbitals.system, precision
        self._ups, self._distance = orbitals.electrons[0], boundary.effective_distance_limit()
        shared, elements = jastrow.shared, shared_terms.elements_of(jastrow.shells)
        self.degree = max(shared_terms.PAIR_ORDERS) + 1 if shared else 1
        self.kinds = np.array([elements.index(symbol) for symbol in jastrow.symbols if shared], dtype=int)
        self.waves = self._waves() if shared and len(shared.plane_waves) else np.zeros((0, 3))
        shells = [
            PlacedShell(atom, jastrow.shells[index][1], jastrow.exponents[[index]], np.ones(1))
            for atom, index in jastrow.placed_shells()
        ]
        cores = shared_terms.core_exponents(jastrow.shells, jastrow.exponents)[self.kinds]
        shells += [
            PlacedShell(atom, 0, np.array([own]), np.ones(1)) for (atom, _), own in np.ndenumerate(cores)
        ]
        owners = [shell.atom for shell in shells for _ in range(2 * shell.momentum + 1)]
        self.owners = np.pad(owners, (0, 2 * len(self.waves)))
        self.basis = boundary.tabulate(shells, np.ones(len(shells)), self.waves)

    def _waves(self) -> Array:
        """Return one of each pair of opposite wave vectors within the cutoff. A molecule has none."""
        if self._system.cell is None:
            return np.zeros((0, 3))
        reciprocal = 2 * np.pi * np.linalg.inv(simulation_cell(self._system.cell)).T
        cutoff = 2 * np.pi * shared_terms.WAVE_CUTOFF / self._system.volume ** (1 / 3)
        steps = np.unique(steps_within(reciprocal, cutoff), axis=0)
        return steps[len(steps) // 2 + 1 :] @ reciprocal

    @cached_property
    def _wave_weights(self) -> tuple[Array, Array]:
        """Each coefficient's factor (k, wave) in each wave, and its derivative (k, wave, 6) by a strain."""
        if not len(self.waves):
            return np.zeros((0, 0)), np.zeros((0, 0, 6))
        length, squares = self._system.volume ** (1 / 3), (self.waves**2).sum(axis=1)
        shapes, slopes = shared_terms.wave_shapes(squares * (length / (2 * np.pi)) ** 2)
        dilation = np.array([1, 1, 1, 0, 0, 0]) / 3
        stretch = 2 * (dilation - outer_voigt(self.waves) / squares[:, None])
        return shapes / length, (slopes[..., None] * stretch - shapes[..., None] * dilation) / length

    @cached_property
    def _indices(self) -> shared_terms.SharedTerms:
        """The place of each coefficient in `SharedTerms.vector()`."""
        assert self._form.shared is not None
        return self._form.shared.with_vector(np.arange(len(self._form.shared.vector())))

    @cached_property
    def entries(self) -> Entries:
        """The entries of the electron-nucleus term, the on-site terms and the plane waves."""
        if self._form.shared is None:
            return Entries(np.zeros((0, 4), np.uint32), np.zeros(0))
        indices, shells, (atoms, own_shells) = self._indices, self._form.shells, self._form.per_function()
        functions = [np.flatnonzero(own_shells == shell) for shell in range(len(shells))]
        rows = [
            (index, ONE_BODY, function, function, 1.0)
            for index, shell in zip(indices.electron_nucleus, shared_terms.s_shells(shells), strict=True)
            for function in functions[shell]
        ]
        cores = indices.core[self.kinds].ravel()
        rows += [(index, ONE_BODY, m, m, 1.0) for m, index in enumerate(cores, len(atoms))]
        for table, coefficients in (PAIR, indices.on_site), (UNLIKE_PAIR, indices.on_site_unlike):
            for index, (first, second) in zip(coefficients, shared_terms.shell_pairs(shells), strict=True):
                for a, b in {(first, second), (second, first)}:
                    rows += [
                        (index, table, *own, 1.0) for own in zip(functions[a], functions[b], strict=True)
                    ]
        for index, weights in zip(indices.plane_waves, self._wave_weights[0], strict=False):
            rows += [
                (index, PAIR, m, m, weight)
                for m, weight in enumerate(weights.repeat(2), len(atoms) + len(cores))
            ]
        return Entries(np.array(rows)[:, :4].astype(np.uint32), np.array(rows)[:, 4])

    def _in_y(self, polynomial: Polynomial, limit: float) -> Array:
        """Return the coefficients (n,) in y of a polynomial in t, less its value at the `limit`."""
        coefficients = polynomial(Polynomial([limit, 1])).coef[1:]
        return np.pad(coefficients, (0, self.degree - len(coefficients)))

    @cached_property
    def polynomial_map(self) -> Array:
        """The derivative of C by each of `SharedTerms.vector()`, as (coefficient, source, spin, n).

        The first source is the constant, and the others are the profiles of each element in turn.
        """
        indices, (limit, _) = self._indices, _limit_of_t(self._form, self._distance)
        sources = indices.three_body.reshape(-1, *indices.three_body.shape[2:])
        result = np.zeros((len(indices.vector()), 1 + len(sources), 2, self.degree))
        shapes = {n: self._in_y(shared_terms.pair_shape(n), limit) for n in shared_terms.PAIR_ORDERS}
        for (spin, n), index in np.ndenumerate(indices.electron_electron):
            result[int(index), 0, spin] = shapes[shared_terms.PAIR_ORDERS[n]] / 2
        for (source, spin, n), index in np.ndenumerate(sources):
            result[int(index), 1 + source, spin] = shapes[shared_terms.THREE_BODY_ORDERS[n]]
        return result

    def _polynomial(self, jastrow: Jastrow) -> PairPolynomial:
        f, limits = float(jastrow.two_body), _limit_of_t(jastrow, self._distance)
        # Each electron of a pair carries half of the constants.
        if jastrow.shared is None:
            sources = np.full((1, 2, 1), -1 / (4 * f))
        else:
            sources = np.tensordot(jastrow.shared.vector(), self.polynomial_map, 1)
            sources[0] -= np.outer(shared_terms.CUSPS, self._in_y(Polynomial.basis(2), limits[0])) / (4 * f)
        couplings = sources[1:].reshape(-1, shared_terms.PROFILES, 2, self.degree)[self.kinds]
        arrays = sources[0], self._system.positions[: len(self.kinds)], np.moveaxis(couplings, 1, -1)
        numbers = _FORMS[jastrow.two_body_form], f, *limits, shared_terms.NUCLEAR_RANGE, self._ups
        return PairPolynomial(*numbers, *(np.array(own, self._precision, order="C") for own in arrays))

    def tables(self, jastrow: Jastrow) -> JastrowTables:
        """Return the tables of a factor that differs from the layout's own in its free parameters alone."""
        size, atomic = len(self.owners), len(jastrow.one_body)
        matrices, wave_strains = np.zeros((3, size, size)), np.zeros((0, 6))
        matrices[ONE_BODY, :atomic, :atomic] = np.diag(jastrow.one_body)
        matrices[PAIR, :atomic, :atomic] = jastrow.pair
        if jastrow.shared is not None:
            (index, *place), weights = self.entries.places.T, self.entries.weights
            np.add.at(matrices, tuple(place), weights * jastrow.shared.vector()[index])
            if len(self.waves):
                wave_strains = np.tensordot(jastrow.shared.plane_waves, self._wave_weights[1], 1)
        return JastrowTables(
            self.basis,
            np.diag(matrices[ONE_BODY]).astype(self._precision),
            in_bands(matrices[PAIR], self._precision),
            in_bands(matrices[UNLIKE_PAIR], self._precision),
            wave_strains.repeat(2, axis=0).astype(self._precision),
            self._polynomial(jastrow),
        )


def no_jastrow(boundary: Boundary, precision: Precision) -> JastrowTables:
    """Return the tables of a wavefunction that has no Jastrow factor."""
    basis, matrix = (
        boundary.tabulate([], np.zeros(0), np.zeros((0, 3))),
        in_bands(np.zeros((0, 0)), precision),
    )
    one_body, strains, *arrays = (
        np.zeros(own, precision) for own in (0, (0, 6), (2, 0), (0, 3), (0, 2, 0, 3))
    )
    polynomial = PairPolynomial(NO_JASTROW, 1.0, 0.0, 0.0, 1.0, 0, *arrays)
    return JastrowTables(basis, one_body, matrix, matrix, strains, polynomial)
