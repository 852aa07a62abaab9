"""The one-, three- and four-body terms of the Jastrow exponent, and their derivatives.

The expansion in atom-centred functions is that of
Casula, Attaccalite and Sorella, J. Chem. Phys. 121, 7110 (2004), doi:10.1063/1.1794632.
"""

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import (
    add_scaled,
    add_to,
    clear,
    dot,
    inner,
    multiply,
    plus,
    times,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes
from aiida_vmclagrange.engines.qmc.wavefunction.terms import ENERGY, LOG, JastrowTerms
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTables
from aiida_vmclagrange.model.record import Array


@inlined
def add_up(rows: Array, total: Array) -> None:
    clear(total)
    for i in range(len(rows)):
        add_scaled(total, 1.0, rows[i])


@inlined
def couple_to_others(pair: Array, total: Array, own: Array, others: Array, out: Array) -> None:
    for m in range(len(total)):
        others[m] = total[m] - own[m]
    multiply(pair, others, out)


@routine
def forward(
    boundary: Boundary, tables: JastrowTables, positions: Array, work: Scratch, terms: JastrowTerms
) -> Lanes:
    """Add to the exponents and the gradient, and return the Laplacian."""
    chi, gradients, total = terms.chi, terms.chi_gradients, terms.spare[0]
    for i in range(len(positions)):
        boundary.basis_derivatives(
            tables.basis, vector(positions, i), work, chi[i], gradients[i], terms.chi_laplacians[i]
        )
    add_up(chi, total)
    laplacian = 0.0
    for i in range(len(positions)):
        fields, gradient = terms.fields[i], vector(terms.gradient, i)
        couple_to_others(tables.pair, total, chi[i], terms.spare[1], fields)
        for m in range(len(fields)):
            fields[m] += tables.one_body[m]
            gradient = plus(gradient, fields[m], vector(gradients[i], m))
        terms.gradient[i, 0], terms.gradient[i, 1], terms.gradient[i, 2] = gradient
        terms.exponents[i] += inner(fields, chi[i])
        laplacian += inner(fields, terms.chi_laplacians[i])
    return laplacian


@routine
def backward(
    boundary: Boundary,
    tables: JastrowTables,
    positions: Array,
    work: Scratch,
    terms: JastrowTerms,
    atom_gradients: Array,
    by_electrons: Array,
    by_nuclei: Array,
    by_strain: Array,
) -> None:
    """Add to the gradients, once that of ln Psi by the electrons is complete."""
    bar_fields, total, bar_chi = terms.bar_fields, terms.spare[0], terms.spare[2]
    for i in range(len(positions)):
        drift, bar_exponent = vector(by_electrons[LOG], i), terms.bar_exponents[i]
        for m in range(len(total)):
            kinetic = dot(drift, vector(terms.chi_gradients[i], m)) + 0.5 * terms.chi_laplacians[i, m]
            bar_fields[i, m] += bar_exponent * terms.chi[i, m] - kinetic
    add_up(bar_fields, total)
    for i in range(len(positions)):
        couple_to_others(tables.pair, total, bar_fields[i], terms.spare[1], bar_chi)
        add_scaled(bar_chi, terms.bar_exponents[i], terms.fields[i])
        along = times(-1.0, vector(by_electrons[LOG], i))
        boundary.basis_pull_back(
            tables.basis,
            vector(positions, i),
            work,
            terms.fields[i],
            along,
            bar_chi,
            atom_gradients,
            by_strain,
        )
        for atom in range(atom_gradients.shape[1]):
            add_to(by_nuclei[LOG], atom, -1.0, vector(atom_gradients[LOG], atom))
            add_to(by_nuclei[ENERGY], atom, -1.0, vector(atom_gradients[ENERGY], atom))
            add_to(by_electrons[ENERGY], i, 1.0, vector(atom_gradients[ENERGY], atom))
