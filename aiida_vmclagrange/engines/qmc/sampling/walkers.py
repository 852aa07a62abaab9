"""A population of walkers, and where it starts."""

import numpy as np
from scipy.spatial.transform import Rotation

from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.atomic_orbitals import atomic_orbitals
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array

BATCH = 64


def atomic_clouds(wavefunction: Wavefunction) -> tuple[Array, Array]:
    """A rough electron density, of one Gaussian on each atom: their shares and their widths."""
    charges = wavefunction.system.charges
    return charges / charges.sum(), np.where(charges > 1, 1.0, 0.9)


def _draw_electrons(wavefunction: Wavefunction, rng: np.random.Generator) -> Array:
    """Pick electrons one by one, by the determinant's own odds, from points in the atoms' clouds.

    That gives every fragment its share of each spin, which short moves could not repair. It is the
    sampler of a determinantal point process:
    Hough, Krishnapur, Peres and Virag, Probab. Surv. 3, 206 (2006), doi:10.1214/154957806000000078.
    """
    shares, widths = atomic_clouds(wavefunction)
    atoms = rng.choice(len(shares), 2 * WIDTH * wavefunction.electrons, p=shares)
    points = rng.normal(wavefunction.nuclei[atoms], widths[atoms, None])
    aos = atomic_orbitals(wavefunction, points).T
    chosen: list[int] = []
    for spin, coefficients in zip(wavefunction.spins, wavefunction.coefficients, strict=True):
        remainder = coefficients @ aos
        remainder[:, chosen] = 0
        for _ in range(spin.stop - spin.start):
            odds = (remainder**2).sum(axis=0)
            chosen.append(rng.choice(len(odds), p=odds / odds.sum()))
            direction = remainder[:, chosen[-1]] / np.sqrt(odds[chosen[-1]])
            remainder -= np.outer(direction, direction @ remainder)
    return points[chosen]


class Walkers:
    """The grouped `positions` (electron, 3) of a batch, and its random stream."""

    def __init__(self, wavefunction: Wavefunction, seed: np.random.SeedSequence, count: int = BATCH) -> None:
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self.count = count
        drawn = [_draw_electrons(wavefunction, self.rng) for _ in range(count)]
        self.positions = grouped(np.array(drawn, wavefunction.precision))

    def rotations(self, sweeps: int) -> Array:
        """A random one of the ECP grid (sample, 3, 3) for each walker in each sweep."""
        matrices = Rotation.from_quat(self.rng.normal(size=(sweeps * self.count, 4))).as_matrix()
        return np.ascontiguousarray(matrices, self.positions.dtype)
