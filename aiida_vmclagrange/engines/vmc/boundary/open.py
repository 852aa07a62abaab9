"""Open boundary conditions: a molecule alone in space."""

import math
from typing import NamedTuple

from aiida_vmclagrange.engines.vmc.basis import gaussians
from aiida_vmclagrange.engines.vmc.basis.channels import radial
from aiida_vmclagrange.engines.vmc.basis.gaussians import Gaussians, Scratch
from aiida_vmclagrange.engines.vmc.simd.algebra import add_to, dot, vector
from aiida_vmclagrange.engines.vmc.simd.lanes import Lanes, Vector, sqrt
from aiida_vmclagrange.model.record import Array


class OpenBoundary(NamedTuple):
    """Each particle counts once, where `displacement` puts it."""

    nuclei: Array
    charges: Array

    def displacement(self, point: Vector, origin: Vector) -> Vector:
        return point[0] - origin[0], point[1] - origin[1], point[2] - origin[2]

    def basis_values(self, basis: Gaussians, point: Vector, work: Scratch, out: Array) -> None:
        for atom in range(len(basis.centres)):
            x = self.displacement(point, vector(basis.centres, atom))
            gaussians.values(basis, atom, x, work, out)

    def basis_derivatives(
        self, basis: Gaussians, point: Vector, work: Scratch, out: Array, gradients: Array, laplacians: Array
    ) -> None:
        for atom in range(len(basis.centres)):
            x = self.displacement(point, vector(basis.centres, atom))
            gaussians.derivatives(basis, atom, x, work, out, gradients, laplacians)

    def basis_values_and_gradient(
        self, basis: Gaussians, point: Vector, work: Scratch, seeds: Array, out: Array, gradients: Array
    ) -> None:
        for atom in range(len(basis.centres)):
            x = self.displacement(point, vector(basis.centres, atom))
            gaussians.values_and_gradient(basis, atom, x, work, seeds, out, gradients)

    def basis_pull_back(
        self,
        basis: Gaussians,
        point: Vector,
        work: Scratch,
        seeds: Array,
        along: Vector,
        bars: Array,
        out: Array,
    ) -> None:
        for atom in range(len(basis.centres)):
            x = self.displacement(point, vector(basis.centres, atom))
            gaussians.pull_back(basis, atom, x, work, seeds, along, bars, out)

    def coulomb_sum(self, local: Array, positions: Array, by_electrons: Array, by_nuclei: Array) -> Lanes:
        nuclei, charges, energy = self.nuclei, self.charges, 0.0
        for atom in range(len(nuclei)):
            for other in range(atom):
                axis = self.displacement(vector(nuclei, atom), vector(nuclei, other))
                repulsion = charges[atom] * charges[other] / math.sqrt(dot(axis, axis))
                energy += repulsion
                add_to(by_nuclei, atom, -repulsion / dot(axis, axis), axis)
                add_to(by_nuclei, other, repulsion / dot(axis, axis), axis)
        for i in range(len(positions)):
            point = vector(positions, i)
            for atom in range(len(nuclei)):
                x = self.displacement(point, vector(nuclei, atom))
                r = sqrt(dot(x, x))
                inverse = 1 / r
                value, slope = radial(local[atom, 0], r, inverse)
                energy += value - charges[atom] * inverse
                scale = (slope + charges[atom] * inverse) * inverse * inverse
                add_to(by_electrons, i, scale, x)
                add_to(by_nuclei, atom, -scale, x)
            for j in range(i):
                x = self.displacement(point, vector(positions, j))
                inverse = 1 / sqrt(dot(x, x))
                energy += inverse
                scale = inverse * inverse * inverse
                add_to(by_electrons, i, -scale, x)
                add_to(by_electrons, j, scale, x)
        return energy
