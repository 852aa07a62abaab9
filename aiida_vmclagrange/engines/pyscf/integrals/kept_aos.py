"""This module keeps the AOs' values on the DFT grid between SCF cycles, which halves the time of a cycle."""

from collections.abc import Iterator
from typing import Any

from pyscf.dft.gen_grid import BLKSIZE
from pyscf.dft.numint import NumInt

_MAX_NUMBERS = 30_000_000
# An AO needs its value and, for a GGA, the three components of its gradient.
_MAX_COMPONENTS = 4


class KeptAos(NumInt):
    """`KeptAos` is a PySCF `NumInt` that evaluates the AOs only once, if their values fit into memory.

    An instance must serve only one molecule and one grid, since it notices no change of either.
    """

    def __init__(self) -> None:
        super().__init__()
        self._by_order: dict[int, list[Any]] = {}

    def block_loop(
        self, mol: Any, grids: Any, nao: Any = None, deriv: int = 0, *rest: Any, **named: Any
    ) -> Iterator[Any]:
        points = len(grids.weights)
        if _MAX_COMPONENTS * points * mol.nao > _MAX_NUMBERS:
            return super().block_loop(mol, grids, nao, deriv, *rest, **named)
        if deriv not in self._by_order:
            # The grid is taken as one block, since PySCF writes each block over the previous one.
            whole = (points // BLKSIZE + 1) * BLKSIZE
            self._by_order[deriv] = list(super().block_loop(mol, grids, nao, deriv, blksize=whole))
        return iter(self._by_order[deriv])
