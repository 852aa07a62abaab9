"""The Slater determinants' share of the local energy and of its derivatives."""

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import (
    add_products,
    add_scaled,
    add_to,
    clear,
    dot,
    inner,
    invert,
    multiply,
    times,
    vector,
)
from aiida_vmclagrange.engines.qmc.simd.compiled import routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes
from aiida_vmclagrange.engines.qmc.wavefunction.terms import DeterminantTerms
from aiida_vmclagrange.engines.qmc.wavefunction.trial import DeterminantTables
from aiida_vmclagrange.model.record import Array


@routine
def forward(
    boundary: Boundary,
    tables: DeterminantTables,
    positions: Array,
    work: Scratch,
    jastrow_gradient: Array,
    terms: DeterminantTerms,
) -> Lanes:
    """The terms of the kinetic energy that hold a derivative of the determinants."""
    energy = 0.0
    for spin in range(2):
        first, stop = tables.bounds[spin], tables.bounds[spin + 1]
        for i in range(first, stop):
            aos, h_aos, drift = terms.aos[i], terms.h_aos[i], vector(jastrow_gradient, i)
            boundary.basis_derivatives(
                tables.basis, vector(positions, i), work, aos, terms.ao_gradients, h_aos
            )
            for m in range(len(aos)):
                h_aos[m] = -0.5 * h_aos[m] - dot(drift, vector(terms.ao_gradients, m))
            multiply(tables.to_orbitals[spin], aos, terms.orbitals[i])
        invert(terms.orbitals[first:stop], terms.elimination, terms.inverse[first:stop])
        for i in range(first, stop):
            multiply(tables.to_aos[spin], terms.inverse[i], terms.rows[i])
            energy += inner(terms.rows[i], terms.h_aos[i])
    return energy


@routine
def backward(
    boundary: Boundary,
    tables: DeterminantTables,
    positions: Array,
    work: Scratch,
    jastrow_gradient: Array,
    terms: DeterminantTerms,
    atom_gradients: Array,
    by_electrons: Array,
    by_nuclei: Array,
    by_strain: Array,
) -> None:
    """Add to the gradients, once `h_aos` holds the nonlocal potential too."""
    inverse, bar_orbitals = terms.inverse, terms.bar_orbitals
    h_orbitals = terms.elimination[0, : inverse.shape[1]]
    clear(bar_orbitals)
    for spin in range(2):
        first, stop = tables.bounds[spin], tables.bounds[spin + 1]
        for j in range(first, stop):
            multiply(tables.to_orbitals[spin], terms.h_aos[j], h_orbitals)
            for i in range(first, stop):
                add_scaled(bar_orbitals[i], -inner(inverse[i], h_orbitals), inverse[j])
        for i in range(first, stop):
            multiply(tables.to_aos[spin], bar_orbitals[i], terms.spare)
            point, along = vector(positions, i), times(-1.0, vector(jastrow_gradient, i))
            boundary.basis_pull_back(
                tables.basis, point, work, terms.rows[i], along, terms.spare, atom_gradients, by_strain
            )
            for kind in range(2):
                for atom in range(atom_gradients.shape[1]):
                    add_to(by_electrons[kind], i, 1.0, vector(atom_gradients[kind], atom))
                    add_to(by_nuclei[kind], atom, -1.0, vector(atom_gradients[kind], atom))


@routine
def add_by_coefficients(tables: DeterminantTables, by_ao: Array, by_orbital: Array, out: Array) -> None:
    """Add the sum over electrons of the outer products to `out`, which has the shape of B."""
    for spin in range(2):
        first, stop = tables.bounds[spin], tables.bounds[spin + 1]
        add_products(by_ao[first:stop], by_orbital[first:stop], stop - first, out, tables.columns[spin])
