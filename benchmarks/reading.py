"""This script measures the CPU seconds to read trajectories of ethanol, and to refuse oversized files.

python benchmarks/reading.py
"""

import gc
import io
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import ase.io
import numpy as np
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.structures import read_frames
from aiida_vmclagrange.formats.text import limits

COUNTS = (10_000, 100_000)


def seconds(path: Path, selection: str | None = None) -> float:
    """Return the CPU seconds to read the frames of `path` that `selection` names, or all of them."""
    gc.collect()
    start = time.process_time()
    frames = read_frames(path, selection)
    elapsed = time.process_time() - start
    assert frames
    return elapsed


def write_trajectories(folder: Path, count: int) -> None:
    """Write `count` frames of ethanol into `folder`, as extended XYZ and as `.npz`."""
    atoms, frame = molecule("CH3CH2OH"), io.StringIO()
    atoms.calc = SinglePointCalculator(atoms, energy=-4209.6, forces=atoms.positions)
    ase.io.write(frame, atoms, format="extxyz")
    (folder / f"{count}.extxyz").write_text(frame.getvalue() * count)
    coords = np.tile(atoms.positions, (count, 1, 1))
    labels = {"energies": np.zeros(count), "forces": coords}
    np.savez(folder / f"{count}.npz", nuclear_charges=atoms.numbers, coords=coords, **labels)


def write_oversized(folder: Path) -> None:
    """Write files with too many bytes, atoms and frames into `folder`."""
    with (folder / "bytes.xyz").open("wb") as file:
        file.truncate(limits.MAX_STRUCTURE_BYTES + 1)
    (folder / "atoms.xyz").write_text(f"{100 * limits.MAX_ATOMS}\n\n" + "H 0 0 0\n" * 100 * limits.MAX_ATOMS)
    (folder / "frames.xyz").write_text("1\n\nH 0 0 0\n" * (limits.MAX_FRAMES + 1))


def main(folder: Path) -> None:
    """Write the files into `folder`, and print the time to read or refuse each."""
    for count in COUNTS:
        write_trajectories(folder, count)
    for suffix, selection in (("extxyz", None), ("extxyz", "::100"), ("npz", None)):
        few, many = (seconds(folder / f"{count}.{suffix}", selection) for count in COUNTS)
        print(f"{suffix:7}{selection or 'all':6}{few:7.2f} s{many:7.2f} s   ratio {many / few:.1f}")
    write_oversized(folder)
    for name in ("bytes", "atoms", "frames"):
        start = time.process_time()
        with suppress(InputError):
            read_frames(folder / f"{name}.xyz")
            raise SystemExit(f"A file with too many {name} was read.")
        print(f"too many {name:7}{time.process_time() - start:7.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
