"""This module lists the uncontracted Gaussians in which TurboRVB expands molecular orbitals."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array

# TurboRVB's number for one normalised Gaussian of each angular momentum.
SHELL_CODES = (16, 36, 37, 48, 51, 72)


def component_order(momentum: int) -> list[int]:
    """Return, for each of TurboRVB's functions in a shell of that l, its index in TREXIO's order of m."""
    return {1: [1, 2, 0], 2: [0, 3, 4, 2, 1]}.get(momentum, list(range(2 * momentum + 1)))


class Primitive(NamedTuple):
    """A `Primitive` is a shell of one Gaussian. `atom` counts from 0, and `exponent` is in 1/bohr²."""

    atom: int
    momentum: int
    exponent: float


@dataclass(frozen=True)
class Primitives:
    """`Primitives` holds a system's basis in uncontracted form.

    Attributes:
        shells: The distinct primitive shells, sorted by atom, l and exponent.
        contraction: The coefficients of the normalised AOs, with the shape (primitive functions, AOs).
    """

    shells: tuple[Primitive, ...]
    contraction: Array

    @classmethod
    def of(cls, system: System) -> Self:
        """Return the primitives of the system's basis."""
        placed = list(zip(system.shell_atoms, system.shells, strict=True))
        # Contractions that share an exponent share the primitive, which is then evaluated once.
        shells = sorted({Primitive(atom, s.momentum, a) for atom, s in placed for a in s.exponents})
        starts = np.cumsum([0, *(2 * shell.momentum + 1 for shell in shells)])
        first_row = dict(zip(shells, starts, strict=False))
        contraction = np.zeros((starts[-1], system.ao_count))
        column = 0
        for atom, shell in placed:
            columns = column + np.array(component_order(shell.momentum))
            for exponent, coefficient in zip(shell.exponents, shell.coefficients, strict=True):
                rows = first_row[Primitive(atom, shell.momentum, exponent)] + np.arange(shell.size)
                contraction[rows, columns] += coefficient / shell.norm
            column += shell.size
        return cls(tuple(shells), contraction)
