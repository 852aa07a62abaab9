"""What kernels ask of the boundary conditions."""

from collections.abc import Sequence
from typing import Any, Protocol

from aiida_vmclagrange.engines.qmc.basis.gaussians import PlacedShell
from aiida_vmclagrange.engines.qmc.simd.compiled import expose_method
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector
from aiida_vmclagrange.model.record import Array

# Named tuples that only the boundary looks into: the tables of a basis, and the memory to evaluate them in.
Basis = Any
Scratch = Any


class Boundary(Protocol):
    """A named tuple whose methods are written like kernels, which call them at no cost.

    Its fields are what it needs to know of the system. `basis` is that of the orbitals or of the Jastrow
    factor, and each `basis_x` is `gaussians.x` for all atoms, with an electron at `point`.

    A strain takes nuclei and electrons along. Each `by_strain` has the six components of Voigt, and means
    nothing without `has_strain`.

    It belongs in this folder: the kernel cache names its class, and notices no edit outside the sampler.
    """

    def tabulate(self, shells: Sequence[PlacedShell], sizes: Array, is_jastrow: bool) -> Basis:
        """For Python. `sizes` has for each shell the factor with which it enters the wavefunction."""

    def scratch_for(self, *bases: Basis) -> Scratch:
        """For Python."""

    def most_images(self) -> int:
        """For Python: a bound on `images_within`."""

    def last_level(self) -> float:
        """For Python: where `level_off` ends, or 0 if it does not."""

    def has_strain(self) -> bool:
        """For Python too. To a kernel it is a constant."""

    def displacement(self, point: Vector, origin: Vector) -> Vector:
        """From the nearest image of one particle to another. One of them may be of plain numbers."""

    def images_within(self, reach: float) -> int:
        """How many images of a `displacement` can be shorter than the reach of a core potential."""

    def pair_images(self) -> int:
        """How many images of a `displacement` can be so short that `level_off` has a slope."""

    def image(self, x: Vector, index: int) -> Vector:
        """Of a `displacement`. The first is itself."""

    def level_off(self, r: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        """A distance that starts as r and may level off smoothly, and its first three derivatives.

        Any function of it can be summed over the `pair_images`. Its range grows with the volume's cube root.
        """

    def basis_values(self, basis: Basis, point: Vector, work: Scratch, out: Array) -> None: ...

    def basis_derivatives(
        self, basis: Basis, point: Vector, work: Scratch, out: Array, gradients: Array, laplacians: Array
    ) -> None: ...

    def basis_values_and_gradient(
        self,
        basis: Basis,
        point: Vector,
        work: Scratch,
        seeds: Array,
        out: Array,
        gradients: Array,
        by_strain: Array,
    ) -> None:
        """Fills `gradients` (atom, 3) and `by_strain`."""

    def basis_pull_back(
        self,
        basis: Basis,
        point: Vector,
        work: Scratch,
        seeds: Array,
        along: Vector,
        bars: Array,
        out: Array,
        by_strain: Array,
    ) -> None:
        """Fills `out` (2, atom, 3), and adds to `by_strain` (2, 6)."""

    def coulomb_sum(
        self, local: Array, positions: Array, by_electrons: Array, by_nuclei: Array, by_strain: Array
    ) -> Lanes:
        """The Coulomb energy of electrons and nuclei. Adds its gradients to the last three arrays.

        It includes the ECPs' `local` channels (atom, 1, term, 3), which cancel its poles at the nuclei.
        """


expose_method(Boundary.has_strain, inline=True)
expose_method(Boundary.displacement, inline=True)
expose_method(Boundary.images_within, inline=True)
expose_method(Boundary.pair_images, inline=True)
expose_method(Boundary.image, inline=True)
expose_method(Boundary.level_off, inline=True)
expose_method(Boundary.basis_values)
expose_method(Boundary.basis_derivatives)
expose_method(Boundary.basis_values_and_gradient)
expose_method(Boundary.basis_pull_back)
expose_method(Boundary.coulomb_sum)
