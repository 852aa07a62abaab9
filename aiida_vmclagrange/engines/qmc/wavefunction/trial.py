"""The Slater-Jastrow trial wavefunction, as tables for the kernels."""

import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.engines.qmc.basis.gaussians import PlacedShell, first_functions
from aiida_vmclagrange.engines.qmc.boundary.choice import boundary_of
from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd import lanes
from aiida_vmclagrange.engines.qmc.simd.algebra import in_panels
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

NO_JASTROW, PADE, EXPONENTIAL = -1, 0, 1
_FORMS = {"pade": PADE, "exponential": EXPONENTIAL}
# Either costs single precision two of its seven digits.
_LARGEST_COEFFICIENT, _FURTHEST_BOHR = 30.0, 100.0


def safe_precision(*determinants: Orbitals) -> lanes.Precision:
    """Single, unless the functions of a nearly dependent basis cancel, or an atom is far from the origin."""
    cancels = any(np.abs(np.hstack(own.occupied)).max() > _LARGEST_COEFFICIENT for own in determinants)
    is_far = any(np.abs(own.system.positions).max() > _FURTHEST_BOHR for own in determinants)
    return np.float64 if cancels or is_far else np.float32


class DeterminantTables(NamedTuple):
    """The matrices are in panels, one set for each spin; the spin with fewer electrons has rows of zeros."""

    basis: Basis
    to_orbitals: Array
    to_aos: Array
    bounds: Array  # the electrons of spin s are bounds[s] to bounds[s + 1]
    columns: Array  # where each spin's orbitals start in B


class PairFunction(NamedTuple):
    """The two-body term."""

    form: int
    f: float
    plateau: float  # what it levels off at, which is taken off so that far images add nothing


class JastrowTables(NamedTuple):
    basis: Basis
    one_body: Array
    pair: Array  # in panels
    two_body: PairFunction


def _jastrow_tables(jastrow: Jastrow | None, boundary: Boundary, precision: lanes.Precision) -> JastrowTables:
    if jastrow is None:
        basis, pair = (
            boundary.tabulate([], np.zeros(0), is_jastrow=True),
            in_panels(np.zeros((0, 0)), precision),
        )
        return JastrowTables(basis, np.zeros(0, precision), pair, PairFunction(NO_JASTROW, 1.0, 0.0))
    shells = [
        PlacedShell(atom, jastrow.shells[index][1], jastrow.exponents[[index]], np.ones(1))
        for atom, index in jastrow.placed_shells()
    ]
    return JastrowTables(
        boundary.tabulate(shells, np.ones(len(shells)), is_jastrow=True),
        np.array(jastrow.one_body, precision),
        in_panels(jastrow.pair, precision),
        PairFunction(
            _FORMS[jastrow.two_body_form], float(jastrow.two_body), jastrow.pair_term(boundary.last_level())
        ),
    )


class Wavefunction:
    """A determinant for each spin, times an optional Jastrow factor, with the nuclei that they sit on.

    With `determinant_locality` a nonlocal ECP acts on the determinants alone, which is the DLA of
    Zen, Brandenburg, Michaelides and Alfe, J. Chem. Phys. 151, 134105 (2019), doi:10.1063/1.5119729.
    """

    def __init__(
        self,
        orbitals: Orbitals,
        jastrow: Jastrow | None = None,
        precision: lanes.Precision = np.float64,
        determinant_locality: bool = False,
    ) -> None:
        self.orbitals, self.system = orbitals, (system := orbitals.system)
        self.precision, self.determinant_locality = precision, determinant_locality
        self.boundary = boundary_of(orbitals, precision)
        self.nuclei = np.array(system.positions, precision, order="C")
        shells = [
            PlacedShell(atom, shell.momentum, np.array(shell.exponents), shell.radial_coefficients())
            for atom, shell in zip(system.shell_atoms, system.shells, strict=True)
        ]
        up, down = orbitals.electrons
        self.electrons, self.spins = up + down, (slice(0, up), slice(up, up + down))
        self.b_shape = np.hstack(orbitals.occupied).shape
        self.coefficients = np.zeros((2, max(up, down), system.ao_count))
        self.coefficients[0, :up], self.coefficients[1, :down] = (
            orbitals.occupied[0].T,
            orbitals.occupied[-1].T,
        )
        sizes = np.maximum.reduceat(
            np.linalg.norm(self.coefficients, axis=1).max(axis=0), first_functions(shells)
        )
        self.determinant = DeterminantTables(
            self.boundary.tabulate(shells, sizes, is_jastrow=False),
            np.array([in_panels(matrix, precision) for matrix in self.coefficients]),
            np.array([in_panels(matrix.T, precision) for matrix in self.coefficients]),
            np.array([0, up, up + down]),
            np.array([0, 0 if orbitals.restricted else up]),
        )
        self.jastrow, self.jastrow_tables = jastrow, _jastrow_tables(jastrow, self.boundary, precision)

    def empty(self, *shape: int) -> Array:
        """A grouped array for this wavefunction's kernels."""
        return lanes.empty(self.precision, *shape)

    def scratch(self) -> Scratch:
        return self.boundary.scratch_for(self.determinant.basis, self.jastrow_tables.basis)

    def strained(self, voigt: Array) -> Self:
        """With the same coefficients."""
        orbitals = replace(self.orbitals, system=self.system.strained(voigt))
        return type(self)(orbitals, self.jastrow, self.precision, self.determinant_locality)

    def with_jastrow(self, jastrow: Jastrow) -> Self:
        other = copy.copy(self)
        other.jastrow, other.jastrow_tables = jastrow, _jastrow_tables(jastrow, self.boundary, self.precision)
        return other
