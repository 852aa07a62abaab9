"""The determinants' share of the local energy and of its derivatives."""

from aiida_vmclagrange.engines.vmc import gaussians
from aiida_vmclagrange.engines.vmc.algebra import (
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
from aiida_vmclagrange.engines.vmc.compiled import routine
from aiida_vmclagrange.engines.vmc.lanes import Lanes
from aiida_vmclagrange.engines.vmc.terms import DeterminantTerms
from aiida_vmclagrange.engines.vmc.wavefunction import DeterminantTables
from aiida_vmclagrange.model.record import Array


@routine
def forward(
    tables: DeterminantTables,
    positions: Array,
    work: gaussians.Scratch,
    jastrow_gradient: Array,
    terms: DeterminantTerms,
) -> Lanes:
    """The terms of the kinetic energy that hold a derivative of the determinants."""
    energy = 0.0
    for spin in range(2):
        first, stop = tables.bounds[spin], tables.bounds[spin + 1]
        for i in range(first, stop):
            aos, acted, pull = terms.aos[i], terms.acted[i], vector(jastrow_gradient, i)
            gaussians.derivatives(tables.basis, vector(positions, i), work, aos, terms.ao_gradients, acted)
            for m in range(len(aos)):
                acted[m] = -0.5 * acted[m] - dot(pull, vector(terms.ao_gradients, m))
            multiply(tables.to_orbitals[spin], aos, terms.orbitals[i])
        invert(terms.orbitals[first:stop], terms.elimination, terms.inverse[first:stop])
        for i in range(first, stop):
            multiply(tables.to_aos[spin], terms.inverse[i], terms.rows[i])
            energy += inner(terms.rows[i], terms.acted[i])
    return energy


@routine
def backward(
    tables: DeterminantTables,
    positions: Array,
    work: gaussians.Scratch,
    jastrow_gradient: Array,
    terms: DeterminantTerms,
    pulls: Array,
    by_electrons: Array,
    by_nuclei: Array,
) -> None:
    """Add to the gradients, once `acted` holds the nonlocal potential too."""
    inverse, bar_orbitals = terms.inverse, terms.bar_orbitals
    acted = terms.elimination[0, : inverse.shape[1]]
    clear(bar_orbitals)
    for spin in range(2):
        first, stop = tables.bounds[spin], tables.bounds[spin + 1]
        for j in range(first, stop):
            multiply(tables.to_orbitals[spin], terms.acted[j], acted)
            for i in range(first, stop):
                add_scaled(bar_orbitals[i], -inner(inverse[i], acted), inverse[j])
        for i in range(first, stop):
            multiply(tables.to_aos[spin], bar_orbitals[i], terms.spare)
            point, along = vector(positions, i), times(-1.0, vector(jastrow_gradient, i))
            gaussians.pull_back(tables.basis, point, work, terms.rows[i], along, terms.spare, pulls)
            for kind in range(2):
                for atom in range(pulls.shape[1]):
                    add_to(by_electrons[kind], i, 1.0, vector(pulls[kind], atom))
                    add_to(by_nuclei[kind], atom, -1.0, vector(pulls[kind], atom))


@routine
def add_by_coefficients(tables: DeterminantTables, by_ao: Array, by_orbital: Array, out: Array) -> None:
    """Add the sum over electrons of the outer products to `out`, which has the shape of B."""
    for spin in range(2):
        first, stop = tables.bounds[spin], tables.bounds[spin + 1]
        add_products(by_ao[first:stop], by_orbital[first:stop], stop - first, out, tables.columns[spin])
