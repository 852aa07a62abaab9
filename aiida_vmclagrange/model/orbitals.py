"""A system with its basis, and the determinant that an SCF found for it."""

from dataclasses import dataclass, replace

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
    """Nuclei, ECPs and atomic orbitals, in bohr.

    The AOs are spherical and have unit norm. They follow `shells`, and within a shell TREXIO's
    order m = 0, +1, -1, +2, -2, ... `cell` holds lattice vectors as rows, or is None for a molecule.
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
        """Nuclear charges less the core electrons."""
        numbers = np.array([atomic_numbers[symbol] for symbol in self.symbols], dtype=float)
        return numbers - [ecp.core_electrons for ecp in self.ecps]

    @property
    def ao_count(self) -> int:
        return sum(shell.size for shell in self.shells)

    @property
    def volume(self) -> float:
        assert self.cell is not None
        return float(abs(np.linalg.det(self.cell)))

    def strained(self, voigt: Array) -> "System":
        """The cell and the atoms in it."""
        assert self.cell is not None
        matrix = deformation(voigt)
        return replace(self, positions=self.positions @ matrix, cell=self.cell @ matrix)

    def require_neutral_cell(self, charge: int) -> None:
        if charge and self.cell is not None:
            raise InputError(
                "A crystal must be neutral, since a charged one has no finite energy. "
                f"This one has a charge of {charge:+d}."
            )


@dataclass(frozen=True)
class Orbitals:
    """Occupied orbitals, AO by orbital: one matrix if restricted, else up then down."""

    system: System
    occupied: tuple[Array, ...]

    @property
    def restricted(self) -> bool:
        return len(self.occupied) == 1

    @property
    def electrons(self) -> tuple[int, int]:
        return self.occupied[0].shape[1], self.occupied[-1].shape[1]

    @property
    def charge(self) -> int:
        return round(self.system.charges.sum()) - sum(self.electrons)

    def split(self, gradient: Array) -> list[Array]:
        """Cut the last axis of a B, which holds the columns of `occupied` side by side, by spin."""
        return [gradient] if self.restricted else np.split(gradient, [self.electrons[0]], axis=-1)
