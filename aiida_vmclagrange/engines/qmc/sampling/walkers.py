"""This module holds a batch of walkers, and chooses where they start."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from aiida_vmclagrange.engines.qmc.simd.lanes import grouped
from aiida_vmclagrange.engines.qmc.wavefunction.atomic_orbitals import atomic_orbitals
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

BATCH = 64
# A walker starts on a choice among so many random points. They must fill whole SIMD groups.
_POINTS_PER_ELECTRON = 32


def atomic_clouds(wavefunction: Wavefunction) -> tuple[Array, Array]:
    """Return the share and the width in bohr of a Gaussian on each atom, as a rough electron density."""
    charges = wavefunction.system.charges
    return charges / charges.sum(), np.where(charges > 1, 1.0, 0.9)


def _draw_electrons(wavefunction: Wavefunction, rng: np.random.Generator) -> Array:
    """Return one walker's start (electron, 3), which the determinant picks from the atoms' clouds."""
    shares, widths = atomic_clouds(wavefunction)
    atoms = rng.choice(len(shares), _POINTS_PER_ELECTRON * wavefunction.electrons, p=shares)
    points = rng.normal(wavefunction.nuclei[atoms], widths[atoms, None])
    return points[wavefunction.determinant.draw_electrons(atomic_orbitals(wavefunction, points), rng)]


class Walkers:
    """`Walkers` holds a batch of `count` walkers, which must fill whole SIMD groups.

    Attributes:
        positions: The electrons, grouped (electron, 3), in bohr.
        rng: The batch's random stream.
    """

    def __init__(self, wavefunction: Wavefunction, seed: np.random.SeedSequence, count: int = BATCH) -> None:
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self.count = count
        drawn = [_draw_electrons(wavefunction, self.rng) for _ in range(count)]
        self.positions = grouped(np.array(drawn, wavefunction.precision))

    def draw_normals(self, out: Array) -> None:
        """Fill the grouped array `out` with normal random numbers.

        Box and Muller's transform vectorises, and so takes a third of the time of NumPy's own method.
        """
        radii, angles = self.rng.random((2, out.size // 2), np.float32)
        radii, angles = np.sqrt(-2 * np.log(1 - radii)), math.tau * angles
        first, second = out.reshape(2, -1)
        first[:], second[:] = radii * np.cos(angles), radii * np.sin(angles)

    def rotations(self, sweeps: int) -> Array:
        """Return a random rotation of the ECP's grid for each sample of the `sweeps`, (sample, 3, 3)."""
        matrices = Rotation.from_quat(self.rng.normal(size=(sweeps * self.count, 4))).as_matrix()
        return np.ascontiguousarray(matrices, self.positions.dtype)
