"""Sums over stretches of a walk, in memory that does not grow with its length."""

import numpy as np

from aiida_vmclagrange.model.record import Array

Sums = dict[str, Array]


def _joined(first: Sums, second: Sums) -> Sums:
    return {name: values + second[name] for name, values in first.items()}


class TimeBlocks:
    """A block starts as `length` rounds. At twice `count` blocks, neighbours are joined and it doubles."""

    def __init__(self, length: int, count: int) -> None:
        self._length, self._count = length, count
        self._blocks: list[Sums] = []
        self._in_last = length

    def add(self, sums: Sums) -> None:
        """Those of one round. The first axis is the population."""
        if self._in_last == self._length:
            if len(self._blocks) == 2 * self._count:
                self._blocks = list(map(_joined, self._blocks[::2], self._blocks[1::2]))
                self._length *= 2
            self._blocks.append({name: np.zeros_like(values) for name, values in sums.items()})
            self._in_last = 0
        self._blocks[-1] = _joined(self._blocks[-1], sums)
        self._in_last += 1

    def by_population(self) -> Sums:
        """The first population's blocks in order, then the next one's."""
        return {
            name: np.stack([block[name] for block in self._blocks], axis=1).reshape(-1, *values.shape[1:])
            for name, values in self._blocks[0].items()
        }
