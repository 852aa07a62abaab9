"""This module evaluates the atomic orbitals (AOs) at given points, for Python to call."""

from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes, by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array


@kernel
def _evaluate(boundary: Boundary, basis: Basis, points: Array, memory: Scratch, out: Array) -> None:
    for group in range(len(points)):
        boundary.basis_values(basis, vector(as_lanes(points), group), as_lanes(memory), as_lanes(out)[group])


def atomic_orbitals(wavefunction: Wavefunction, points: Array) -> Array:
    """Return the AOs (point, AO) at the `points` (point, 3) in bohr, which must fill whole SIMD groups."""
    positions = grouped(points.astype(wavefunction.precision))
    out, scratch = (
        wavefunction.empty(len(positions), wavefunction.b_shape[0]),
        wavefunction.basis_work().scratch,
    )
    _evaluate(wavefunction.boundary, wavefunction.determinant.basis, positions, scratch, out)
    return by_walker(out)
