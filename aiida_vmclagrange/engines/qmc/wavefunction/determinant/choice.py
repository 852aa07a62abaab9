"""This module is the one place where the antisymmetric part of a wavefunction is chosen."""

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.lanes import Precision
from aiida_vmclagrange.engines.qmc.wavefunction.determinant.protocol import Determinant
from aiida_vmclagrange.engines.qmc.wavefunction.determinant.slater import SlaterDeterminants
from aiida_vmclagrange.model.orbitals import Orbitals


def determinant_of(orbitals: Orbitals, boundary: Boundary, precision: Precision) -> Determinant:
    """Return the antisymmetric function of the `orbitals`, tabulated for kernels of this `precision`."""
    return SlaterDeterminants.of(orbitals, boundary, precision)
