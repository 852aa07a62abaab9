"""This module makes and reads the link labels of lists of nodes. They are stored, so they cannot change."""

from ase import Atoms

from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.errors import InputError


def numbered(runs: list[BlocksData]) -> dict[str, BlocksData]:
    """Return the blocks of several jobs under link labels that sort in the order of the list."""
    return {f"run_{index:05d}": blocks for index, blocks in enumerate(runs)}


def keyed(frames: list[Atoms]) -> dict[str, Atoms]:
    """Return the frames under link labels such as `frame_000012`.

    The number is `info["frame"]` if every frame has a different one, and otherwise the index in the list.
    """
    if not frames:
        raise InputError("There are no frames.")
    indices = [atoms.info.get("frame") for atoms in frames]
    if len(set(map(str, indices))) < len(frames) or not all(str(index).isdigit() for index in indices):
        indices = list(range(len(frames)))
    return {f"frame_{int(str(index)):06d}": atoms for index, atoms in zip(indices, frames, strict=True)}


def frame_index(key: str) -> int | None:
    """Return the number in a label that `keyed` made, or None for any other label."""
    return int(key.split("_")[1]) if key.startswith("frame_") else None


def spoken(key: str) -> str:
    """Return a link label as words for a sentence: `frame_000012` becomes "frame 12"."""
    return " ".join(str(int(word)) if word.isdigit() else word for word in key.split("_"))
