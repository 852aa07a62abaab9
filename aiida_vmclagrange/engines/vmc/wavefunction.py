"""The wavefunction and Hamiltonian as tables for the kernels."""

import copy
from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.engines.vmc import ecp, gaussians
from aiida_vmclagrange.model.jastrow import TWO_BODY_FORMS, Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

NO_TWO_BODY, PADE, EXPONENTIAL = -1, TWO_BODY_FORMS.index("pade"), TWO_BODY_FORMS.index("exponential")


class DeterminantTables(NamedTuple):
    """`coefficients` is (spin, orbital, AO); the spin with fewer electrons is padded with zeros."""

    basis: gaussians.Gaussians
    coefficients: Array
    bounds: Array  # the electrons of spin s are bounds[s] to bounds[s + 1]


class JastrowTables(NamedTuple):
    basis: gaussians.Gaussians
    one_body: Array
    pair: Array
    form: int
    two_body: float


def _jastrow_tables(jastrow: Jastrow | None, nuclei: Array) -> JastrowTables:
    if jastrow is None:
        return JastrowTables(gaussians.tabulate(nuclei, []), np.zeros(0), np.zeros((0, 0)), NO_TWO_BODY, 1.0)
    shells = [
        (atom, jastrow.shells[index][1], jastrow.exponents[[index]], np.ones(1))
        for atom, index in jastrow.placed_shells()
    ]
    form = TWO_BODY_FORMS.index(jastrow.two_body_form)
    arrays = (np.array(values, dtype=float, order="C") for values in (jastrow.one_body, jastrow.pair))
    return JastrowTables(
        gaussians.tabulate(nuclei, shells), next(arrays), next(arrays), form, jastrow.two_body
    )


class Wavefunction:
    """A determinant for each spin, times an optional Jastrow factor, with the nuclei that they sit on."""

    def __init__(self, orbitals: Orbitals, jastrow: Jastrow | None = None) -> None:
        system = orbitals.system
        self.restricted = orbitals.restricted
        self.nuclei, self.charges = np.ascontiguousarray(system.positions, dtype=float), system.charges
        self.potentials = ecp.tabulate(system.ecps)
        shells = [
            (atom, shell.momentum, np.array(shell.exponents), shell.radial_coefficients())
            for atom, shell in zip(system.shell_atoms, system.shells, strict=True)
        ]
        up, down = orbitals.electrons
        coefficients = np.zeros((2, max(up, down), system.ao_count))
        coefficients[0, :up], coefficients[1, :down] = orbitals.occupied[0].T, orbitals.occupied[-1].T
        bounds = np.array([0, up, up + down], dtype=np.int64)
        self.determinant = DeterminantTables(gaussians.tabulate(self.nuclei, shells), coefficients, bounds)
        self.spins = slice(0, up), slice(up, up + down)
        self.electron_coefficients = np.repeat(coefficients, [up, down], axis=0)
        self.pairs = np.triu_indices(up + down, 1)
        self.incidence = np.eye(up + down)[:, self.pairs[0]] - np.eye(up + down)[:, self.pairs[1]]
        self.jastrow, self.jastrow_tables = jastrow, _jastrow_tables(jastrow, self.nuclei)

        offsets = self.nuclei[:, None] - self.nuclei
        distances = np.linalg.norm(offsets, axis=2) + np.diag(np.full(len(offsets), np.inf))
        energies = np.outer(self.charges, self.charges) / distances
        self.repulsion = energies.sum() / 2
        self.repulsion_gradient = -((energies / distances**2)[..., None] * offsets).sum(axis=1)

    def with_jastrow(self, jastrow: Jastrow) -> Self:
        other = copy.copy(self)
        other.jastrow, other.jastrow_tables = jastrow, _jastrow_tables(jastrow, self.nuclei)
        return other

    def onto_electrons(self, pair_values: Array, signed: bool = True) -> Array:
        """Add each pair's value to its first electron, and to (if signed, from) its second."""
        return np.tensordot(self.incidence if signed else np.abs(self.incidence), pair_values, axes=1)
