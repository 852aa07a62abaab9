"""This module holds the result of a run: the energy and its derivatives, with their error bars."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from ase.formula import Formula

from aiida_vmclagrange.model.record import Array, Json, Record

PARTS = ("biased", "correction", "unbiased")
WHOLE_ERROR, SAMPLING_ALONE = "sampling and optimization", "sampling alone"
_DERIVATIVES = "forces", "pressure", "stress"
# A record stores these fields of `Forces` as they are, under their own names.
_ATTRIBUTES = "samples", "blocks", "core_seconds", "optimization_ratio"
_COVARIANCES = "covariance", "stress_covariance", "forces_stress_covariance"


class Estimate(NamedTuple):
    """An `Estimate` is a mean `value` and its standard `error`, which have the same shape."""

    value: Array
    error: Array

    def as_json(self) -> dict[str, Any]:
        """Return the `value` and the `error` as plain numbers or nested lists."""
        return {"value": self.value.tolist(), "error": self.error.tolist()}


@dataclass(frozen=True)
class Forces:
    """A `Forces` is the result of a run, in atomic units.

    The forces, the pressure and the stress are each keyed by `PARTS`, with `unbiased = biased + correction`,
    and are empty if they were not measured. Their error bars and covariances include the noise of the
    sampling and that of the Jastrow factor's optimisation.

    Attributes:
        symbols: The element of each atom.
        energy: The total energy, in hartree.
        forces: `-dE/dR` (atom, 3), in hartree/bohr.
        pressure: `-dE/dV` of a crystal, in hartree/bohr^3.
        covariance: The covariance (3N, 3N) of the unbiased forces.
        samples: The number of samples.
        blocks: The number of blocks in the jackknife, after reblocking.
        core_seconds: The cost of the sampling.
        optimization_ratio: The variance from the optimisation over that from the sampling. If it is None, as
            in results that release 0.1 stored, the error bars are those of the sampling alone.
        stress: `dE/d strain / V` (6,) in the order xx, yy, zz, yz, xz, xy, in hartree/bohr^3.
        stress_covariance: The covariance (6, 6) of the unbiased stress, or None without a stress.
        forces_stress_covariance: The covariance (3N, 6) between the unbiased forces and stress, or None.
        dmc: The settings on which a DMC result depends, as in `Blocks.dmc`. It is None for VMC.
    """

    symbols: tuple[str, ...]
    energy: Estimate
    forces: dict[str, Estimate]
    pressure: dict[str, Estimate]
    covariance: Array
    samples: int
    blocks: int
    core_seconds: float
    optimization_ratio: float | None = None
    stress: dict[str, Estimate] = field(default_factory=dict)
    stress_covariance: Array | None = None
    forces_stress_covariance: Array | None = None
    dmc: Json | None = None

    @property
    def derivatives(self) -> dict[str, dict[str, Estimate]]:
        """The measured derivatives of the energy, under the names "forces", "pressure" and "stress"."""
        return {name: getattr(self, name) for name in _DERIVATIVES if getattr(self, name)}

    @property
    def largest_error(self) -> float:
        """The largest error bar of any component of the unbiased forces, in hartree/bohr."""
        return float(self.forces["unbiased"].error.max())

    @property
    def error_bars(self) -> str:
        """The words that tell the user which kinds of noise the error bars include."""
        return SAMPLING_ALONE if self.optimization_ratio is None else WHOLE_ERROR

    @property
    def optimization_error(self) -> float:
        """The part of `largest_error` that comes from the optimisation, which no sampling removes."""
        ratio = self.optimization_ratio or 0.0
        return self.largest_error * (ratio / (1 + ratio)) ** 0.5

    def with_both_errors(self, estimate: Estimate) -> dict[str, Any]:
        """Return the JSON of a force, pressure or stress, with its error bar also split by source."""
        ratio = self.optimization_ratio
        sampling = estimate.error / (1 + (ratio or 0.0)) ** 0.5
        optimization = None if ratio is None else (sampling * ratio**0.5).tolist()
        return estimate.as_json() | {"sampling_error": sampling.tolist(), "optimization_error": optimization}

    def to_record(self) -> Record:
        estimates = {"energy": self.energy}
        for quantity, parts in self.derivatives.items():
            estimates |= {f"{quantity}_{part}": estimate for part, estimate in parts.items()}
        arrays = {name: getattr(self, name) for name in _COVARIANCES if getattr(self, name) is not None}
        for name, estimate in estimates.items():
            arrays |= {name: np.asarray(estimate.value), f"{name}_error": np.asarray(estimate.error)}
        attributes = {
            "symbols": list(self.symbols),
            **{name: getattr(self, name) for name in _ATTRIBUTES},
            # These repeat values from the arrays, so that queries can filter on them.
            "formula": Formula.from_list(list(self.symbols)).format("hill"),
            "energy": float(self.energy.value),
            "largest_error": self.largest_error,
        }
        return Record(attributes | ({"dmc": self.dmc} if self.dmc else {}), arrays)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        attributes, arrays = record

        def estimate(name: str) -> Estimate:
            return Estimate(arrays[name], arrays[f"{name}_error"])

        def parts(quantity: str) -> dict[str, Estimate]:
            return {part: estimate(f"{quantity}_{part}") for part in PARTS if f"{quantity}_{part}" in arrays}

        own: Json = {name: attributes[name] for name in (*_ATTRIBUTES, "dmc") if name in attributes}
        own |= {name: arrays[name] for name in _COVARIANCES if name in arrays}
        own |= {quantity: parts(quantity) for quantity in _DERIVATIVES}
        return cls(tuple(attributes["symbols"]), estimate("energy"), **own)
