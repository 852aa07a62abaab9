"""DFT's picture of the energy surface around one geometry, by which QMC chooses where to sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from aiida_vmclagrange.model.geometry import Freedom
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Array, Record


@dataclass(frozen=True)
class HessianParameters(ScfParameters):
    """With `masses`, the job also chooses the steps along the modes for forces of `force_error`."""

    fixed: Sequence[int] = ()
    cell: str = "fixed"
    pressure: float = 0.0
    masses: Sequence[float] = ()
    force_error: float = 0.0

    @property
    def freedom(self) -> Freedom:
        return Freedom(tuple(self.fixed), self.cell, self.pressure)


@dataclass(frozen=True)
class Hessian:
    """The enthalpy's first and second derivatives in a `Chart`, given by offsets.

    `freedoms` is the size of that chart. For vibrations, each row of `steps` is the offset along one mode,
    and that of `anharmonicity` is what half the gradient's change between its two ends has beyond `matrix`.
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
