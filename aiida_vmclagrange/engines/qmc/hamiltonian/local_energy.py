"""This module evaluates the local energy of many walkers, and all its derivatives in one backward pass.

That is adjoint algorithmic differentiation, written out by hand:
Sorella and Capriotti, J. Chem. Phys. 133, 234111 (2010), doi:10.1063/1.3516208.
"""

import enum
from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.boundary.gradients import LOG, Gradients
from aiida_vmclagrange.engines.qmc.hamiltonian import ecp, quadrature
from aiida_vmclagrange.engines.qmc.hamiltonian.core_pairs import core_pairs
from aiida_vmclagrange.engines.qmc.simd.algebra import add_to, clear, copy, dot, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, as_lanes, as_numbers
from aiida_vmclagrange.engines.qmc.wavefunction import many_body, pair_polynomial
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import NO_JASTROW
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Tables, Wavefunction
from aiida_vmclagrange.model.record import Array


class Derivatives(enum.Flag):
    """`Derivatives` names the parts of `LocalValues` that are wanted beside the energy."""

    NONE, GEOMETRY, ORBITALS, JASTROW = 0, 1, 2, 4


class LocalValues(NamedTuple):
    """`LocalValues` holds the local energy E_L of some samples and its derivatives, in atomic units.

    All arrays are grouped, and the shapes here are those for one sample. An axis of length 2 is
    [LOG, ENERGY]: the derivative of ln Psi, then that of E_L. Each array names the `Derivatives` that it
    needs, without which it is empty or not filled in.

    Attributes:
        energy: The local energy.
        electron_gradients: The derivatives by the electrons' positions, (2, electron, 3). GEOMETRY.
        nuclear_gradients: The derivatives by the nuclear positions at fixed electrons, (2, atom, 3).
            GEOMETRY.
        coefficient_gradients: The derivatives by the orbitals' coefficients, (2, *b_shape). ORBITALS.
            Without GEOMETRY it holds only that of ln Psi.
        chi: The Jastrow functions, (electron, function). JASTROW.
        one_body_gradients: The derivatives of E_L by the one-body coefficients, (function,). GEOMETRY.
        strain_gradients: The derivatives by a strain that takes nuclei and electrons along, (2, 6). GEOMETRY.
    """

    energy: Array
    electron_gradients: Array
    nuclear_gradients: Array
    coefficient_gradients: Array
    chi: Array
    one_body_gradients: Array
    strain_gradients: Array


@kernel
def _evaluate(
    tables: Tables,
    potentials: ecp.Potentials,
    all_positions: Array,
    rotations: Array,
    memory: quadrature.EnergyWork,
    backward: bool,
    results: LocalValues,
) -> None:
    boundary, determinant, jastrow = tables
    all_work = as_lanes(memory)
    work, jastrow_terms, terms, _ = all_work
    out, pair, jastrow_gradient = as_lanes(results), jastrow.polynomial, jastrow_terms.gradient
    for group in range(len(all_positions)):
        positions, electrons = as_lanes(all_positions)[group], out.electron_gradients[group]
        gradients = Gradients(electrons, out.nuclear_gradients[group], out.strain_gradients[group])
        clear(electrons)
        clear(gradients.nuclei)
        clear(gradients.strain)
        clear(jastrow_terms.exponents)
        clear(jastrow_gradient)
        energy = boundary.coulomb_sum(potentials.local, positions, gradients)
        if pair.form != NO_JASTROW:
            laplacian = pair_polynomial.forward(boundary, pair, positions, jastrow_terms)
            laplacian += many_body.forward(boundary, jastrow, positions, work.scratch, jastrow_terms)
            for i in range(len(positions)):
                gradient = vector(jastrow_gradient, i)
                laplacian += dot(gradient, gradient)
                add_to(electrons[LOG], i, 1.0, gradient)
            energy -= 0.5 * laplacian
            if out.chi.size:
                copy(jastrow_terms.chi, out.chi[group])
        energy += determinant.kinetic_energy(boundary, positions, jastrow_gradient, work, terms)
        out.energy[group] = energy
        if backward:
            clear(jastrow_terms.bar_coefficients)
            clear(jastrow_terms.bar_exponents)
            clear(jastrow_terms.bar_pair_coefficients[0])
        grids, energies = rotations[group * WIDTH :], as_numbers(out.energy)[group]
        quadrature.add_nonlocal(tables, potentials, positions, grids, all_work, backward, energies, gradients)
        if backward:
            determinant.pull_back(boundary, positions, jastrow_gradient, work, terms, gradients)
            if pair.form != NO_JASTROW:
                many_body.backward(boundary, jastrow, positions, work, jastrow_terms, gradients)
                pair_polynomial.backward(boundary, pair, positions, jastrow_terms, gradients)
                many_body.add_up(jastrow_terms.bar_coefficients, out.one_body_gradients[group])
        clear(out.coefficient_gradients[group])
        determinant.add_coefficient_gradients(terms, out.coefficient_gradients[group])


class LocalEnergy:
    """A `LocalEnergy` evaluates the local energy of one wavefunction, and the `wanted` derivatives."""

    def __init__(self, wavefunction: Wavefunction, wanted: Derivatives = Derivatives.NONE) -> None:
        self._wavefunction, self._potentials = wavefunction, ecp.tabulate(wavefunction)
        self._backward = backward = Derivatives.GEOMETRY in wanted
        electrons, functions = wavefunction.electrons, wavefunction.jastrow_functions
        self._shapes = (
            (),
            (2, electrons, 3),
            (2, len(wavefunction.nuclei), 3),
            (1 + backward if Derivatives.ORBITALS in wanted else 0, *wavefunction.b_shape),
            (electrons, functions if Derivatives.JASTROW in wanted else 0),
            (functions if backward else 0,),
            (2, 6),
        )
        terms = wavefunction.jastrow_terms(), wavefunction.determinant.energy_terms()
        pairs = core_pairs(self._potentials, wavefunction)
        self._work = quadrature.EnergyWork(wavefunction.basis_work(), *terms, pairs)

    def __call__(self, positions: Array, rotations: Array) -> LocalValues:
        """Return the values at the grouped `positions` (electron, 3), in bohr.

        `rotations` (sample, 3, 3) turns the quadrature grid of the nonlocal ECP for each sample.
        """
        local = LocalValues(*(self._wavefunction.empty(len(positions), *shape) for shape in self._shapes))
        tables = self._wavefunction.tables
        _evaluate(tables, self._potentials, positions, rotations, self._work, self._backward, local)
        return local
