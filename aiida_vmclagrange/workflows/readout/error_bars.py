"""This module reads the error bars and the cost of an estimate from its outputs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aiida_vmclagrange.model.settings import Settings


class ErrorsAndCost(NamedTuple):
    """The error bars of an estimate, and what its samples have cost.

    Attributes:
        force_error: The largest error bar of a force component, in hartree/bohr.
        optimization_error: The part of `force_error` that the optimisation leaves, and no sampling removes.
        energy_error: The error bar of the energy, in hartree.
        samples: The number of samples.
        core_seconds: The time that the sampling took, summed over its cores.
    """

    force_error: float
    optimization_error: float
    energy_error: float
    samples: int
    core_seconds: float

    def error_ratio(self, targets: Settings) -> float:
        """Return the largest ratio of an error bar to its target."""
        return targets.error_ratio(self.force_error, self.energy_error)


def errors_and_cost(outputs: Mapping[str, Any]) -> ErrorsAndCost | None:
    """Return the figures of the output `forces` or `biased`, or None if there is neither."""
    if "forces" in outputs:
        forces = outputs["forces"].get_model()
        errors = forces.largest_error, forces.optimization_error, float(forces.energy.error)
        return ErrorsAndCost(*errors, forces.samples, forces.core_seconds)
    if "biased" not in outputs:
        return None
    result = outputs["biased"].get_dict()
    whole, floor = (
        np.max(result["forces"]["biased"].get(name) or 0.0) for name in ("error", "optimization_error")
    )
    sampling = result["sampling"]
    return ErrorsAndCost(
        whole, floor, result["energy"]["error"], sampling["samples"], sampling["core_seconds"]
    )
