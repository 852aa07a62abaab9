"""The local energy of many walkers, and its derivatives in one backward pass.

This is adjoint algorithmic differentiation, written out:
Sorella and Capriotti, J. Chem. Phys. 133, 234111 (2010), doi:10.1063/1.3516208.
"""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary, Scratch
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp, quadrature
from aiida_vmclagrange.engines.qmc.hamiltonian.core_pairs import CorePairs, core_pairs
from aiida_vmclagrange.engines.qmc.simd.algebra import add_to, clear, copy, dot, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, as_lanes, as_numbers
from aiida_vmclagrange.engines.qmc.wavefunction import determinant, many_body, two_body
from aiida_vmclagrange.engines.qmc.wavefunction.terms import (
    ENERGY,
    LOG,
    DeterminantTerms,
    JastrowTerms,
    determinant_terms,
    jastrow_terms,
)
from aiida_vmclagrange.engines.qmc.wavefunction.trial import (
    NO_JASTROW,
    DeterminantTables,
    JastrowTables,
    Wavefunction,
)
from aiida_vmclagrange.model.record import Array


class LocalValues(NamedTuple):
    """Grouped arrays. The axis after the group is `LOG` (of ln Psi) or `ENERGY` (of the local energy).

    What was not asked for is empty or not filled in.
    """

    energy: Array
    by_electrons: Array  # forces: (2, electron, 3)
    by_nuclei: Array  # forces: (2, atom, 3), at fixed electrons
    by_coefficients: Array  # orbitals: (1, *B), or with forces (2, *B)
    chi: Array  # parameters: (electron, Jastrow function)
    by_two_body: Array  # parameters: ln Psi by ln F
    by_one_body: Array  # forces: (Jastrow function,), of the local energy
    by_strain: Array  # forces: (2, 6), with nuclei and electrons taken along


class _Work(NamedTuple):
    gaussians: Scratch
    jastrow: JastrowTerms
    determinant: DeterminantTerms
    pairs: CorePairs
    atom_gradients: Array


@kernel
def _evaluate(
    boundary: Boundary,
    potentials: ecp.Potentials,
    tables: DeterminantTables,
    jastrow: JastrowTables,
    all_positions: Array,
    rotations: Array,
    memory: _Work,
    forces: bool,
    results: LocalValues,
) -> None:
    work, exponent, slater, pairs, atom_gradients = as_lanes(memory)
    out, pair = as_lanes(results), jastrow.two_body
    for group in range(len(all_positions)):
        positions, by_electrons = as_lanes(all_positions)[group], out.by_electrons[group]
        by_nuclei, by_strain = out.by_nuclei[group], out.by_strain[group]
        clear(by_electrons)
        clear(by_nuclei)
        clear(by_strain)
        clear(exponent.exponents)
        clear(exponent.gradient)
        energy = boundary.coulomb_sum(
            potentials.local, positions, by_electrons[ENERGY], by_nuclei[ENERGY], by_strain[ENERGY]
        )
        if pair.form != NO_JASTROW:
            laplacian, by_two_body = two_body.forward(boundary, pair, positions, exponent)
            laplacian += many_body.forward(boundary, jastrow, positions, work, exponent)
            for i in range(len(positions)):
                gradient = vector(exponent.gradient, i)
                laplacian += dot(gradient, gradient)
                add_to(by_electrons[LOG], i, 1.0, gradient)
            energy -= 0.5 * laplacian
            if out.chi.size:
                out.by_two_body[group] = by_two_body
                copy(exponent.chi, out.chi[group])
        out.energy[group] = energy + determinant.forward(
            boundary, tables, positions, work, exponent.gradient, slater
        )
        if forces:
            clear(exponent.bar_fields)
            clear(exponent.bar_exponents)
        quadrature.add_nonlocal(
            boundary,
            potentials,
            tables,
            jastrow,
            positions,
            rotations[group * WIDTH :],
            work,
            pairs,
            slater,
            exponent,
            forces,
            as_numbers(out.energy)[group],
            by_electrons[ENERGY],
            by_nuclei[ENERGY],
            by_strain[ENERGY],
        )
        if forces:
            determinant.backward(
                boundary,
                tables,
                positions,
                work,
                exponent.gradient,
                slater,
                atom_gradients,
                by_electrons,
                by_nuclei,
                by_strain,
            )
            if pair.form != NO_JASTROW:
                many_body.backward(
                    boundary,
                    jastrow,
                    positions,
                    work,
                    exponent,
                    atom_gradients,
                    by_electrons,
                    by_nuclei,
                    by_strain,
                )
                two_body.backward(boundary, pair, positions, exponent, by_electrons, by_strain)
                many_body.add_up(exponent.bar_fields, out.by_one_body[group])
        by_coefficients = out.by_coefficients[group]
        clear(by_coefficients)
        if len(by_coefficients) > LOG:
            determinant.add_by_coefficients(tables, slater.aos, slater.inverse, by_coefficients[LOG])
        if len(by_coefficients) > ENERGY:
            determinant.add_by_coefficients(tables, slater.h_aos, slater.inverse, by_coefficients[ENERGY])
            determinant.add_by_coefficients(tables, slater.aos, slater.bar_orbitals, by_coefficients[ENERGY])


class LocalEnergy:
    """Measures one wavefunction: the energy, and the derivatives that are named.

    `forces` are those by electrons, nuclei and strain, `orbitals` by the AO coefficients, and
    `parameters` what those by the Jastrow factor's parameters are made of.
    """

    def __init__(
        self,
        wavefunction: Wavefunction,
        forces: bool = False,
        orbitals: bool = False,
        parameters: bool = False,
    ) -> None:
        potentials = ecp.tabulate(wavefunction)
        self._tables = (
            wavefunction.boundary,
            potentials,
            wavefunction.determinant,
            wavefunction.jastrow_tables,
        )
        self._forces, self._empty = forces, wavefunction.empty
        electrons, atoms = wavefunction.electrons, len(wavefunction.nuclei)
        functions = len(wavefunction.jastrow_tables.one_body)
        self._shapes = (
            (),
            (2, electrons, 3),
            (2, atoms, 3),
            (orbitals * (1 + forces), *wavefunction.b_shape),
            (electrons, functions * parameters),
            (),
            (functions * forces,),
            (2, 6),
        )
        self._work = _Work(
            wavefunction.scratch(),
            jastrow_terms(wavefunction),
            determinant_terms(wavefunction),
            core_pairs(potentials, wavefunction),
            wavefunction.empty(2, atoms, 3),
        )

    def __call__(self, positions: Array, rotations: Array) -> LocalValues:
        """At the grouped `positions` (electron, 3). `rotations` (walker, 3, 3) are those of the ECP grid."""
        local = LocalValues(*(self._empty(len(positions), *shape) for shape in self._shapes))
        _evaluate(*self._tables, positions, rotations, self._work, self._forces, local)
        return local
