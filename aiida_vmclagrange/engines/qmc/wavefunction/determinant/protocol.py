"""This module says what the sampler asks of D, the antisymmetric part of `Psi = D exp(J)`.

Every number that crosses this protocol is real, and no method names a spin or a matrix. So D may be one
determinant or a sum of many, and real or complex. All that the protocol assumes is that D is linear in the
basis functions at any one electron.
"""

from typing import Any, Protocol

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Basis, Boundary
from aiida_vmclagrange.engines.qmc.simd.compiled import expose_method
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector
from aiida_vmclagrange.engines.qmc.wavefunction.gradients import BasisWork, Gradients
from aiida_vmclagrange.model.record import Array

# These are named tuples of arrays for one group of walkers. An implementation chooses their fields, apart
# from those that `move_state` and `energy_terms` promise.
State = Any
Terms = Any


class Determinant(Protocol):
    """A `Determinant` is a named tuple of tables, with methods that evaluate D.

    Python calls the methods down to `log_amplitudes`. Kernels call the rest, which are written like kernels
    and are chosen while compiling. In those, `positions` has the shape (electron, 3), in bohr, and `i` is
    the index of an electron.

    A walk calls `place_electrons` and `refresh`, and then any number of `try_move` and `accept_move`. The
    local energy calls `kinetic_energy`, and for derivatives `pull_back` and `add_coefficient_gradients`.
    """

    @property
    def basis(self) -> Basis:
        """The real functions that D is linear in at each electron, as the boundary has tabulated them."""

    def b_shape(self) -> tuple[int, int]:
        """Return the shape of B = dE/dC, which has a row for each function of `basis`."""

    def move_state(self) -> State:
        """Return new memory for moves. Its field `orbitals` holds what `log_amplitudes` reads."""

    def energy_terms(self) -> Terms:
        """Return new memory for the local energy.

        Two of its fields, both (electron, function), serve the nonlocal ECP. `kinetic_energy` fills
        `ratio_coefficients`, whose row i times the functions at a point is the real part of the ratio for a
        move of electron i to that point. The ECP adds to `h_aos` its action on the functions at each
        electron, which is the derivative of its energy by those coefficients.
        """

    def typical_node_proximity(self) -> float:
        """Return roughly the mean of `node_proximity` over `|D|^2`."""

    def draw_electrons(self, aos: Array, rng: np.random.Generator) -> list[int]:
        """Return the index of the point that each electron starts at, given the `aos` (point, function)."""

    def log_amplitudes(self, orbitals: Array) -> Array:
        """Return `ln |D|` (sample,), given the field `orbitals` of each sample's state."""

    def place_electrons(self, boundary: Boundary, positions: Array, work: BasisWork, state: State) -> None:
        """Fill the field `orbitals` of the state from the `positions`."""

    def refresh(self, state: State) -> None:
        """Compute the rest of the state from its `orbitals`, which ends the rounding errors of updates."""

    def try_move(self, boundary: Boundary, i: int, point: Vector, work: BasisWork, state: State) -> Lanes:
        """Return the ratio `D' / D` for a move of electron i to `point`, and keep that move in the state.

        The result is the modulus of the ratio, with a minus sign if the move crosses a node. So a real D
        returns the ratio itself. A complex D has no node to cross, and DMC then keeps its phase fixed.
        """

    def drift(self, boundary: Boundary, i: int, point: Vector, work: BasisWork, state: State) -> Vector:
        """Return the gradient of `ln |D|` by electron i, which is now at `point`."""

    def try_move_with_drift(
        self, boundary: Boundary, i: int, point: Vector, work: BasisWork, state: State
    ) -> tuple[Lanes, Vector]:
        """Do what `try_move` does, and also return the drift at the new `point`.

        A call of `drift` for this electron must come first, with no accepted move in between.
        """

    def real_ratio(self, state: State) -> Lanes:
        """Return the real part of the ratio for the move that was tried last. T-moves need it."""

    def accept_move(self, i: int, accepted: Lanes, state: State) -> None:
        """Make the move that was tried last, in the lanes where `accepted` is positive."""

    def node_proximity(self, state: State) -> Lanes:
        """Return a measure Q that grows as the inverse square of the distance to a node of D.

        The state must just have been refreshed. Q must stay bounded when an electron leaves the molecule.
        """

    def node_proximity_after(self, i: int, state: State) -> Lanes:
        """Return Q after the move that was tried last.

        A walk that needs Q calls `node_proximity` after each `refresh`, and this after each `try_move`.
        """

    def kinetic_energy(
        self, boundary: Boundary, positions: Array, jastrow_gradient: Array, work: BasisWork, terms: Terms
    ) -> Lanes:
        """Fill the `terms`, and return the real part of `-(laplacian D / 2 + grad J . grad D) / D`.

        That is summed over the electrons, and is in hartree. `jastrow_gradient` is grad J, (electron, 3).
        """

    def pull_back(
        self,
        boundary: Boundary,
        positions: Array,
        jastrow_gradient: Array,
        work: BasisWork,
        terms: Terms,
        gradients: Gradients,
    ) -> None:
        """Add the derivatives of `ln |D|`, and the adjoint of the local energy through D, to `gradients`.

        The adjoint covers `kinetic_energy` at a fixed grad J, and the nonlocal energy through the
        `ratio_coefficients`. So the ECP must have added its part to `h_aos`.
        """

    def add_coefficient_gradients(self, terms: Terms, out: Array) -> None:
        """Add the derivatives by the orbitals' coefficients to `out`, which is ([LOG, ENERGY], *b_shape).

        Its first axis may be cut short. The derivative of the local energy needs a `pull_back` first.
        """


expose_method(Determinant.place_electrons)
expose_method(Determinant.refresh)
expose_method(Determinant.try_move, inline=True)
expose_method(Determinant.drift, inline=True)
expose_method(Determinant.try_move_with_drift, inline=True)
expose_method(Determinant.real_ratio, inline=True)
expose_method(Determinant.accept_move, inline=True)
expose_method(Determinant.node_proximity)
expose_method(Determinant.node_proximity_after, inline=True)
expose_method(Determinant.kinetic_energy)
expose_method(Determinant.pull_back)
expose_method(Determinant.add_coefficient_gradients)
