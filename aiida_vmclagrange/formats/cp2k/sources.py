"""This module writes the source terms, or right-hand sides, of the response as the matrices that CP2K reads.

`gradients` always holds each block's B, the gradient of the QMC energy by the coefficients C of the
occupied orbitals. Its shape is (blocks, AOs, occupied orbitals).
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from aiida_vmclagrange.formats.cp2k import names
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.record import Array

# CP2K's solver has absolute thresholds, and below one of them it stops choosing its step length.
# Every B goes in with this norm, which keeps clear of that and makes the tolerance relative.
SOURCE_NORM = 1000.0


def source_scales(gradients: Array) -> Array:
    """Return, for each B, the factor that turns CP2K's answer for the scaled B into that for B itself."""
    return np.linalg.norm(gradients, axis=(1, 2)) / SOURCE_NORM


def source_matrices(orbitals: Orbitals, gradients: Array) -> Iterator[Array]:
    """Yield, for each B scaled to `SOURCE_NORM`, the symmetric matrix D over the AOs with `4 D C = B`."""
    from aiida_vmclagrange.model.integrals import overlap  # PySCF is slow to import

    (occupied,) = orbitals.occupied
    dual = overlap(orbitals.system) @ occupied
    for gradient, scale in zip(gradients, source_scales(gradients), strict=True):
        # Mixing occupied orbitals changes no energy, so that part of B is rounding noise.
        half = (gradient - dual @ (occupied.T @ gradient)) @ dual.T / (scale or 1.0)
        yield (half + half.T) / 4


def _write_matrix(stream: TextIO, matrix: Array) -> None:
    # Fixed decimals, and no negative zero, keep the last bits of a BLAS out of the file.
    np.savetxt(stream, matrix.round(8) + 0.0, fmt="%.8f", header=f"{len(matrix)} {len(matrix)}", comments="")


def write_sources(folder: Path, orbitals: Orbitals, gradients: Array) -> None:
    """Write the matrices into `folder`: the first as CP2K's main right-hand side, the rest as samples."""
    matrices = source_matrices(orbitals, gradients)
    with (folder / names.FIRST_MATRIX).open("w") as stream:
        _write_matrix(stream, next(matrices))
    with (folder / names.OTHER_MATRICES).open("w") as stream:
        stream.write(f"TREXIO\n{len(gradients) - 1}\n")
        for matrix in matrices:
            _write_matrix(stream, matrix)
