"""What kernels ask of the boundary conditions."""

from typing import Protocol

from aiida_vmclagrange.engines.vmc.basis.gaussians import Gaussians, Scratch
from aiida_vmclagrange.engines.vmc.simd.compiled import expose_method
from aiida_vmclagrange.engines.vmc.simd.lanes import Lanes, Vector
from aiida_vmclagrange.model.record import Array


class Boundary(Protocol):
    """A named tuple whose methods are written like kernels, which call them at no cost.

    Its fields are what it needs to know of the system. `basis` is that of the orbitals or of the Jastrow
    factor, and each `basis_x` is `gaussians.x` for all atoms, with an electron at `point`.

    It belongs in this folder: the kernel cache names its class, and notices no edit outside the sampler.
    """

    def displacement(self, point: Vector, origin: Vector) -> Vector:
        """From one particle to another. Either may be of lanes or of plain numbers."""

    def basis_values(self, basis: Gaussians, point: Vector, work: Scratch, out: Array) -> None: ...

    def basis_derivatives(
        self, basis: Gaussians, point: Vector, work: Scratch, out: Array, gradients: Array, laplacians: Array
    ) -> None: ...

    def basis_values_and_gradient(
        self, basis: Gaussians, point: Vector, work: Scratch, seeds: Array, out: Array, gradients: Array
    ) -> None: ...

    def basis_pull_back(
        self,
        basis: Gaussians,
        point: Vector,
        work: Scratch,
        seeds: Array,
        along: Vector,
        bars: Array,
        out: Array,
    ) -> None: ...

    def coulomb_sum(self, local: Array, positions: Array, by_electrons: Array, by_nuclei: Array) -> Lanes:
        """The Coulomb energy of electrons and nuclei. Adds its gradients to the last two arrays.

        It includes the ECPs' `local` channels (atom, 1, term, 3), which cancel its poles at the nuclei.
        """


expose_method(Boundary.displacement, inline=True)
expose_method(Boundary.basis_values)
expose_method(Boundary.basis_derivatives)
expose_method(Boundary.basis_values_and_gradient)
expose_method(Boundary.basis_pull_back)
expose_method(Boundary.coulomb_sum)
