"""This module holds a system with its basis, its occupied orbitals, and derivatives by them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from ase.data import atomic_numbers

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.basis import BasisSet, Ecp, EcpSet, Shell
from aiida_vmclagrange.model.lattice import deformation
from aiida_vmclagrange.model.record import Array

BOHR_IN_ANGSTROM = 0.529177210903
ATOMIC_PRESSURE_IN_GPA = 29421.015697


@dataclass(frozen=True)
class System:
    """A `System` holds the nuclei, their ECPs and their atomic orbitals (AOs).

    The AOs are spherical and have unit norm. They follow the order of `shells`, and within a shell TREXIO's
    order m = 0, +1, -1, +2, -2, ...

    Attributes:
        symbols: The element of each atom.
        positions: The nuclei (atom, 3), in bohr.
        cell: The lattice vectors as rows, in bohr, or None for a molecule.
        ecps: The ECP of each atom.
        shells: The shells of all atoms.
        shell_atoms: The index of each shell's atom.
    """

    symbols: tuple[str, ...]
    positions: Array
    cell: Array | None
    ecps: tuple[Ecp, ...]
    shells: tuple[Shell, ...]
    shell_atoms: tuple[int, ...]

    @classmethod
    def build(
        cls, symbols: list[str], positions: Array, cell: Array | None, basis: BasisSet, ecps: EcpSet
    ) -> "System":
        """Return the system in which each atom has the basis and the ECP of its element."""
        placed = [(atom, shell) for atom, symbol in enumerate(symbols) for shell in basis[symbol]]
        return cls(
            symbols=tuple(symbols),
            positions=np.array(positions, dtype=float),
            cell=cell,
            ecps=tuple(ecps[symbol] for symbol in symbols),
            shells=tuple(shell for _, shell in placed),
            shell_atoms=tuple(atom for atom, _ in placed),
        )

    @property
    def charges(self) -> Array:
        """The nuclear charges less the core electrons, (atom,)."""
        numbers = np.array([atomic_numbers[symbol] for symbol in self.symbols], dtype=float)
        return numbers - [ecp.core_electrons for ecp in self.ecps]

    @property
    def ao_count(self) -> int:
        """The number of AOs."""
        return sum(shell.size for shell in self.shells)

    @property
    def volume(self) -> float:
        """The volume of a crystal's cell, in bohr^3."""
        assert self.cell is not None
        return float(abs(np.linalg.det(self.cell)))

    def strained(self, voigt: Array) -> "System":
        """Return the crystal with its cell and its atoms under the strain `voigt` (6,)."""
        assert self.cell is not None
        matrix = deformation(voigt)
        return replace(self, positions=self.positions @ matrix, cell=self.cell @ matrix)

    def require_neutral_cell(self, charge: int) -> None:
        """Raise `InputError` if the system is a crystal and its total `charge` is not zero."""
        if charge and self.cell is not None:
            raise InputError(
                "A crystal must be neutral, since a charged one has no finite energy. "
                f"This one has a charge of {charge:+d}."
            )


@dataclass(frozen=True)
class Orbitals:
    """`Orbitals` holds the occupied orbitals of a system.

    Attributes:
        system: The nuclei and the AOs.
        occupied: The coefficients (AO, orbital): one matrix that both spins share, or one for spin up and
            then one for spin down.
    """

    system: System
    occupied: tuple[Array, ...]

    @property
    def restricted(self) -> bool:
        """Whether both spins share their orbitals."""
        return len(self.occupied) == 1

    @property
    def electrons(self) -> tuple[int, int]:
        """The numbers of spin-up and of spin-down electrons, without those in the cores."""
        return self.occupied[0].shape[1], self.occupied[-1].shape[1]

    @property
    def charge(self) -> int:
        """The total charge, in elementary charges."""
        return round(self.system.charges.sum()) - sum(self.electrons)


@dataclass(frozen=True)
class OrbitalGradient:
    """An `OrbitalGradient` is B = dE/dC, the derivative of the energy by the orbitals' coefficients.

    Each part has the shape (..., AO, orbital), in hartree. Any leading axes, such as the block, are kept.

    Attributes:
        up: The derivative by the spin-up orbitals, or by the orbitals that both spins share if restricted.
        down: The derivative by the spin-down orbitals, or None if restricted.
    """

    up: Array
    down: Array | None = None

    @classmethod
    def from_columns(cls, orbitals: Orbitals, columns: Array) -> Self:
        """Return the parts of a B as it is stored, with the columns of `orbitals.occupied` side by side."""
        up = orbitals.electrons[0]
        return cls(columns) if orbitals.restricted else cls(columns[..., :up], columns[..., up:])

    @property
    def spins(self) -> list[Array]:
        """The parts, one for each matrix of `Orbitals.occupied`."""
        return [self.up] if self.down is None else [self.up, self.down]
