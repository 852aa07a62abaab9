"""This module writes labelled frames as extended XYZ or `.npz`, in ASE's units of eV and Å."""

import json
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import meaning_of
from aiida_vmclagrange.formats.metadata import Metadata, metadata_of, rename_clashes, with_metadata
from aiida_vmclagrange.formats.results.destinations import back_up, replacing, require_writable
from aiida_vmclagrange.formats.results.extxyz import for_extxyz
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Array

FORMAT_VERSION = 1
UNITS = {
    "energy": "eV",
    "length": "angstrom",
    "forces": "eV/angstrom",
    "pressure": "eV/angstrom^3",
    "stress": "eV/angstrom^3",
}

_XYZ_SUFFIXES = (".extxyz", ".xyz")
# Positions within this many Å are the same, since extended XYZ has eight decimals.
_SAME_POSITION = 1e-7
_PER_ATOM = ("forces", "forces_error", "biased_forces", "biased_forces_error")
_MEASURED = ("energy", "forces", "biased_forces", "pressure", "stress", "biased_stress")
# A frame's own key or column never keeps one of these names, even where we have nothing to write under it.
# It would pass for a label of ours, or ASE or MACE would take it for one.
_RESERVED = frozenset(
    [name + suffix for name in _MEASURED for suffix in ("", "_error")]
    + [f"{name}_covariance" for name in ("forces", "stress", "forces_stress")]
    + ["uuid", "frame", "method", "error_bars", "warnings", "units", "format_version"]
    + [f"REF_{name}" for name in ("energy", "forces", "stress", "virials")]
    + ["free_energy", "energies", "stresses", "virial", "virials"]
    # With this column, ASE would report no force on a fixed atom.
    + ["move_mask"]
)
_STATE = ("charge", "multiplicity", "total_charge", "total_spin")
# These are the structure in an `.npz`, and the arguments of NumPy's function that writes one.
_RESERVED_IN_NPZ = ("numbers", "positions", "cell", "pbc", "masses", "file", "allow_pickle")


class LabelledFrame(NamedTuple):
    """A `LabelledFrame` is a structure with the QMC result that labels it.

    Attributes:
        atoms: The structure, which must state its charge and multiplicity.
        result: The energy, forces, pressure and stress, in atomic units.
        info: The keys that say where the labels come from, such as `uuid` and `method`.
    """

    atoms: Atoms
    result: Forces
    info: dict[str, str | int]


def in_ase_units(result: Forces) -> dict[str, Any]:
    """Return the result's values, errors and covariances in eV and Å, by their names in a data set.

    `forces`, `pressure` and `stress` are the unbiased ones. A positive pressure pushes outwards.
    """
    force, pressure = units.Hartree / BOHR_IN_ANGSTROM, units.Hartree / BOHR_IN_ANGSTROM**3
    estimates = {
        "energy": (result.energy, units.Hartree),
        "forces": (result.forces["unbiased"], force),
        "biased_forces": (result.forces["biased"], force),
    }
    if result.pressure:
        estimates["pressure"] = (result.pressure["unbiased"], pressure)
    labels = {"forces_covariance": result.covariance * force**2}
    if result.stress:
        estimates["stress"] = (result.stress["unbiased"], pressure)
        estimates["biased_stress"] = (result.stress["biased"], pressure)
        labels["stress_covariance"] = np.asarray(result.stress_covariance) * pressure**2
        labels["forces_stress_covariance"] = np.asarray(result.forces_stress_covariance) * force * pressure
    for name, (estimate, factor) in estimates.items():
        labels |= {name: estimate.value * factor, f"{name}_error": estimate.error * factor}
    return labels


def check_destination(path: Path, frames: Sequence[Atoms]) -> None:
    """Raise `InputError` if these frames could not be written to `path`."""
    if path.suffix.lower() not in (*_XYZ_SUFFIXES, ".npz"):
        raise InputError(f"The name of {path} must end in .extxyz, .xyz or .npz.")
    require_writable(path)
    if path.suffix.lower() == ".npz" and len({len(atoms) for atoms in frames}) > 1:
        raise InputError("An .npz file needs the same number of atoms in every frame: write .extxyz instead.")


