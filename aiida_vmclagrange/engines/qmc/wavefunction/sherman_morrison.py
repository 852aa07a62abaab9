"""Sherman-Morrison updates of a Slater matrix's transposed inverse, when one electron's row changes.

Sherman and Morrison, Ann. Math. Stat. 21, 124 (1950), doi:10.1214/aoms/1177729893.
"""

from aiida_vmclagrange.engines.qmc.simd.algebra import add_scaled, inner
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, if_less
from aiida_vmclagrange.model.record import Array


@inlined
def try_row(inverse: Array, i: int, row: Array, overlaps: Array) -> Lanes:
    """The determinant's ratio for a new row i. Row j of the inverse would lose `overlaps[j]` times row i."""
    ratio = inner(row, inverse[i])
    scale = 1 / ratio
    for j in range(len(inverse)):
        if j != i:
            overlaps[j] = scale * inner(row, inverse[j])
    return ratio


@inlined
def update_inverse(inverse: Array, i: int, overlaps: Array, ratio: Lanes, accepted: Lanes) -> None:
    """Take the row that was tried last, in the lanes where `accepted` is positive."""
    for j in range(len(inverse)):
        if j != i:
            add_scaled(inverse[j], if_less(0.0, accepted, -overlaps[j], 0.0), inverse[i])
    scale = if_less(0.0, accepted, 1 / ratio, 1.0)
    for k in range(inverse.shape[1]):
        inverse[i, k] *= scale
