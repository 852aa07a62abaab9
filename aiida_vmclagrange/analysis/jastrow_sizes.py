"""This module compares Jastrow factors of several sizes, for the table of a parameter study."""

from typing import Any, NamedTuple

import numpy as np

from aiida_vmclagrange.analysis.rmse import Labels, rmse
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.jastrow import SIZES

_ERROR_BARS = 3


class Variant(NamedTuple):
    """A `Variant` is one form of the Jastrow factor, with its results.

    Attributes:
        size: Its name in `SIZES`.
        four_body: Whether it has four-body terms.
        parameters: The number of its parameters.
        runs: Its result on each frame.
    """

    size: str
    four_body: bool
    parameters: int
    runs: list[Forces]

    @property
    def rank(self) -> tuple[int, bool]:
        """The key that sorts variants by their size, and then by whether they have four-body terms."""
        return list(SIZES).index(self.size), self.four_body

    def energy_above(self, other: "Variant") -> tuple[float, float]:
        """Return this variant's energy less the other's, averaged over frames, and its error, in hartree."""
        if other is self:
            return 0.0, 0.0
        ours, theirs = (np.array([run.energy for run in variant.runs]) for variant in (self, other))
        error = np.linalg.norm([ours[:, 1], theirs[:, 1]]) / len(ours)
        return float(np.mean(ours[:, 0] - theirs[:, 0])), float(error)


def compare_variants(variants: list[Variant], reference: Labels | None) -> list[dict[str, Any]]:
    """Return one row of the table for each variant, from the smallest to the largest.

    Energies are given relative to the largest variant's. Forces are compared with `reference` by `rmse`, or
    with the largest variant's if that is None. A row's `above_smaller` marks an energy that lies clearly
    above that of a less flexible factor, which shows that an optimisation has not converged.
    """
    variants = sorted(variants, key=lambda variant: variant.rank)
    largest, rows = variants[-1], []
    for variant in variants:
        smaller = [other for other in variants if all(np.less_equal(other.rank, variant.rank))]
        row = {
            "size": variant.size,
            "four_body": variant.four_body,
            "parameters": variant.parameters,
            "energy": dict(zip(("value", "error"), variant.energy_above(largest), strict=True)),
            "above_smaller": any(
                difference > _ERROR_BARS * error for difference, error in map(variant.energy_above, smaller)
            ),
        }
        if reference is not None or variant is not largest:
            against = reference or Labels.from_runs(largest.runs, "unbiased")
            row |= rmse(Labels.from_runs(variant.runs, "unbiased"), against)
        rows.append(row)
    return rows
