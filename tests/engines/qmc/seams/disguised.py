"""This module is a second `Boundary`, under which a disguised molecule is the plain one again."""

from typing import NamedTuple

from aiida_vmclagrange.engines.qmc.basis import gaussians
from aiida_vmclagrange.engines.qmc.boundary.open import OpenBoundary
from aiida_vmclagrange.engines.qmc.simd.algebra import minus, plus
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined

BOX = 64.0
_ROUNDER = 1.5 * 2**52


@inlined
def _nearest_image(x):
    return x - BOX * ((x * (1 / BOX) + _ROUNDER) - _ROUNDER)


class MinimumImage(OpenBoundary):
    """`MinimumImage` is a cubic box, in which each particle meets only the nearest image of another."""

    def displacement(self, point, origin):
        x, y, z = minus(point, origin)
        return _nearest_image(x), _nearest_image(y), _nearest_image(z)


class Disguised(NamedTuple):
    """`Disguised` is that box, with basis functions tabulated `offset` away and a `constant` potential."""

    box: MinimumImage
    offset: tuple[float, float, float]
    constant: float

    max_images, effective_distance_limit, scratch_for = (
        OpenBoundary.max_images,
        OpenBoundary.effective_distance_limit,
        OpenBoundary.scratch_for,
    )
    has_strain, effective_distance = OpenBoundary.has_strain, OpenBoundary.effective_distance
    images_within, pair_images, image = (
        OpenBoundary.images_within,
        OpenBoundary.pair_images,
        OpenBoundary.image,
    )

    def tabulate(self, shells, sizes, waves=None):
        return gaussians.tabulate(self.box.nuclei + self.offset, shells)

    def displacement(self, point, origin):
        return self.box.displacement(point, origin)

    def basis_values(self, basis, point, work, out):
        self.box.basis_values(basis, plus(point, 1.0, self.offset), work, out)

    def basis_derivatives(self, basis, point, work, out, gradients, laplacians):
        self.box.basis_derivatives(basis, plus(point, 1.0, self.offset), work, out, gradients, laplacians)

    def basis_values_and_gradient(self, basis, point, work, seeds, out, gradients, strain_gradient):
        self.box.basis_values_and_gradient(
            basis, plus(point, 1.0, self.offset), work, seeds, out, gradients, strain_gradient
        )

    def basis_pull_back(self, basis, point, work, seeds, along, adjoints, out, strain_gradient):
        self.box.basis_pull_back(
            basis, plus(point, 1.0, self.offset), work, seeds, along, adjoints, out, strain_gradient
        )

    def coulomb_sum(self, local, positions, gradients):
        return self.box.coulomb_sum(local, positions, gradients) + self.constant
