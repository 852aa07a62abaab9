"""This module sums over stretches of a DMC walk, in memory that does not grow with the walk's length."""

import numpy as np

from aiida_vmclagrange.model.blocks import Sums, added


class TimeBlocks:
    """`TimeBlocks` cuts the walk of each population into blocks, which at first last `length` rounds.

    Whenever there would be more than twice `count` blocks, neighbours are joined and the length doubles.
    """

    def __init__(self, length: int, count: int) -> None:
        self._length, self._count = length, count
        self._blocks: list[Sums] = []
        self._in_last = length

    def add(self, sums: Sums) -> None:
        """Add the `sums` of one round, whose first axis is the population."""
        if self._in_last == self._length:
            if len(self._blocks) == 2 * self._count:
                self._blocks = list(map(added, self._blocks[::2], self._blocks[1::2]))
                self._length *= 2
            self._blocks.append({})
            self._in_last = 0
        self._blocks[-1] = added(self._blocks[-1], sums)
        self._in_last += 1

    def by_population(self) -> Sums:
        """Return the sums of all blocks: those of the first population in order, then those of the next."""
        return {
            name: np.stack([block[name] for block in self._blocks], axis=1).reshape(-1, *values.shape[1:])
            for name, values in self._blocks[0].items()
        }
