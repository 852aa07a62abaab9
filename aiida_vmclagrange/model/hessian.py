"""This module describes DFT's Hessian at one geometry, which tells a study where QMC should sample next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from aiida_vmclagrange.model.geometry import Freedom
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Array, Record


@dataclass(frozen=True)
class HessianParameters(ScfParameters):
    """These are the parameters of a Hessian job, besides those of its SCF.

    Attributes:
        fixed, cell, pressure: The ways in which the structure may move, as in `Freedom`.
        masses: The mass of each atom, in dalton. If they are given, the job also plans a displacement along
            each mode, for a study of vibrations.
        force_error: The error bar of the QMC forces for which it plans those, in hartree/bohr.
    """

    fixed: Sequence[int] = ()
    cell: str = "fixed"
    pressure: float = 0.0
    masses: Sequence[float] = ()
    force_error: float = 0.0

    @property
    def freedom(self) -> Freedom:
        """The ways in which the structure may move."""
        return Freedom(tuple(self.fixed), self.cell, self.pressure)


@dataclass(frozen=True)
class Hessian:
    """A `Hessian` holds the first and second derivatives of DFT's enthalpy, in atomic units.

    They are taken in the internal coordinates of `analysis.surface`, and stored as *offsets*: the 3N
    Cartesian displacements, and then a crystal's six strains times the cube root of its volume.

    Attributes:
        gradient: The first derivatives g (offset,).
        matrix: The second derivatives H (offset, offset).
        freedoms: The number of internal coordinates.
        steps: The displacement s along each mode (mode, offset), or None unless vibrations were planned.
        anharmonicity: `(g(s) - g(-s)) / 2 - H s` for each of those (mode, offset), or None likewise.
    """

    gradient: Array
    matrix: Array
    freedoms: int
    steps: Array | None = None
    anharmonicity: Array | None = None

    def to_record(self) -> Record:
        arrays = {name: getattr(self, name) for name in ("gradient", "matrix", "steps", "anharmonicity")}
        known = {name: array for name, array in arrays.items() if array is not None}
        return Record({"freedoms": self.freedoms}, known)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(freedoms=record.attributes["freedoms"], **record.arrays)
