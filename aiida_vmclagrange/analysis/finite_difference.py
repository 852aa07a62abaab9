"""This module computes the force correction from SCF runs at displaced geometries, to check the Z-vector.

It is the finite-difference method of Nakano et al., Phys. Rev. B 109, 205151 (2024),
doi:10.1103/PhysRevB.109.205151.
"""

import numpy as np

from aiida_vmclagrange.errors import OutputInconsistent
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

# This is the cosine of the largest angle between two occupied spaces that a small step can explain.
_LEAST_OVERLAP = 0.9


def corrections_along(
    orbitals: Orbitals, overlap: Array, gradients: Array, ahead: Orbitals, behind: Orbitals, span: float
) -> Array:
    """Return the correction `-sum(B dC/dx)` of each block along one coordinate x, by a central difference.

    The derivative goes through the projector P = C C^T, as `-tr(D dP/dx)` with
    `D = (B (SC)^T + (SC) B^T) / 4`. For displaced orbitals C' that gives `tr(D P') = sum(B * C' C'^T S C)`,
    whether they are restricted or not. So the result does not depend on the phases of the C', or on how they
    mix.

    Args:
        orbitals: The orbitals C at the geometry that was sampled.
        overlap: The overlap matrix S (AO, AO) at that geometry.
        gradients: B = dE/dC of each block (block, AO, orbital), in hartree.
        ahead: The SCF's orbitals at the larger value of x.
        behind: The SCF's orbitals at the smaller value of x.
        span: The difference between those two values of x.

    Returns:
        The corrections (block,), in hartree per unit of x.

    Raises:
        OutputInconsistent: If a displaced SCF has converged to another electronic state.
    """
    slopes = []
    for spin, occupied in enumerate(orbitals.occupied):
        projected = []
        for moved in (ahead.occupied[spin], behind.occupied[spin]):
            mixing = moved.T @ overlap @ occupied
            if mixing.size and np.linalg.svd(mixing, compute_uv=False).min() < _LEAST_OVERLAP:
                raise OutputInconsistent("a displaced SCF converged to another electronic state")
            projected.append(moved @ mixing)
        slopes.append((projected[0] - projected[1]) / span)
    return -np.tensordot(gradients, np.hstack(slopes), axes=2)
