"""This module has the arrays in which all factors of the wavefunction work and add up their gradients."""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import inner, plus, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector
from aiida_vmclagrange.model.record import Array

# The first axis of a gradient says what is differentiated: ln Psi, or the local energy E_L.
LOG, ENERGY = 0, 1


class Gradients(NamedTuple):
    """`Gradients` holds the derivatives of ln Psi and of E_L for one group of walkers, in atomic units.

    Attributes:
        electrons: The derivatives by the electrons' positions, ([LOG, ENERGY], electron, 3).
        nuclei: The derivatives by the nuclei's positions at fixed electrons, ([LOG, ENERGY], atom, 3).
        strain: The derivatives by a strain that takes nuclei and electrons along, ([LOG, ENERGY], 6).
    """

    electrons: Array
    nuclei: Array
    strain: Array


class BasisWork(NamedTuple):
    """`BasisWork` is the memory in which a `Boundary` evaluates basis functions. Any call may overwrite it.

    Attributes:
        scratch: The boundary's own work arrays.
        atom_gradients: Room for the share of each atom's functions in two gradients, (2, atom, 3).
        strain_gradient: Room for a derivative by the strain that is not needed, (6,).
    """

    scratch: Scratch
    atom_gradients: Array
    strain_gradient: Array


@inlined
def combination_and_gradient(
    boundary: Boundary, basis: Basis, point: Vector, work: BasisWork, coefficients: Array, values: Array
) -> tuple[Lanes, Vector]:
    """Return `coefficients . functions` and its gradient at `point`, and put the functions into `values`."""
    shares = work.atom_gradients[0]
    boundary.basis_values_and_gradient(
        basis, point, work.scratch, coefficients, values, shares, work.strain_gradient
    )
    gradient = vector(shares, 0)
    for atom in range(1, len(shares)):
        gradient = plus(gradient, 1.0, vector(shares, atom))
    return inner(coefficients, values), gradient
