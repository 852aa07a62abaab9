"""This module evaluates the one-, three- and four-body terms of the Jastrow exponent, and their derivatives.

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
    store,
    times,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import ENERGY, LOG, BasisWork, Gradients
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTables, JastrowTerms
from aiida_vmclagrange.model.record import Array


@inlined
def add_up(rows: Array, total: Array) -> None:
    """Put the sum of the `rows` into `total`."""
    clear(total)
    for i in range(len(rows)):
        add_scaled(total, 1.0, rows[i])


@inlined
def couple_to_others(pair: Array, total: Array, own: Array, others: Array, out: Array) -> None:
    """Put `total - own` into `others`, which may be `total` itself, and `pair @ others` into `out`."""
    for m in range(len(total)):
        others[m] = total[m] - own[m]
    multiply(pair, others, out)


@routine
def forward(
    boundary: Boundary, tables: JastrowTables, positions: Array, work: Scratch, terms: JastrowTerms
) -> Lanes:
    """Return the Laplacian of these terms at the `positions` (electron, 3), summed over the electrons.

    It adds to the `exponents` and the `gradient` of `terms`, and fills their functions and coefficients.
    """
    chi, gradients, total = terms.chi, terms.chi_gradients, terms.spare[0]
    for i in range(len(positions)):
        boundary.basis_derivatives(
            tables.basis, vector(positions, i), work, chi[i], gradients[i], terms.chi_laplacians[i]
        )
    add_up(chi, total)
    laplacian = 0.0
    for i in range(len(positions)):
        coefficients, gradient = terms.chi_coefficients[i], vector(terms.gradient, i)
        couple_to_others(tables.pair, total, chi[i], terms.spare[1], coefficients)
        for m in range(len(coefficients)):
            coefficients[m] += tables.one_body[m]
            gradient = plus(gradient, coefficients[m], vector(gradients[i], m))
        store(terms.gradient, i, gradient)
        terms.exponents[i] += inner(coefficients, chi[i])
        laplacian += inner(coefficients, terms.chi_laplacians[i])
    return laplacian


@routine
def backward(
    boundary: Boundary,
    tables: JastrowTables,
    positions: Array,
    work: BasisWork,
    terms: JastrowTerms,
    gradients: Gradients,
) -> None:
    """Add the derivatives of ln Psi and of the local energy through these terms to `gradients`.

    The gradient of ln Psi by the electrons must be complete, and the nonlocal ECP must have added its
    adjoints.
    """
    bar_coefficients, total, bar_chi = terms.bar_coefficients, terms.spare[0], terms.spare[2]
    for i in range(len(positions)):
        drift, bar_exponent = vector(gradients.electrons[LOG], i), terms.bar_exponents[i]
        for m in range(len(total)):
            kinetic = dot(drift, vector(terms.chi_gradients[i], m)) + 0.5 * terms.chi_laplacians[i, m]
            bar_coefficients[i, m] += bar_exponent * terms.chi[i, m] - kinetic
    add_up(bar_coefficients, total)
    for i in range(len(positions)):
        couple_to_others(tables.pair, total, bar_coefficients[i], terms.spare[1], bar_chi)
        point, coefficients, shares = vector(positions, i), terms.chi_coefficients[i], work.atom_gradients
        add_scaled(bar_chi, terms.bar_exponents[i], coefficients)
        along = times(-1.0, vector(gradients.electrons[LOG], i))
        boundary.basis_pull_back(
            tables.basis, point, work.scratch, coefficients, along, bar_chi, shares, gradients.strain
        )
        for atom in range(shares.shape[1]):
            add_to(gradients.nuclei[LOG], atom, -1.0, vector(shares[LOG], atom))
            add_to(gradients.nuclei[ENERGY], atom, -1.0, vector(shares[ENERGY], atom))
            add_to(gradients.electrons[ENERGY], i, 1.0, vector(shares[ENERGY], atom))
