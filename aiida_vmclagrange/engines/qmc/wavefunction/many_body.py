"""This module evaluates the terms of the Jastrow exponent in the functions chi, and their derivatives.

The expansion in atom-centred functions is that of
Casula, Attaccalite and Sorella, J. Chem. Phys. 121, 7110 (2004), doi:10.1063/1.1794632.
"""

from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, LOG, Gradients
from aiida_vmclagrange.engines.qmc.boundary.protocol import BasisWork, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd import algebra
from aiida_vmclagrange.engines.qmc.simd.algebra import Banded, add_to, dot, plus, store, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import JastrowTables
from aiida_vmclagrange.engines.qmc.wavefunction.trial import JastrowTerms
from aiida_vmclagrange.model.record import Array


@inlined
def add_up(rows: Array, total: Array) -> None:
    """Put the sum of the `rows` into `total`."""
    algebra.clear(total)
    for i in range(len(rows)):
        algebra.add_scaled(total, 1.0, rows[i])


@inlined
def couple_to_others(pair: Banded, total: Array, own: Array, others: Array, out: Array) -> None:
    """Put `total - own` into `others`, which may be `total` itself, and `pair @ others` into `out`."""
    for m in range(len(total)):
        others[m] = total[m] - own[m]
    algebra.multiply_banded(pair, others, out)


@inlined
def couple_to_other_spin(tables: JastrowTables, rows: Array, i: int, total: Array, out: Array) -> None:
    """Put `unlike @ total` into `out`, where `total` gets the sum of the `rows` of the other spin than i's.

    It does so only for the first electron of each spin, since the result serves them all.
    """
    ups = tables.polynomial.ups
    if i in (0, ups):
        add_up(rows[ups:] if i < ups else rows[:ups], total)
        algebra.multiply_banded(tables.unlike, total, out)


@routine
def forward(
    boundary: Boundary, tables: JastrowTables, positions: Array, work: Scratch, terms: JastrowTerms
) -> Lanes:
    """Return the Laplacian of these terms at the `positions` (electron, 3), summed over the electrons.

    It adds to the `exponents` and the `gradient` of `terms`, and fills their functions and coefficients.
    """
    chi, gradients, total, unlike = terms.chi, terms.chi_gradients, terms.spare[0], terms.spare[3]
    for i in range(len(positions)):
        boundary.basis_derivatives(
            tables.basis, vector(positions, i), work, chi[i], gradients[i], terms.chi_laplacians[i]
        )
    add_up(chi, total)
    laplacian = 0.0
    for i in range(len(positions)):
        coefficients, gradient = terms.chi_coefficients[i], vector(terms.gradient, i)
        couple_to_other_spin(tables, chi, i, terms.spare[1], unlike)
        couple_to_others(tables.pair, total, chi[i], terms.spare[1], coefficients)
        for m in range(len(coefficients)):
            coefficients[m] += tables.one_body[m] + unlike[m]
            gradient = plus(gradient, coefficients[m], vector(gradients[i], m))
        store(terms.gradient, i, gradient)
        terms.exponents[i] += algebra.inner(coefficients, chi[i])
        laplacian += algebra.inner(coefficients, terms.chi_laplacians[i])
    return laplacian


@inlined
def _add_strain_of_waves(strains: Array, terms: JastrowTerms, out: Array) -> None:
    """Add to `out` ([LOG, ENERGY], 6) what comes from the change of the plane waves' coefficients."""
    chi = terms.chi
    for wave in range(len(strains)):
        m, total, log, energy = chi.shape[1] - len(strains) + wave, 0.0, 0.0, 0.0
        for i in range(len(chi)):
            total += chi[i, m]
        for i in range(len(chi)):
            log += 0.5 * chi[i, m] * (total - chi[i, m])
            energy += terms.bar_coefficients[i, m] * (total - chi[i, m])
        algebra.add_scaled(out[LOG], log, strains[wave])
        algebra.add_scaled(out[ENERGY], energy, strains[wave])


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
    _add_strain_of_waves(tables.wave_strains, terms, gradients.strain)
    add_up(bar_coefficients, total)
    for i in range(len(positions)):
        couple_to_other_spin(tables, bar_coefficients, i, terms.spare[1], terms.spare[3])
        couple_to_others(tables.pair, total, bar_coefficients[i], terms.spare[1], bar_chi)
        algebra.add_scaled(bar_chi, 1.0, terms.spare[3])
        point, coefficients, shares = vector(positions, i), terms.chi_coefficients[i], work.atom_gradients
        algebra.add_scaled(bar_chi, terms.bar_exponents[i], coefficients)
        along = times(-1.0, vector(gradients.electrons[LOG], i))
        boundary.basis_pull_back(
            tables.basis, point, work.scratch, coefficients, along, bar_chi, shares, gradients.strain
        )
        for atom in range(shares.shape[1]):
            add_to(gradients.nuclei[LOG], atom, -1.0, vector(shares[LOG], atom))
            add_to(gradients.nuclei[ENERGY], atom, -1.0, vector(shares[ENERGY], atom))
            add_to(gradients.electrons[ENERGY], i, 1.0, vector(shares[ENERGY], atom))