def _move_mask(atoms: Atoms) -> Array:
    """Return whether each atom may move: shape (atoms,), or (atoms, 3) if one is fixed along some axes."""
    mask = np.ones((len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms | FixCartesian):
            mask[constraint.index] &= ~np.asarray(getattr(constraint, "mask", True))
    return mask[:, 0] if (mask == mask[:, :1]).all() else mask


def _contents(frame: LabelledFrame, covariance: bool) -> Metadata:
    """Return our labels together with all the frame's own keys and columns."""
    labels = {
        name: value
        for name, value in in_ase_units(frame.result).items()
        if covariance or not name.endswith("_covariance")
    }
    keys, columns = metadata_of(frame.atoms)
    columns |= {} if (mask := _move_mask(frame.atoms)).all() else {"move_mask": mask}
    keys, columns = rename_clashes(keys, _RESERVED), rename_clashes(columns, _RESERVED)
    columns |= {name: labels.pop(name) for name in _PER_ATOM}
    # MACE means the multiplicity by `total_spin`.
    state = {"total_charge": keys["charge"], "total_spin": keys["multiplicity"]}
    return Metadata(labels | frame.info | keys | state, columns)


def _write_xyz(path: Path, frames: Sequence[LabelledFrame], contents: list[Metadata]) -> None:
    images = []
    for frame, (keys, columns) in zip(frames, contents, strict=True):
        results = {
            name: entries.pop(name)
            for entries in (keys, columns)
            for name in ("energy", "forces", "stress")
            if name in entries
        }
        # ASE hides these three in a calculator, so MACE looks for them under other names.
        columns["REF_forces"] = results["forces"]
        keys |= {f"REF_{name}": value for name, value in results.items() if name != "forces"}
        keys |= {"format_version": FORMAT_VERSION, "units": UNITS}
        atoms = for_extxyz(with_metadata(frame.atoms, Metadata(keys, columns)))
        atoms.constraints = []
        atoms.calc = SinglePointCalculator(atoms, **results)
        images.append(atoms)
    with path.open("w", encoding="utf-8") as stream:
        ase.io.write(stream, images, format="extxyz")


def _stacked(values: list[Any], blank: float) -> Array:
    """Return the frames' values as one array, with `blank` for a number that is None.

    Values that fit no common array of numbers or strings become JSON text.
    """
    arrays = [np.asarray(None if isinstance(x, list | tuple) else x) for x in values if x is not None]
    if len({array.shape for array in arrays}) == 1:
        for kinds, filler in (("biuf", blank), ("U", "")):
            if all(array.dtype.kind in kinds for array in arrays):
                return np.array([np.full(arrays[0].shape, filler) if x is None else x for x in values])
    return np.array(["" if x is None else json.dumps(x, default=lambda item: item.tolist()) for x in values])


def _write_npz(path: Path, frames: Sequence[LabelledFrame], contents: list[Metadata]) -> None:
    rows, has_masses = [], any(frame.atoms.has("masses") for frame in frames)
    for (atoms, _, _), (keys, columns) in zip(frames, contents, strict=True):
        row = {
            "numbers": atoms.numbers,
            "positions": atoms.positions,
            "cell": atoms.cell.array,
            "pbc": atoms.pbc,
        }
        row |= {"masses": atoms.get_masses()} if has_masses else {}
        # Another key for the charge or spin only repeats ours, and would be blank in a frame that lacks it.
        kept = {name: value for name, value in keys.items() if name in _STATE or not meaning_of(name)}
        row |= rename_clashes(kept, _RESERVED_IN_NPZ)
        rows.append(row | rename_clashes(columns, row.keys() | _RESERVED_IN_NPZ))
    arrays: dict[str, Any] = {
        name: _stacked([row.get(name) for row in rows], -1 if name == "frame" else np.nan)
        for name in dict.fromkeys(name for row in rows for name in row)
    }
    with path.open("wb") as stream:
        np.savez_compressed(stream, format_version=FORMAT_VERSION, units=json.dumps(UNITS), **arrays)


class _Stored(NamedTuple):
    """A `_Stored` identifies one labelled frame of an existing file. Its positions are in Å."""

    uuid: str
    method: str
    numbers: Array
    positions: Array


def _read_stored(path: Path) -> list[_Stored]:
    """Return the frames of a file that `write_dataset` wrote, and no frames for any other file."""
    try:
        if path.suffix.lower() == ".npz":
            with np.load(path, allow_pickle=False) as file:
                rows = list(zip(*(file[name] for name in _Stored._fields), strict=True))
        else:
            with path.open(encoding="utf-8") as stream:
                images = ase.io.iread(stream, format="extxyz")
                rows = [(one.info["uuid"], one.info["method"], one.numbers, one.positions) for one in images]
    except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
        return []
    return [_Stored(str(uuid), str(method), *geometry) for uuid, method, *geometry in rows]


def read_uuids(path: Path) -> list[str]:
    """Return the UUID of the run behind each frame, or none unless `write_dataset` wrote the file."""
    return [frame.uuid for frame in _read_stored(path)]


def would_lose_labels(path: Path, frames: Sequence[LabelledFrame]) -> bool:
    """Return whether `path` holds anything but labels of these frames by the same method."""
    if not path.is_file() or not path.stat().st_size:
        return False
    renewed = defaultdict(list)
    for atoms, _, info in frames:
        renewed[info["method"], *atoms.numbers].append(atoms.positions)
    stacks = {kind: np.array(positions) for kind, positions in renewed.items()}

    def is_renewed(old: _Stored) -> bool:
        stack = stacks.get((old.method, *old.numbers))
        return stack is not None and np.abs(stack - old.positions).max(axis=(1, 2)).min() < _SAME_POSITION

    stored = _read_stored(path)
    return not (0 < len(stored) <= len(frames) and all(map(is_renewed, stored)))


def write_dataset(path: Path, frames: Sequence[LabelledFrame], covariance: bool = False) -> Path | None:
    """Write the frames in the format that the suffix names. An older file stays whole until the new one is.

    Args:
        covariance: Whether to write the covariance matrices of the forces and the stress too.

    Returns:
        The path of a backup of the older file, if that held labels which these frames do not renew.
        Otherwise None.
    """
    if not frames:
        raise InputError("There is no finished run to export.")
    check_destination(path, [frame.atoms for frame in frames])
    write = _write_xyz if path.suffix.lower() in _XYZ_SUFFIXES else _write_npz
    with replacing(path) as draft:
        write(draft, frames, [_contents(frame, covariance) for frame in frames])
        return back_up(path) if would_lose_labels(path, frames) else None
