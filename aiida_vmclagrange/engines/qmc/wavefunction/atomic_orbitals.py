"""The atomic orbitals at given points, for Python to call."""

from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary, Scratch
from aiida_vmclagrange.engines.qmc.simd.algebra import vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, as_lanes, by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array


@kernel
def _evaluate(boundary: Boundary, basis: Basis, points: Array, memory: Scratch, out: Array) -> None:
    for group in range(len(points)):
        boundary.basis_values(basis, vector(as_lanes(points), group), as_lanes(memory), as_lanes(out)[group])


def atomic_orbitals(wavefunction: Wavefunction, points: Array) -> Array:
    """(point, AO) for `points` (point, 3) that fill their groups."""
    basis = wavefunction.determinant.basis
    out = wavefunction.empty(len(points) // WIDTH, wavefunction.system.ao_count)
    _evaluate(wavefunction.boundary, basis, grouped(points.astype(out.dtype)), wavefunction.scratch(), out)
    return by_walker(out)
