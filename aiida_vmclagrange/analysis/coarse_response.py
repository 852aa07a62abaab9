"""Error bars from coarse solves for every block, and the value from tight solves for the two halves of all.

The response is linear in B. So the tight solves give the exact mean, and the difference of the halves is a
sample of the noise on which the coarse solves can be tested.
"""

from collections.abc import Callable, Sequence

import numpy as np

from aiida_vmclagrange.model.blocks import Blocks, Corrections, along_blocks
from aiida_vmclagrange.model.forces import Estimate, Forces
from aiida_vmclagrange.model.record import Array

HALVES = 2
# A flaw of this size changes an error bar by 8% if it is independent of the noise, as that of a grid is.
LARGEST_FLAW = 0.4


def _each(function: Callable[..., Array], *parts: Corrections) -> Corrections:
    records = [part.to_record().arrays for part in parts]
    shared = (name for name in records[0] if all(name in record for record in records))
    return Corrections(**{name: function(*(record[name] for record in records)) for name in shared})


def _regrouped(values: Array, blocks: Blocks, most: int) -> Array:
    """The means over the groups of `blocks.regrouped(most)`."""
    sums = {name: blocks.sums[name] for name in ("samples", "weight")}
    sums = Blocks(sums | {"values": values * along_blocks(sums["weight"], values)}).regrouped(most).sums
    return sums["values"] / along_blocks(sums["weight"], values)


def joined(rounds: Sequence[tuple[Blocks, Corrections]], most: int) -> tuple[Blocks, Corrections]:
    """At most `most` blocks. That each round's B is centred on its own means matters in second order only."""
    blocks, responses = Blocks.concatenate([own for own, _ in rounds]), [own for _, own in rounds]
    corrections = _each(lambda *parts: _regrouped(np.concatenate(parts), blocks, most), *responses)
    return blocks.regrouped(most), corrections


def _tight_minus_coarse(blocks: Blocks, coarse: Corrections, tight: Corrections) -> tuple[Array, Corrections]:
    """Each half's share of the weight, and what its coarse correction lacks."""
    weights = blocks.regrouped(HALVES).sums["weight"]
    misses = _each(lambda rough, exact: exact - _regrouped(rough, blocks, HALVES), coarse, tight)
    return weights / weights.sum(), misses


def anchored(blocks: Blocks, coarse: Corrections, tight: Corrections) -> Corrections:
    """The coarse corrections, all moved alike so that their mean is the tight one."""
    shares, misses = _tight_minus_coarse(blocks, coarse, tight)
    return _each(lambda rough, miss: rough + np.tensordot(shares, miss, axes=1), coarse, misses)


def flaw(blocks: Blocks, coarse: Corrections, tight: Corrections, provisional: Forces) -> float:
    """The noise that the coarse solves get wrong, over the error bars: of forces, pressure or stress."""
    shares, misses = _tight_minus_coarse(blocks, coarse, tight)

    def noise_of_mean(halves: Array) -> float:
        return float(np.sqrt(shares.prod()) * np.linalg.norm(halves[0] - halves[1]))

    def in_error_bars(noise: float, estimates: dict[str, Estimate]) -> float:
        return noise / max(float(np.linalg.norm(estimates["unbiased"].error)), 1e-12)

    wrong = noise_of_mean(misses.forces)
    # The halves may be close by chance. If the solves get even that all wrong, so they do the whole noise.
    if wrong > noise_of_mean(tight.forces):
        wrong = max(wrong, float(np.linalg.norm(provisional.forces["correction"].error)))
    noises = {name: noise_of_mean(miss) for name, miss in misses.to_record().arrays.items()}
    noises["forces"] = wrong
    return max(in_error_bars(noises[name], estimates) for name, estimates in provisional.derivatives.items())
