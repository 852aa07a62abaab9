"""This module implements periodic boundary conditions at the Gamma point, in a cell of any shape."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.engines.qmc.basis import gaussians, moments
from aiida_vmclagrange.engines.qmc.basis.channels import radial
from aiida_vmclagrange.engines.qmc.basis.gaussians import PlacedShell
from aiida_vmclagrange.engines.qmc.boundary import ewald, lattice, lattice_sums, plane_waves
from aiida_vmclagrange.engines.qmc.boundary.gradients import ENERGY, Gradients
from aiida_vmclagrange.engines.qmc.boundary.images import fill_images
from aiida_vmclagrange.engines.qmc.boundary.lattice_sums import LatticeSums, Scratch, tail_of
from aiida_vmclagrange.engines.qmc.simd import algebra
from aiida_vmclagrange.engines.qmc.simd.algebra import add_outer, add_to, dot, minus, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Precision, Vector, if_less, sqrt
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.shared_terms import NUCLEAR_RANGE

_NEGLIGIBLE_POTENTIAL = 1e-7
# `effective_distance` ends at this fraction of `pair_range`, the integral of (1 - t^4)^2 from 0 to 1.
_LIMIT_OVER_RANGE = 1 - 2 / 5 + 1 / 9


@inlined
def _start_values(basis: LatticeSums, out: Array) -> None:
    """Set `out` to minus the functions' means, or to zero if the basis subtracts none."""
    algebra.clear(out)
    for function in range(len(basis.means)):
        out[function] -= basis.means[function]


@inlined
def _add_strain_of_means(basis: LatticeSums, seeds: Array, strain_gradient: Array) -> None:
    """Add the strain derivative of `-seeds . means`. The means are inversely proportional to the volume."""
    total = 0.0
    for function in range(len(basis.means)):
        total += seeds[function] * basis.means[function]
    for axis in range(3):
        strain_gradient[axis] += total


