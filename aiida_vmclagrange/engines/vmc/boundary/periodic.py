"""Periodic boundary conditions at the Gamma point, in any cell."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.engines.vmc.basis import gaussians
from aiida_vmclagrange.engines.vmc.basis.channels import radial
from aiida_vmclagrange.engines.vmc.basis.gaussians import Gaussians, PlacedShell, Scratch
from aiida_vmclagrange.engines.vmc.boundary import ewald, lattice, lattice_sums
from aiida_vmclagrange.engines.vmc.simd.algebra import (
    add_outer,
    add_to,
    clear,
    dot,
    minus,
    plus,
    times,
    vector,
)
from aiida_vmclagrange.engines.vmc.simd.lanes import Lanes, Precision, Vector, if_less, sqrt
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array

_NEGLIGIBLE_POTENTIAL = 1e-7
# The level at which `level_off` ends, over its range.
_LAST_LEVEL = 1 - 2 / 5 + 1 / 9


class PeriodicBoundary(NamedTuple):
    """A neutral cell. Basis functions are lattice sums, and the Coulomb sum is Ewald's.

    `pair_range` is half the cube root of the volume, so no shear and no choice of vectors changes it.
    """

    nuclei: Array
    lattice: lattice.Lattice
    ewald: ewald.Ewald
    pair_range: float
    local_reach: float

    @classmethod
    def of(cls, system: System, precision: Precision) -> Self:
        assert system.cell is not None
        sums = ewald.tabulate(system.cell, system.charges, precision)
        pair_range = float(abs(np.linalg.det(system.cell)) ** (1 / 3) / 2)
        cores = max(ecp.reach(_NEGLIGIBLE_POTENTIAL) for ecp in set(system.ecps))
        images = lattice.tabulate(system.cell, max(pair_range, sums.reach, cores), precision)
        return cls(np.array(system.positions, precision, order="C"), images, sums, pair_range, cores)

    def tabulate(self, shells: Sequence[PlacedShell], sizes: Array) -> Gaussians:
        cell = self.lattice.frame[:3, :3].astype(float)
        return gaussians.tabulate(self.nuclei, shells, lattice_sums.images_needed(cell, shells, sizes))

    def most_images(self) -> int:
        return len(self.lattice.shifts)

    def last_level(self) -> float:
        return _LAST_LEVEL * self.pair_range

    def has_strain(self) -> bool:
        return True

    def displacement(self, point: Vector, origin: Vector) -> Vector:
        return lattice.nearest_image(self.lattice, minus(point, origin))

    def images_within(self, reach: float) -> int:
        return lattice.images_within(self.lattice, reach)

    def pair_images(self) -> int:
        return lattice.images_within(self.lattice, self.pair_range)

    def image(self, x: Vector, index: int) -> Vector:
        return plus(x, 1.0, vector(self.lattice.shifts, index))

    def level_off(self, r: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        """Its slope is `(1 - t^4)^2`, with t the share of `pair_range`."""
        scale = 1 / self.pair_range
        t = if_less(r, self.pair_range, r * scale, 1.0)
        square = t * t
        fourth = square * square
        level = self.pair_range * t * (1 + fourth * (fourth * (1 / 9) - 2 / 5))
        third = if_less(t, 1.0, 8 * scale * scale * square * (7 * fourth - 3), 0.0)
        return level, (1 - fourth) * (1 - fourth), -8 * scale * t * square * (1 - fourth), third

    def basis_values(self, basis: Gaussians, point: Vector, work: Scratch, out: Array) -> None:
        clear(out)
        for part in range(len(basis.parts)):
            atom, first, stop = vector(basis.images, part)
            nearest = self.displacement(point, vector(basis.centres, atom))
            for image in range(first, stop):
                gaussians.values(
                    basis, part, plus(nearest, 1.0, vector(basis.shifts, image)), work, out, True
                )

    def basis_derivatives(
        self, basis: Gaussians, point: Vector, work: Scratch, out: Array, gradients: Array, laplacians: Array
    ) -> None:
        clear(out)
        clear(gradients)
        clear(laplacians)
        for part in range(len(basis.parts)):
            atom, first, stop = vector(basis.images, part)
            nearest = self.displacement(point, vector(basis.centres, atom))
            for image in range(first, stop):
                x = plus(nearest, 1.0, vector(basis.shifts, image))
                gaussians.derivatives(basis, part, x, work, out, gradients, laplacians, True)

    def basis_values_and_gradient(
        self,
        basis: Gaussians,
        point: Vector,
        work: Scratch,
        seeds: Array,
        out: Array,
        gradients: Array,
        by_strain: Array,
    ) -> None:
        clear(out)
        clear(gradients)
        clear(by_strain)
        for part in range(len(basis.parts)):
            atom, first, stop = vector(basis.images, part)
            nearest = self.displacement(point, vector(basis.centres, atom))
            for image in range(first, stop):
                x = plus(nearest, 1.0, vector(basis.shifts, image))
                gradient = gaussians.values_and_gradient(basis, part, x, work, seeds, out, True)
                add_to(gradients, atom, 1.0, gradient)
                add_outer(by_strain, gradient, x)

    def basis_pull_back(
        self,
        basis: Gaussians,
        point: Vector,
        work: Scratch,
        seeds: Array,
        along: Vector,
        bars: Array,
        out: Array,
        by_strain: Array,
    ) -> None:
        clear(out)
        for part in range(len(basis.parts)):
            atom, first, stop = vector(basis.images, part)
            nearest = self.displacement(point, vector(basis.centres, atom))
            for image in range(first, stop):
                x = plus(nearest, 1.0, vector(basis.shifts, image))
                gradients = gaussians.pull_back(basis, part, x, work, seeds, along, bars)
                for kind in range(2):
                    add_to(out[kind], atom, 1.0, gradients[kind])
                    add_outer(by_strain[kind], gradients[kind], x)

    def coulomb_sum(
        self, local: Array, positions: Array, by_electrons: Array, by_nuclei: Array, by_strain: Array
    ) -> Lanes:
        nuclei, images, energy = self.nuclei, self.images_within(self.local_reach), 0.0
        for i in range(len(positions)):
            for atom in range(len(nuclei)):
                nearest = self.displacement(vector(positions, i), vector(nuclei, atom))
                for image in range(images):
                    x = self.image(nearest, image)
                    r = sqrt(dot(x, x))
                    inverse = 1 / r
                    value, slope = radial(local[atom, 0], r, inverse)
                    energy += value
                    gradient = times(slope * inverse * inverse, x)
                    add_to(by_electrons, i, 1.0, gradient)
                    add_to(by_nuclei, atom, -1.0, gradient)
                    add_outer(by_strain, gradient, x)
        return energy + ewald.energy_and_gradients(
            self.ewald, self.lattice, nuclei, positions, by_electrons, by_nuclei, by_strain
        )
