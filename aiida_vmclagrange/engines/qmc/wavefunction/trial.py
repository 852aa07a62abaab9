"""This module turns orbitals and a Jastrow factor into the tables that the kernels read.

The trial wavefunction is `Psi = D exp(J)`, where D is a `Determinant`, and `jastrow_tables.py` defines J.
"""

import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.choice import boundary_of
from aiida_vmclagrange.engines.qmc.boundary.protocol import BasisWork, Boundary
from aiida_vmclagrange.engines.qmc.simd import lanes
from aiida_vmclagrange.engines.qmc.wavefunction.determinant.choice import determinant_of
from aiida_vmclagrange.engines.qmc.wavefunction.determinant.protocol import Determinant
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import JastrowLayout, JastrowTables, no_jastrow
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

# A coefficient or a coordinate of this size costs single precision two of its seven digits.
_LARGEST_COEFFICIENT, _FURTHEST_BOHR = 30.0, 100.0


def safe_precision(*determinants: Orbitals) -> lanes.Precision:
    """Return the precision that kernels need for all these orbitals.

    It is single, unless the functions of a nearly dependent basis cancel or an atom is far from the origin.
    """
    cancels = any(np.abs(np.hstack(own.occupied)).max() > _LARGEST_COEFFICIENT for own in determinants)
    is_far = any(np.abs(own.system.positions).max() > _FURTHEST_BOHR for own in determinants)
    return np.float64 if cancels or is_far else np.float32


class Tables(NamedTuple):
    """`Tables` holds all that a kernel knows of the wavefunction."""

    boundary: Boundary
    determinant: Determinant
    jastrow: JastrowTables


class JastrowTerms(NamedTuple):
    """`JastrowTerms` holds what the Jastrow factor of one group of walkers leaves for its derivatives.

    The terms of J in which chi of electron i appears are `chi[i] . chi_coefficients[i]`. A field `bar_x` is
    the adjoint of x: the derivative of the local energy by it.
    """

    chi: Array  # (electron, function)
    chi_gradients: Array  # (electron, function, 3)
    chi_laplacians: Array  # (electron, function)
    chi_coefficients: Array  # (electron, function): what multiplies this electron's chi in J
    bar_coefficients: Array
    exponents: Array  # (electron,): the sum of all terms of J in which this electron appears
    bar_exponents: Array
    gradient: Array  # (electron, 3): grad J
    spare: Array  # (4, function): room for four vectors
    pair_coefficients: Array  # (5, spin, electron, n): the pair polynomial's, their gradients and Laplacians
    bar_pair_coefficients: Array
    moments: Array  # (4, spin, electron, n): the pair polynomial's, and their gradients


class Wavefunction:
    """A `Wavefunction` is a determinant times an optional Jastrow factor, with the nuclei that they sit on.

    Args:
        orbitals: The system and its occupied orbitals.
        jastrow: The Jastrow factor, or None for the bare determinant.
        precision: The type of the numbers that the kernels compute with.
        determinant_locality: Whether a nonlocal ECP acts on the determinant alone. That is the determinant
            localisation approximation (DLA) of
            Zen, Brandenburg, Michaelides and Alfe, J. Chem. Phys. 151, 134105 (2019), doi:10.1063/1.5119729.

    Attributes:
        tables: What the kernels read.
        layout: How the Jastrow factor's parameters enter those, or None without a factor.
        nuclei: The positions of the nuclei (atom, 3), in bohr and in the kernels' precision.
        electrons: The number of electrons.
        b_shape: The shape of B, the derivative of the energy by the orbitals' coefficients.
    """

    def __init__(
        self,
        orbitals: Orbitals,
        jastrow: Jastrow | None = None,
        precision: lanes.Precision = np.float64,
        determinant_locality: bool = False,
    ) -> None:
        self.orbitals, self.system, self.jastrow = orbitals, orbitals.system, jastrow
        self.precision, self.determinant_locality = precision, determinant_locality
        self.boundary = boundary = boundary_of(orbitals, precision)
        self.determinant = determinant_of(orbitals, boundary, precision)
        self.layout = JastrowLayout(jastrow, orbitals, boundary, precision) if jastrow else None
        factor = self.layout.tables(jastrow) if jastrow and self.layout else no_jastrow(boundary, precision)
        self.tables = Tables(boundary, self.determinant, factor)
        self.nuclei = np.array(self.system.positions, precision, order="C")
        self.electrons, self.b_shape = sum(orbitals.electrons), self.determinant.b_shape()

    @property
    def jastrow_functions(self) -> int:
        """The number of functions chi."""
        return len(self.tables.jastrow.one_body)

    def pair_coefficients(self, copies: int, electrons: int) -> Array:
        """Return new memory (copy, spin, electron, n) for the pair polynomial's coefficients."""
        return self.empty(copies, 2, electrons, self.tables.jastrow.polynomial.constants.shape[1])

    def empty(self, *shape: int) -> Array:
        """Return a new array of this `shape` in the kernels' precision, with a last axis for the lanes."""
        return lanes.empty(self.precision, *shape)

    def basis_work(self) -> BasisWork:
        """Return new memory in which to evaluate the functions of the determinant or the Jastrow factor."""
        scratch = self.boundary.scratch_for(self.determinant.basis, self.tables.jastrow.basis)
        return BasisWork(scratch, self.empty(2, len(self.nuclei), 3), self.empty(6))

    def jastrow_terms(self) -> JastrowTerms:
        """Return new memory for the Jastrow factor's share of the local energy."""
        n, m = self.electrons, self.jastrow_functions
        shapes = (n, m), (n, m, 3), (n, m), (n, m), (n, m), (n,), (n,), (n, 3), (4, m)
        pairs = (self.pair_coefficients(copies, n) for copies in (5, 5, 4))
        return JastrowTerms(*(self.empty(*shape) for shape in shapes), *pairs)

    def strained(self, voigt: Array) -> Self:
        """Return the wavefunction with the same coefficients in a cell that has the strain `voigt` (6,)."""
        orbitals = replace(self.orbitals, system=self.system.strained(voigt))
        return type(self)(orbitals, self.jastrow, self.precision, self.determinant_locality)

    def with_jastrow(self, jastrow: Jastrow) -> Self:
        """Return the wavefunction with other free parameters of its Jastrow factor."""
        assert self.layout is not None
        other, tables = copy.copy(self), self.layout.tables(jastrow)
        other.jastrow, other.tables = jastrow, self.tables._replace(jastrow=tables)
        return other
