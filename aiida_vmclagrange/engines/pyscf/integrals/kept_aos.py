"""The AOs on the grid, kept from one SCF cycle to the next. To evaluate them is half of a cycle's time."""

from collections.abc import Iterator
from typing import Any

from pyscf.dft.gen_grid import BLKSIZE
from pyscf.dft.numint import NumInt

_MAX_NUMBERS = 30_000_000
# An AO and its gradient.
_MAX_COMPONENTS = 4


class KeptAos(NumInt):
    """Serves one molecule and one grid."""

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
            # As one block, since PySCF writes each block over the last.
            whole = (points // BLKSIZE + 1) * BLKSIZE
            self._by_order[deriv] = list(super().block_loop(mol, grids, nao, deriv, blksize=whole))
        return iter(self._by_order[deriv])
