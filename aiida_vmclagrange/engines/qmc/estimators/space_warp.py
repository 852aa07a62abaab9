"""This module is the space warp transformation, in which a nucleus that moves takes nearby electrons along.

Each electron follows the nuclei in shares that are in proportion to 1 / r^4. The transformation is from
Umrigar, Int. J. Quantum Chem. Symp. 23, 217 (1989), doi:10.1002/qua.560360826; the shares are from
Filippi and Umrigar, Phys. Rev. B 61, R16291 (2000), doi:10.1103/PhysRevB.61.R16291; and the differential form
is from Sorella and Capriotti, J. Chem. Phys. 133, 234111 (2010), doi:10.1063/1.3516208.

All `positions` here are grouped (electron, 3), in bohr.
"""

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import add_to, clear, dot, plus, store, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import kernel
from aiida_vmclagrange.engines.qmc.simd.lanes import as_lanes
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import ENERGY, LOG
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.lattice import deformation_between
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array


@kernel
def _warp_derivatives(
    boundary: Boundary, nuclei: Array, all_positions: Array, gradients: Array, memory: Array, results: Array
) -> None:
    inverse_squares = as_lanes(memory)
    for group in range(len(all_positions)):
        positions, electron_gradients = as_lanes(all_positions)[group], as_lanes(gradients)[group]
        out = as_lanes(results)[group]
        clear(out)
        for i in range(len(positions)):
            total, total_slope = 0.0, (0.0, 0.0, 0.0)
            for atom in range(len(nuclei)):
                x = boundary.displacement(vector(positions, i), vector(nuclei, atom))
                inverse = inverse_squares[atom] = 1 / dot(x, x)
                total += inverse * inverse
                total_slope = plus(total_slope, -4 * inverse * inverse * inverse, x)
            scale = 1 / total
            log = plus(vector(electron_gradients[LOG], i), -0.5 * scale, total_slope)
            for atom in range(len(nuclei)):
                x = boundary.displacement(vector(positions, i), vector(nuclei, atom))
                inverse = inverse_squares[atom]
                share = scale * inverse * inverse
                add_to(out[LOG], atom, share, plus(log, -2 * inverse, x))
                add_to(out[ENERGY], atom, share, vector(electron_gradients[ENERGY], i))


@kernel
def _inverse_squares(boundary: Boundary, nuclei: Array, all_positions: Array, results: Array) -> None:
    positions, out = as_lanes(all_positions), as_lanes(results)
    for atom in range(len(nuclei)):
        for group in range(len(positions)):
            for i in range(positions.shape[1]):
                x = boundary.displacement(vector(positions[group], i), vector(nuclei, atom))
                out[atom, group, i] = 1 / dot(x, x)


@kernel
def _carry(
    boundary: Boundary, nuclei: Array, shifts: Array, all_positions: Array, moved: Array, jacobians: Array
) -> None:
    for group in range(len(all_positions)):
        positions, jacobian = as_lanes(all_positions)[group], 1.0
        for i in range(len(positions)):
            total = 0.0
            total_slope = shift = a = b = c = times(0.0, vector(positions, i))
            for atom in range(len(nuclei)):
                x = boundary.displacement(vector(positions, i), vector(nuclei, atom))
                inverse, own = 1 / dot(x, x), vector(shifts, atom)
                total, shift = total + inverse * inverse, plus(shift, inverse * inverse, own)
                slope = times(-4 * inverse * inverse * inverse, x)
                total_slope = plus(total_slope, 1.0, slope)
                a, b, c = plus(a, own[0], slope), plus(b, own[1], slope), plus(c, own[2], slope)
            scale = 1 / total
            shift = times(scale, shift)
            store(as_lanes(moved)[group], i, plus(vector(positions, i), 1.0, shift))
            a = plus((1.0, 0.0, 0.0), scale, plus(a, -shift[0], total_slope))
            b = plus((0.0, 1.0, 0.0), scale, plus(b, -shift[1], total_slope))
            c = plus((0.0, 0.0, 1.0), scale, plus(c, -shift[2], total_slope))
            normal = b[1] * c[2] - b[2] * c[1], b[2] * c[0] - b[0] * c[2], b[0] * c[1] - b[1] * c[0]
            jacobian *= dot(a, normal)
        as_lanes(jacobians)[group] = jacobian


def deformed(positions: Array, matrix: Array) -> Array:
    """Return the `positions` under a deformation `matrix` (3, 3), which acts on row vectors."""
    return matrix.T.astype(positions.dtype) @ positions


def carried(wavefunction: Wavefunction, positions: Array, system: System) -> tuple[Array, Array]:
    """Return the positions once nuclei and cell have become those of `system`, and each sample's Jacobian.

    The Jacobian keeps its sign, so that integrals stay exact where the map folds. It leaves out the strain's
    factor, which is the same for every sample.
    """
    matrix = deformation_between(wavefunction.system.cell, system.cell)
    shifts = (system.positions @ np.linalg.inv(matrix) - wavefunction.system.positions).astype(
        positions.dtype
    )
    moved, jacobians = wavefunction.empty(*positions.shape[:-1]), wavefunction.empty(len(positions))
    _carry(wavefunction.boundary, wavefunction.nuclei, shifts, positions, moved, jacobians)
    return deformed(moved, matrix), jacobians


def shares(wavefunction: Wavefunction, positions: Array) -> Array:
    """Return the share in which each electron follows each nucleus, as (atom, group, electron, lane)."""
    out = wavefunction.empty(len(wavefunction.nuclei), *positions.shape[:2])
    _inverse_squares(wavefunction.boundary, wavefunction.nuclei, positions, out)
    return out**2 / (out**2).sum(axis=0)


def derivatives(wavefunction: Wavefunction, positions: Array, electron_gradients: Array) -> Array:
    """Return what the warp adds to `LocalValues.nuclear_gradients`, given its `electron_gradients`.

    The derivative of ln Psi includes half the logarithm of the warp's Jacobian.
    """
    nuclei = wavefunction.nuclei
    out = wavefunction.empty(len(positions), 2, len(nuclei), 3)
    _warp_derivatives(
        wavefunction.boundary, nuclei, positions, electron_gradients, wavefunction.empty(len(nuclei)), out
    )
    return out