class PeriodicBoundary(NamedTuple):
    """A `PeriodicBoundary` is the `Boundary` of a neutral cell, with lattice sums and the Ewald sum.

    Each basis function of the Jastrow factor has its mean over the cell subtracted. A wide Gaussian would
    otherwise be nearly constant, and its pair terms would mimic one-body terms that change with the volume.

    Attributes:
        nuclei: The nuclear positions (atom, 3), in bohr.
        lattice: The tables of the lattice.
        ewald: The tables of the Ewald sum.
        pair_range: The distance from which `effective_distance` is constant, in bohr. It is half the cube
            root of the volume, so neither a shear nor the choice of lattice vectors changes it.
        local_reach: The distance beyond which every ECP is negligible, in bohr.
    """

    nuclei: Array
    lattice: lattice.Lattice
    ewald: ewald.Ewald
    pair_range: float
    local_reach: float

    @classmethod
    def of(cls, system: System, precision: Precision) -> Self:
        """Return the boundary conditions of the crystal `system`, with tables in `precision`."""
        assert system.cell is not None
        sums = ewald.tabulate(system.cell, system.charges, precision)
        pair_range = float(abs(np.linalg.det(system.cell)) ** (1 / 3) / 2)
        cores = max(ecp.reach(_NEGLIGIBLE_POTENTIAL) for ecp in set(system.ecps))
        images = lattice.tabulate(system.cell, max(pair_range, sums.reach, cores, NUCLEAR_RANGE), precision)
        return cls(np.array(system.positions, precision, order="C"), images, sums, pair_range, cores)

    def tabulate(
        self, shells: Sequence[PlacedShell], sizes: Array, waves: Array | None = None
    ) -> LatticeSums:
        cell = self.lattice.frame[:3, :3].astype(float)
        return lattice_sums.tabulate(cell, self.nuclei, shells, sizes, waves)

    def scratch_for(self, *bases: LatticeSums) -> Scratch:
        return lattice_sums.scratch_for(*bases)

    def max_images(self) -> int:
        return len(self.lattice.shifts)

    def effective_distance_limit(self) -> float:
        return _LIMIT_OVER_RANGE * self.pair_range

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

    def effective_distance(self, r: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        """Return the distance whose slope is `(1 - t^4)^2`, with `t = min(r / pair_range, 1)`.

        Its first three derivatives by r follow.
        """
        scale = 1 / self.pair_range
        t = if_less(r, self.pair_range, r * scale, 1.0)
        square = t * t
        fourth = square * square
        distance = self.pair_range * t * (1 + fourth * (fourth * (1 / 9) - 2 / 5))
        third = if_less(t, 1.0, 8 * scale * scale * square * (7 * fourth - 3), 0.0)
        return distance, (1 - fourth) * (1 - fourth), -8 * scale * t * square * (1 - fourth), third

    def basis_values(self, basis: LatticeSums, point: Vector, work: Scratch, out: Array) -> None:
        _start_values(basis, out)
        for atom in range(len(basis.atoms)):
            nearest = self.displacement(point, vector(self.nuclei, atom))
            fill_images(basis.entries, basis.atoms[atom, 0], nearest, work.points)
            for part in range(basis.atoms[atom, 1], basis.atoms[atom, 2]):
                for image in range(basis.parts[part, 0], basis.parts[part, 1]):
                    x = vector(work.points, image)
                    gaussians.values(basis.gaussians, part, x, work.gaussians, out, True)
            for tail in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
                terms, points = tail_of(basis, tail, work)
                moments.add_values(terms, points, work.moments, out)
        plane_waves.values(basis.waves, self.displacement(point, vector(self.nuclei, 0)), out)

    def basis_derivatives(
        self,
        basis: LatticeSums,
        point: Vector,
        work: Scratch,
        out: Array,
        gradients: Array,
        laplacians: Array,
    ) -> None:
        _start_values(basis, out)
        algebra.clear(gradients)
        algebra.clear(laplacians)
        for atom in range(len(basis.atoms)):
            nearest = self.displacement(point, vector(self.nuclei, atom))
            fill_images(basis.entries, basis.atoms[atom, 0], nearest, work.points)
            for part in range(basis.atoms[atom, 1], basis.atoms[atom, 2]):
                for image in range(basis.parts[part, 0], basis.parts[part, 1]):
                    x = vector(work.points, image)
                    gaussians.derivatives(
                        basis.gaussians, part, x, work.gaussians, out, gradients, laplacians, True
                    )
            for tail in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
                terms, points = tail_of(basis, tail, work)
                moments.add_derivatives(terms, points, work.moments, out, gradients, laplacians)
        x = self.displacement(point, vector(self.nuclei, 0))
        plane_waves.derivatives(basis.waves, x, out, gradients, laplacians)

    def basis_values_and_gradient(
        self,
        basis: LatticeSums,
        point: Vector,
        work: Scratch,
        seeds: Array,
        out: Array,
        gradients: Array,
        strain_gradient: Array,
    ) -> None:
        _start_values(basis, out)
        algebra.clear(gradients)
        algebra.clear(strain_gradient)
        _add_strain_of_means(basis, seeds, strain_gradient)
        for atom in range(len(basis.atoms)):
            nearest = self.displacement(point, vector(self.nuclei, atom))
            fill_images(basis.entries, basis.atoms[atom, 0], nearest, work.points)
            for part in range(basis.atoms[atom, 1], basis.atoms[atom, 2]):
                for image in range(basis.parts[part, 0], basis.parts[part, 1]):
                    x = vector(work.points, image)
                    gradient = gaussians.values_and_gradient(
                        basis.gaussians, part, x, work.gaussians, seeds, out, True
                    )
                    add_to(gradients, atom, 1.0, gradient)
                    add_outer(strain_gradient, gradient, x)
            for tail in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
                terms, points = tail_of(basis, tail, work)
                gradient = moments.add_values_and_gradient(
                    terms, points, work.moments, seeds, out, strain_gradient
                )
                add_to(gradients, atom, 1.0, gradient)
        x = self.displacement(point, vector(self.nuclei, 0))
        plane_waves.values_and_gradient(basis.waves, x, seeds, out, gradients)

    def basis_pull_back(
        self,
        basis: LatticeSums,
        point: Vector,
        work: Scratch,
        seeds: Array,
        along: Vector,
        adjoints: Array,
        out: Array,
        strain_gradient: Array,
    ) -> None:
        algebra.clear(out)
        _add_strain_of_means(basis, seeds, strain_gradient[0])
        _add_strain_of_means(basis, adjoints, strain_gradient[1])
        for atom in range(len(basis.atoms)):
            nearest = self.displacement(point, vector(self.nuclei, atom))
            fill_images(basis.entries, basis.atoms[atom, 0], nearest, work.points)
            for part in range(basis.atoms[atom, 1], basis.atoms[atom, 2]):
                for image in range(basis.parts[part, 0], basis.parts[part, 1]):
                    x = vector(work.points, image)
                    gradients = gaussians.pull_back(
                        basis.gaussians, part, x, work.gaussians, seeds, along, adjoints
                    )
                    for kind in range(2):
                        add_to(out[kind], atom, 1.0, gradients[kind])
                        add_outer(strain_gradient[kind], gradients[kind], x)
            for tail in range(basis.atoms[atom, 3], basis.atoms[atom, 4]):
                terms, points = tail_of(basis, tail, work)
                gradients = moments.pull_back(
                    terms, points, work.moments, seeds, along, adjoints, strain_gradient
                )
                for kind in range(2):
                    add_to(out[kind], atom, 1.0, gradients[kind])
        x = self.displacement(point, vector(self.nuclei, 0))
        plane_waves.pull_back(basis.waves, x, seeds, along, adjoints, out, strain_gradient)

    def coulomb_sum(self, local: Array, positions: Array, gradients: Gradients) -> Lanes:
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
                    add_to(gradients.electrons[ENERGY], i, 1.0, gradient)
                    add_to(gradients.nuclei[ENERGY], atom, -1.0, gradient)
                    add_outer(gradients.strain[ENERGY], gradient, x)
        return energy + ewald.energy_and_gradients(self.ewald, self.lattice, nuclei, positions, gradients)
