"""This module combines coarse response solves, which give the error bars, with tight ones for the value.

Each block gets a coarse solve, and each half of all the blocks gets a tight one. The response is linear in B,
so the two tight solves give the exact mean. The difference between the halves is a sample of the noise, on
which the coarse solves are tested.
"""

from collections.abc import Callable, Sequence

import numpy as np

from aiida_vmclagrange.model.blocks import Blocks, Corrections, along_blocks
from aiida_vmclagrange.model.forces import Estimate, Forces
from aiida_vmclagrange.model.record import Array

HALVES = 2
# The coarse solves may get this fraction of the noise wrong. That changes an error bar by 8% if their error
# is independent of the noise, as that of a grid is.
MAX_COARSE_ERROR = 0.4


def _each(function: Callable[..., Array], *parts: Corrections) -> Corrections:
    """Apply `function` to the forces of all `parts`, and to their pressures and stresses if all have any."""
    records = [part.to_record().arrays for part in parts]
    shared = (name for name in records[0] if all(name in record for record in records))
    return Corrections(**{name: function(*(record[name] for record in records)) for name in shared})


def _regrouped(values: Array, blocks: Blocks, most: int) -> Array:
    """Return the weighted means of per-block `values` over the groups of `blocks.regrouped(most)`."""
    sums = {name: blocks.sums[name] for name in ("samples", "weight")}
    sums = Blocks(sums | {"values": values * along_blocks(sums["weight"], values)}).regrouped(most).sums
    return sums["values"] / along_blocks(sums["weight"], values)


def joined_rounds(rounds: Sequence[tuple[Blocks, Corrections]], most: int) -> tuple[Blocks, Corrections]:
    """Join the blocks and corrections of several rounds, and regroup both alike into at most `most` blocks.

    Each round's B is centred on its own means, which matters in second order only.
    """
    blocks, responses = Blocks.concatenate([own for own, _ in rounds]), [own for _, own in rounds]
    corrections = _each(lambda *parts: _regrouped(np.concatenate(parts), blocks, most), *responses)
    return blocks.regrouped(most), corrections


def _tight_minus_coarse(blocks: Blocks, coarse: Corrections, tight: Corrections) -> tuple[Array, Corrections]:
    """Return each half's fraction of the total weight, and its tight correction less its coarse one."""
    weights = blocks.regrouped(HALVES).sums["weight"]
    misses = _each(lambda rough, exact: exact - _regrouped(rough, blocks, HALVES), coarse, tight)
    return weights / weights.sum(), misses


def shifted_to_tight(blocks: Blocks, coarse: Corrections, tight: Corrections) -> Corrections:
    """Return the coarse corrections, all shifted by one constant so that their mean is the tight one.

    `coarse` has one correction for each of the `blocks`, and `tight` has one for each half of them.
    """
    shares, misses = _tight_minus_coarse(blocks, coarse, tight)
    return _each(lambda rough, miss: rough + np.tensordot(shares, miss, axes=1), coarse, misses)


def coarse_error(blocks: Blocks, coarse: Corrections, tight: Corrections, provisional: Forces) -> float:
    """Return the part of the noise that the coarse solves get wrong, in units of the error bars.

    Args:
        blocks: All the sampled blocks.
        coarse: The coarse correction of each block.
        tight: The tight correction of each half of the blocks.
        provisional: The result that was assembled from the coarse corrections.

    Returns:
        The largest such ratio among the forces, the pressure and the stress.
    """
    shares, misses = _tight_minus_coarse(blocks, coarse, tight)

    def noise_of_mean(halves: Array) -> float:
        return float(np.sqrt(shares.prod()) * np.linalg.norm(halves[0] - halves[1]))

    def in_error_bars(noise: float, estimates: dict[str, Estimate]) -> float:
        return noise / max(float(np.linalg.norm(estimates["unbiased"].error)), 1e-12)

    wrong = noise_of_mean(misses.forces)
    # The halves may agree by chance. If the coarse solves miss even their small difference by more than its
    # size, the whole noise of the correction is taken to be wrong.
    if wrong > noise_of_mean(tight.forces):
        wrong = max(wrong, float(np.linalg.norm(provisional.forces["correction"].error)))
    noises = {name: noise_of_mean(miss) for name, miss in misses.to_record().arrays.items()}
    noises["forces"] = wrong
    return max(in_error_bars(noises[name], estimates) for name, estimates in provisional.derivatives.items())
