"""This module implements open boundary conditions, for a molecule alone in space."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.basis import gaussians
from aiida_vmclagrange.engines.qmc.basis.channels import radial
from aiida_vmclagrange.engines.qmc.basis.gaussians import Gaussians, PlacedShell, Scratch
from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, Gradients
from aiida_vmclagrange.engines.qmc.simd.algebra import add_to, dot, store, vector
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, sqrt
from aiida_vmclagrange.model.record import Array


class OpenBoundary(NamedTuple):
    """An `OpenBoundary` is the `Boundary` without images, in which each particle counts once.

    Attributes:
        nuclei: The nuclear positions (atom, 3), in bohr.
        charges: The valence charge of each nucleus.
    """

    nuclei: Array
    charges: Array

    def tabulate(self, shells: Sequence[PlacedShell], sizes: Array, waves: Array | None = None) -> Gaussians:
        return gaussians.tabulate(self.nuclei, shells)

    def scratch_for(self, *bases: Gaussians) -> Scratch:
        return gaussians.scratch_for(*bases)

    def max_images(self) -> int:
        return 1

    def effective_distance_limit(self) -> float:
        return math.inf

    def has_strain(self) -> bool:
        return False

    def displacement(self, point: Vector, origin: Vector) -> Vector:
        return point[0] - origin[0], point[1] - origin[1], point[2] - origin[2]

    def images_within(self, reach: float) -> int:
        return 1

    def pair_images(self) -> int:
        return 1

    def image(self, x: Vector, index: int) -> Vector:
        return x

    def effective_distance(self, r: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        return r, 1.0, 0.0, 0.0

    def basis_values(self, basis: Gaussians, point: Vector, work: Scratch, out: Array) -> None:
        for atom in range(len(basis.centres)):
            x = self.displacement(point, vector(basis.centres, atom))
            gaussians.values(basis, atom, x, work, out, False)

    def basis_derivatives(
        self, basis: Gaussians, point: Vector, work: Scratch, out: Array, gradients: Array, laplacians: Array
    ) -> None:
        for atom in range(len(basis.centres)):
            x = self.displacement(point, vector(basis.centres, atom))
            gaussians.derivatives(basis, atom, x, work, out, gradients, laplacians, False)

    def basis_values_and_gradient(
        self,
        basis: Gaussians,
        point: Vector,
        work: Scratch,
        seeds: Array,
        out: Array,
        gradients: Array,
        strain_gradient: Array,
    ) -> None:
        for atom in range(len(basis.centres)):
            x = self.displacement(point, vector(basis.centres, atom))
            store(gradients, atom, gaussians.values_and_gradient(basis, atom, x, work, seeds, out, False))

    def basis_pull_back(
        self,
        basis: Gaussians,
        point: Vector,
        work: Scratch,
        seeds: Array,
        along: Vector,
        adjoints: Array,
        out: Array,
        strain_gradient: Array,
    ) -> None:
        for atom in range(len(basis.centres)):
            x = self.displacement(point, vector(basis.centres, atom))
            plain, kinetic = gaussians.pull_back(basis, atom, x, work, seeds, along, adjoints)
            store(out[0], atom, plain)
            store(out[1], atom, kinetic)

    def coulomb_sum(self, local: Array, positions: Array, gradients: Gradients) -> Lanes:
        electron_gradients, nuclear_gradients = gradients.electrons[ENERGY], gradients.nuclei[ENERGY]
        nuclei, charges, energy = self.nuclei, self.charges, 0.0
        for atom in range(len(nuclei)):
            for other in range(atom):
                axis = self.displacement(vector(nuclei, atom), vector(nuclei, other))
                repulsion = charges[atom] * charges[other] / math.sqrt(dot(axis, axis))
                energy += repulsion
                add_to(nuclear_gradients, atom, -repulsion / dot(axis, axis), axis)
                add_to(nuclear_gradients, other, repulsion / dot(axis, axis), axis)
        for i in range(len(positions)):
            point = vector(positions, i)
            for atom in range(len(nuclei)):
                x = self.displacement(point, vector(nuclei, atom))
                r = sqrt(dot(x, x))
                inverse = 1 / r
                value, slope = radial(local[atom, 0], r, inverse)
                energy += value - charges[atom] * inverse
                scale = (slope + charges[atom] * inverse) * inverse * inverse
                add_to(electron_gradients, i, scale, x)
                add_to(nuclear_gradients, atom, -scale, x)
            for j in range(i):
                x = self.displacement(point, vector(positions, j))
                inverse = 1 / sqrt(dot(x, x))
                energy += inverse
                scale = inverse * inverse * inverse
                add_to(electron_gradients, i, -scale, x)
                add_to(electron_gradients, j, scale, x)
        return energy
