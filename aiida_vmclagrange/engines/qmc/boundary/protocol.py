"""This module defines `Boundary`, the protocol through which kernels use the boundary conditions."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from aiida_vmclagrange.engines.qmc.basis.gaussians import PlacedShell
from aiida_vmclagrange.engines.qmc.boundary.gradients import Gradients
from aiida_vmclagrange.engines.qmc.simd.algebra import inner, plus, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import expose_method, inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector
from aiida_vmclagrange.model.record import Array

# The tables of a basis, and the memory to evaluate them in, are named tuples that only the boundary reads.
Basis = Any
Scratch = Any


class BasisWork(NamedTuple):
    """`BasisWork` is the memory in which a `Boundary` evaluates basis functions. Any call may overwrite it.

    Attributes:
        scratch: The boundary's own work arrays.
        atom_gradients: Room for the share of each atom's functions in two gradients, (2, atom, 3).
        strain_gradient: Room for a derivative by the strain that is not needed, (6,).
    """

    scratch: Scratch
    atom_gradients: Array
    strain_gradient: Array


class Boundary(Protocol):
    """A `Boundary` is a named tuple whose methods are written like kernels, which call them at no cost.

    Its fields hold what it needs to know of the system. The methods `basis_*` evaluate the routines of
    `gaussians` for all atoms and their images, and share these arguments:

        basis   the tables from `tabulate`, of the orbitals or of the Jastrow factor
        point   the position of one electron
        work    the memory from `scratch_for`
        seeds   the coefficient of each function in the sum F = seeds . values

    A strain takes the nuclei and the electrons along. A derivative by it has the six Voigt components, and
    means nothing unless `has_strain` is true.

    An implementation belongs in this folder, because the kernel cache knows it only by the name of its class
    and notices no edit outside the sampler.
    """

    def tabulate(self, shells: Sequence[PlacedShell], sizes: Array, waves: Array | None = None) -> Basis:
        """Return the tables with which kernels evaluate a basis. Only Python calls this.

        Args:
            shells: The shells of the basis.
            sizes: For each shell, the magnitude of the factor with which it enters the wavefunction. That
                decides where its lattice sum may end.
            waves: For the Jastrow factor's basis, the vectors (wave, 3) of the plane waves that follow its
                shells. Only a cell has any. For the orbitals' basis it is None.
        """

    def scratch_for(self, *bases: Basis) -> Scratch:
        """Return working memory that serves any of `bases`. Only Python calls this."""

    def max_images(self) -> int:
        """Return an upper bound on `images_within`. Only Python calls this."""

    def effective_distance_limit(self) -> float:
        """Return the constant that `effective_distance` reaches, which may be infinite.

        Only Python calls this.
        """

    def has_strain(self) -> bool:
        """Return whether the system can be strained.

        Python may call this, and to a kernel it is a constant.
        """

    def displacement(self, point: Vector, origin: Vector) -> Vector:
        """Return the vector to `point` from the nearest image of `origin`.

        One of the two may hold plain numbers in place of lanes.
        """

    def images_within(self, reach: float) -> int:
        """Return how many images of a `displacement` can be shorter than `reach`.

        That is the range of an ECP, or of a profile of the Jastrow factor.
        """

    def pair_images(self) -> int:
        """Return how many images of a `displacement` can be within the range of `effective_distance`."""

    def image(self, x: Vector, index: int) -> Vector:
        """Return the image with this `index` of the `displacement` x. The image 0 is x itself."""

    def effective_distance(self, r: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
        """Return an effective distance for the pair distance `r`, and its first three derivatives by r.

        It equals r at short range, and in a cell it levels off smoothly to a constant. Any function of it,
        less its limit, can therefore be summed over the `pair_images`. Its range grows with the cube root of
        the volume.
        """

    def basis_values(self, basis: Basis, point: Vector, work: Scratch, out: Array) -> None:
        """Fill `out` (function,) with the values of the basis functions at `point`."""

    def basis_derivatives(
        self, basis: Basis, point: Vector, work: Scratch, out: Array, gradients: Array, laplacians: Array
    ) -> None:
        """Fill `out`, `gradients` (function, 3) and `laplacians` for the basis functions at `point`."""

    def basis_values_and_gradient(
        self,
        basis: Basis,
        point: Vector,
        work: Scratch,
        seeds: Array,
        out: Array,
        gradients: Array,
        strain_gradient: Array,
    ) -> None:
        """Evaluate the basis functions, and the derivatives of `F = seeds . values`.

        Args:
            out: It is filled with the values (function,).
            gradients: It is filled with the gradient by `point` of each atom's share of F, as (atom, 3).
            strain_gradient: It is filled with the derivative (6,) of F by strain.
        """

    def basis_pull_back(
        self,
        basis: Basis,
        point: Vector,
        work: Scratch,
        seeds: Array,
        along: Vector,
        adjoints: Array,
        out: Array,
        strain_gradient: Array,
    ) -> None:
        """Differentiate the two sums F and G of `gaussians.pull_back`, which defines `along` and `adjoints`.

        Args:
            out: It is filled with the gradients (2, atom, 3) by `point` of each atom's share of F and of G.
            strain_gradient: The derivatives (2, 6) of F and G by strain are added to it.
        """

    def coulomb_sum(self, local: Array, positions: Array, gradients: Gradients) -> Lanes:
        """Return the Coulomb energy of all electrons and nuclei in hartree, and add up its derivatives.

        The energy includes the ECPs' local channels, which cancel its poles at the nuclei.

        Args:
            local: The terms of each atom's local channel for `channels.radial`, as (atom, 1, term, 3).
            positions: The electrons' positions (electron, 3).
            gradients: The energy's derivatives are added to their part `ENERGY`.
        """


expose_method(Boundary.has_strain, inline=True)
expose_method(Boundary.displacement, inline=True)
expose_method(Boundary.images_within, inline=True)
expose_method(Boundary.pair_images, inline=True)
expose_method(Boundary.image, inline=True)
expose_method(Boundary.effective_distance, inline=True)
expose_method(Boundary.basis_values)
expose_method(Boundary.basis_derivatives)
expose_method(Boundary.basis_values_and_gradient)
expose_method(Boundary.basis_pull_back)
expose_method(Boundary.coulomb_sum)


@inlined
def combination_and_gradient(
    boundary: Boundary, basis: Basis, point: Vector, work: BasisWork, coefficients: Array, values: Array
) -> tuple[Lanes, Vector]:
    """Return `coefficients . functions` and its gradient at `point`, and put the functions into `values`."""
    shares = work.atom_gradients[0]
    boundary.basis_values_and_gradient(
        basis, point, work.scratch, coefficients, values, shares, work.strain_gradient
    )
    gradient = vector(shares, 0)
    for atom in range(1, len(shares)):
        gradient = plus(gradient, 1.0, vector(shares, atom))
    return inner(coefficients, values), gradient
