"""This module expands the SCF energy to second order in the rotations of occupied into virtual orbitals.

A rotation is a flat vector x of angles: the matrices (virtual, occupied) of all spins, one after the other.
With g the orbital gradient and A the orbital Hessian, it changes the energy by

    2 occupation (g . x + x . A x / 2)
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
from pyscf.dft.gen_grid import Grids

from aiida_vmclagrange.engines.pyscf.rotations.retained_space import RetainedSpace
from aiida_vmclagrange.engines.pyscf.rotations.xc_kernel import XcKernel
from aiida_vmclagrange.model.record import Array

_OFF_AXIS_BOHR = 1e-4
_SYMMETRY_BROKEN = 1e-2

# A kernel takes each spin's changes of the occupied orbitals (vector, AO, occupied). It returns the changes
# of the potential's matrix times the occupied orbitals, with the same shapes.
Kernel = Callable[[list[Array]], list[Array]]


class SpinChannel:
    """A `SpinChannel` holds one spin's orbitals, canonical within the occupied and the virtual space.

    Attributes:
        fock: The Fock matrix (AO, AO), in hartree.
        rotation: The orthogonal matrix that takes the given occupied orbitals to the canonical ones.
        occupied: The canonical occupied orbitals (AO, occupied).
        virtual: The canonical virtual orbitals (AO, virtual), which span the rest of the retained space.
        occupied_energies: The occupied orbitals' energies, in hartree.
        virtual_energies: The virtual orbitals' energies, in hartree.
        gaps: The differences of these energies, with shape (virtual, occupied).
    """

    def __init__(self, occupied: Array, fock: Array, space: RetainedSpace) -> None:
        self.fock = fock
        self.occupied_energies, self.rotation = np.linalg.eigh(occupied.T @ fock @ occupied)
        self.occupied = occupied @ self.rotation
        virtual = space.complement(occupied)
        self.virtual_energies, vectors = scipy.linalg.eigh(
            virtual.T @ fock @ virtual, virtual.T @ space.overlap @ virtual
        )
        self.virtual = virtual @ vectors
        self.gaps = self.virtual_energies[:, None] - self.occupied_energies

    def virtual_occupied(self, matrices: Array) -> Array:
        """Return the blocks (..., virtual, occupied) of matrices (..., AO, AO)."""
        return self.virtual.T @ matrices @ self.occupied

    def rotated(self, angles: Array) -> Array:
        """Return the occupied orbitals after an exact, finite rotation by `angles` (virtual, occupied)."""
        left, sizes, right = np.linalg.svd(angles, full_matrices=False)
        change = self.occupied @ right.T * (np.cos(sizes) - 1) + self.virtual @ left * np.sin(sizes)
        return self.occupied + change @ right


class Expansion:
    """An `Expansion` holds the SCF energy, its gradient and its Hessian at one set of orbitals.

    Args:
        mean_field: The mean field whose energy is expanded. Its own orbitals are neither used nor changed.
        occupied: Each spin's occupied orbitals (AO, occupied), which need not be converged.
        space: The part of the basis in which the orbitals may lie.
        hcore: The core Hamiltonian (AO, AO), or None to take it from `mean_field`.

    Attributes:
        mean_field: A copy of the given mean field that holds these orbitals.
        spins: A `SpinChannel` for each spin.
        occupation: The number of electrons in an occupied orbital: 2 if restricted, and 1 otherwise.
        energy: The total energy, in hartree.
        gradient: The orbital gradient g, which is the virtual-occupied block of the Fock matrix, flattened.
        gaps: The differences of orbital energies in the same order, which approximate the diagonal of A.
    """

    def __init__(
        self, mean_field: Any, occupied: list[Array], space: RetainedSpace, hcore: Array | None = None
    ) -> None:
        self.space, self.restricted = space, len(occupied) == 1
        self.occupation = 2.0 if self.restricted else 1.0
        self._hcore = mean_field.get_hcore() if hcore is None else hcore
        density = self._for_pyscf([self.occupation * matrix @ matrix.T for matrix in occupied])
        potential = mean_field.get_veff(dm=density)
        self.energy = float(mean_field.energy_tot(density, self._hcore, potential))
        focks = self.by_spin(self._hcore + potential)
        self.spins = [SpinChannel(matrix, fock, space) for matrix, fock in zip(occupied, focks, strict=True)]
        self.gaps = np.concatenate([spin.gaps.ravel() for spin in self.spins])
        self.gradient = np.concatenate([spin.virtual_occupied(spin.fock).ravel() for spin in self.spins])
        self.is_dft = hasattr(mean_field, "xc")
        self.mean_field = mean_field.copy()
        self.put_into(self.mean_field)

    def put_into(self, mean_field: Any) -> None:
        """Give `mean_field` these orbitals, their energies and occupations, and the total energy.

        The occupied orbitals come first, even if a virtual one lies lower.
        """
        spins = self.spins
        energies = [np.concatenate([s.occupied_energies, s.virtual_energies]) for s in spins]
        filled = [np.arange(len(energies[0])) < s.occupied.shape[1] for s in spins]
        mean_field.e_tot, mean_field.mo_energy = self.energy, self._for_pyscf(energies)
        mean_field.mo_coeff = self._for_pyscf([np.hstack([s.occupied, s.virtual]) for s in spins])
        mean_field.mo_occ = self.occupation * self._for_pyscf(filled)

    @property
    def gradient_norm(self) -> float:
        """The norm of the orbital gradient by PySCF's convention, `occupation |g|`, in hartree."""
        return self.occupation * float(np.linalg.norm(self.gradient))

    def _for_pyscf(self, by_spin: list[Array]) -> Array:
        return by_spin[0] if self.restricted else np.array(by_spin)

    def by_spin(self, values: Any) -> list[Array]:
        """Return a result of PySCF, which has a spin axis only if unrestricted, as a list over spins."""
        return [np.asarray(values)] if self.restricted else [np.asarray(value) for value in values]

    @staticmethod
    def flatten(by_spin: list[Array]) -> Array:
        """Join each spin's matrices (vector, row, column) into one flat row for each vector."""
        return np.hstack([matrices.reshape(len(matrices), -1) for matrices in by_spin])

    def _unflatten(self, vectors: Array) -> list[Array]:
        parts = np.split(vectors, [self.spins[0].gaps.size], axis=1)
        return [p.reshape(len(vectors), *s.gaps.shape) for s, p in zip(self.spins, parts, strict=False)]

    def rotated(self, vector: Array) -> Self:
        """Return the expansion about the orbitals that the rotation `vector` leads to."""
        parts = self._unflatten(vector[None])
        occupied = [spin.rotated(angles[0]) for spin, angles in zip(self.spins, parts, strict=True)]
        return type(self)(self.mean_field, occupied, self.space, self._hcore)

    @cached_property
    def free_rotations(self) -> Array:
        """The orbital rotations that turn the state of an atom or a linear molecule about its nuclei.

        They are orthonormal rows, and exist only if the state lacks the symmetry of the nuclei, as that of OH
        does. They cost no energy, so A is singular along them, or holds only the error of the integration
        grid.
        """
        mole = self.mean_field.mol
        centre = mole.atom_coords().mean(axis=0)
        offsets = mole.atom_coords() - centre
        axes = np.linalg.eigh(offsets.T @ offsets)[1].T
        axes = axes[[np.abs(np.cross(offsets, axis)).max() < _OFF_AXIS_BOHR for axis in axes]]
        if not (len(axes) and self.gaps.size):
            return np.zeros((0, self.gaps.size))
        with mole.with_common_origin(centre):
            generators = np.tensordot(axes, mole.intor("int1e_cg_irxp"), 1)
        turns = self.flatten([spin.virtual_occupied(generators) for spin in self.spins])
        _, sizes, directions = np.linalg.svd(turns, full_matrices=False)
        return directions[sizes > _SYMMETRY_BROKEN]

    def without_free_rotations(self, vectors: Array) -> Array:
        """Return `vectors` (vector, rotation) with the `free_rotations` projected out."""
        free = self.free_rotations
        return vectors - vectors @ free.T @ free if len(free) else vectors

    @property
    def level(self) -> int:
        """The level of the mean field's integration grid."""
        return self.mean_field.grids.level

    def kernel_on(self, level: int, opposite_spins: bool = False) -> Kernel:
        """Return the exchange-correlation kernel on the grid of `level`, or on the SCF's if that is coarser.

        `opposite_spins` selects the triplet kernel of a restricted determinant.
        """
        mean_field = self.mean_field.copy()
        if level < self.level:
            mean_field.grids = Grids(mean_field.mol).set(level=level).build(with_non0tab=True)
        return XcKernel(mean_field, [spin.occupied for spin in self.spins], opposite_spins)

    @cached_property
    def _xc_kernel(self) -> Kernel:
        return self.kernel_on(self.level)

    def _two_electron(self, densities: Array, with_coulomb: bool, hermi: int) -> Any:
        """Return each spin's Coulomb and exact-exchange matrices for `densities` (spin, vector, AO, AO).

        `hermi` is PySCF's flag: 1 for symmetric density matrices, and 2 for antisymmetric ones.
        """
        mean_field = self.mean_field
        # `near` and `far` are the fractions of exact exchange at short and at long range.
        omega, far, near = (
            mean_field._numint.rsh_and_hybrid_coeff(mean_field.xc) if self.is_dft else (0, 0, 1.0)
        )
        if near and with_coulomb:
            coulomb, exchange = mean_field.get_jk(dm=densities)
            potentials = self.occupation * coulomb.sum(axis=0) - near * exchange
        elif near:
            potentials = -near * mean_field.get_k(dm=densities, hermi=hermi)
        elif with_coulomb:
            potentials = [mean_field.get_j(dm=self.occupation * densities.sum(axis=0))] * len(self.spins)
        else:
            potentials = np.zeros_like(densities)
        if omega:
            potentials = potentials - (far - near) * mean_field.get_k(dm=densities, hermi=hermi, omega=omega)
        return potentials

    def _induced(self, changes: list[Array], kind: str = "internal", kernel: Kernel | None = None) -> Array:
        """Return the flattened change of the Fock matrix's virtual-occupied block.

        `changes` holds each spin's changes of the occupied orbitals, with shape (vector, AO, occupied).
        """
        halves = np.array([change @ s.occupied.T for s, change in zip(self.spins, changes, strict=True)])
        imaginary = kind == "complex"
        densities = halves - halves.swapaxes(2, 3) if imaginary else halves + halves.swapaxes(2, 3)
        potentials = self._two_electron(densities, kind == "internal", hermi=2 if imaginary else 1)
        acted = [matrix @ spin.occupied for spin, matrix in zip(self.spins, potentials, strict=True)]
        if self.is_dft and not imaginary:
            local = (kernel or self._xc_kernel)(changes)
            acted = [ours + theirs for ours, theirs in zip(acted, local, strict=True)]
        return self.flatten([spin.virtual.T @ part for spin, part in zip(self.spins, acted, strict=True)])

    def apply_hessian(self, vectors: Array, kind: str = "internal", kernel: Kernel | None = None) -> Array:
        """Return the product of the orbital Hessian A with each row of `vectors`.

        Args:
            vectors: The rotations, with shape (vector, rotation).
            kind: "internal" for real rotations that keep the form of the determinant, "unrestricted" for
                those that turn the two spins of a restricted one in opposite directions, or "complex" for
                imaginary ones.
            kernel: The exchange-correlation kernel. None means that of internal rotations on the SCF's grid,
                so DFT needs one for the kind "unrestricted".
        """
        changes = [s.virtual @ part for s, part in zip(self.spins, self._unflatten(vectors), strict=True)]
        return self.gaps * vectors + self._induced(changes, kind, kernel)
