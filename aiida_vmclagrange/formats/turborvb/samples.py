"""This module reads the block sums that `form_blocks.pl` leaves, and returns them as `Blocks`.

A row holds the records of `fort.12`, each times its weight w, summed over the block's generations:

    seconds, generations, w, E_L, E_L, O_k, (O_a, dE_L/da, O_a E_L) for each a, E_L^2, O_k E_L

E_L is the local energy and O_x = d ln Psi / dx. The index k runs over the orbital coefficients, and a over
the nuclear coordinates and then the volume, if the pressure is measured.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_vmclagrange.errors import NotFinite, OutputCutShort, OutputInconsistent
from aiida_vmclagrange.formats.turborvb import log, names
from aiida_vmclagrange.formats.turborvb.cell import measures_pressure
from aiida_vmclagrange.formats.turborvb.primitives import Primitives
from aiida_vmclagrange.formats.turborvb.wavefunction import orbital_order
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.orbitals import OrbitalGradient, Orbitals
from aiida_vmclagrange.model.record import Array

_IDENTITY_TOLERANCE = 1e-5


def _read_layout(path: Path) -> tuple[int, int, int]:
    """Return the numbers of parameters, of force components and of walkers."""
    try:
        # What follows the last line end may stop within a number.
        counts, run = (line.split() for line in path.read_text().split("\n")[:-1][:2])
        return int(counts[7]), int(counts[6]), int(run[0])
    except (OSError, ValueError, IndexError) as error:
        raise OutputCutShort(f"{path.name} cannot be read") from error


def _read_rows(path: Path, width: int) -> tuple[Array, float]:
    """Return the complete rows, and the number of generations that all rows together should hold."""
    content = path.read_bytes() if path.is_file() else b""
    count = (len(content) // 8 - 1) // width
    if count < 1:
        raise OutputCutShort(f"{path.name} holds no block")
    rows = np.frombuffer(content, "<f8", count * width, offset=8).reshape(count, width)
    (planned,) = np.frombuffer(content, "<f8", 1)
    if not (np.isfinite(rows).all() and np.isfinite(planned)):
        raise NotFinite("it is in TurboRVB's samples")
    return rows, planned


def _check_orbital_derivatives(orbitals: Orbitals, blocks: Blocks) -> None:
    """Check the sum rule `C^T O = occupation`, which holds on every sample and fails for a misread record."""
    filling = 2 if orbitals.restricted else 1
    means = blocks.sums["orbitals_log"] / blocks.sums["weight"][:, None, None]
    by_spin = OrbitalGradient.from_columns(orbitals, means).spins
    for occupied, derivatives in zip(orbitals.occupied, by_spin, strict=True):
        deviation = np.abs(occupied.T @ derivatives - filling * np.eye(occupied.shape[1])).max()
        if not deviation < _IDENTITY_TOLERANCE:
            raise OutputInconsistent(f"TurboRVB's orbital derivatives miss their sum rule by {deviation:.1e}")


def read_blocks(folder: Path, orbitals: Orbitals, ranks: int) -> Blocks:
    """Return the blocks of a complete sampling job on `ranks` MPI ranks, or raise a `StepFailure`."""
    log.require_finished(text := log.read_log(folder / names.LOG))
    blocks, share = read_finished_blocks(folder, orbitals, ranks)
    if share < 1:
        raise OutputCutShort(f"{names.BLOCKS} holds only {share:.0%} of the samples")
    return replace(blocks, core_seconds=ranks * log.core_seconds_per_rank(text))


def read_finished_blocks(folder: Path, orbitals: Orbitals, ranks: int) -> tuple[Blocks, float]:
    """Return the blocks that a job has left, however it ended, and their share of the planned samples."""
    log.require_stable_cutoff(log.read_log(folder / names.LOG))
    system, order = orbitals.system, orbital_order(orbitals)
    contraction = Primitives.of(system).contraction
    parameters, components, walkers = _read_layout(folder / names.LAYOUT)
    expected = len(contraction) * len(order), system.positions.size + measures_pressure(system)
    if (parameters, components) != expected:
        raise OutputInconsistent("TurboRVB measured other derivatives than those it was asked for")
    rows, planned = _read_rows(folder / names.BLOCKS, 6 + 2 * parameters + 3 * components)
    seconds, head, log_part, triplets, squares, log_energy = np.split(
        rows, np.cumsum([1, 4, parameters, 3 * components, 1]), axis=1
    )

    def over_aos(sums: Array) -> Array:
        by_orbital = sums.reshape(len(rows), len(order), -1) @ contraction
        return by_orbital[:, np.argsort(order)].transpose(0, 2, 1)

    # The weight of a record is the mean over its walkers.
    sums = {
        "samples": head[:, 0],
        "weight": head[:, 1],
        "energy": head[:, 2],
        "energy_squared": squares[:, 0],
        "orbitals_log": over_aos(log_part),
        "orbitals_log_energy": over_aos(log_energy),
    }
    for offset, term in enumerate(("log", "local", "log_energy")):
        terms = triplets[:, offset::3]
        sums[f"positions_{term}"] = terms[:, : system.positions.size].reshape(len(rows), -1, 3)
        if measures_pressure(system):
            sums[f"volume_{term}"] = terms[:, -1]
    blocks = Blocks(
        {name: np.ascontiguousarray(walkers * values) for name, values in sums.items()},
        core_seconds=ranks * float(seconds[-1, 0]),
    )
    _check_orbital_derivatives(orbitals, blocks)
    return blocks, head[:, 0].sum() / planned
