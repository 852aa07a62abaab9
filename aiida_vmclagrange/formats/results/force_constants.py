"""This module writes a crystal's force constants in the formats of phonopy.

`result` is always the summary of a study of vibrations, as `--json` writes it, in atomic units.
"""

import math
from itertools import product
from pathlib import Path

import numpy as np
import yaml
from ase import units

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.results.destinations import replacing, require_writable
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Array, Json
from aiida_vmclagrange.model.repeats import repeats_in
from aiida_vmclagrange.model.symmetry import SpaceGroup, breaks_symmetry


def check_force_constants_file(path: Path, periodic: bool) -> None:
    """Raise `InputError` unless `path` can be written and the structure is periodic."""
    require_writable(path)
    if not periodic:
        raise InputError(
            "phonopy's force constants are those of a crystal, and the structure is not periodic."
        )


def holds_cell(path: Path) -> bool:
    """Return whether the name asks for phonopy's YAML format, which holds the cell, or `FORCE_CONSTANTS`."""
    return path.suffix.lower() in (".yaml", ".yml")


def _crystal(result: Json) -> Geometry:
    return Geometry(tuple(result["symbols"]), np.array(result["positions"]), np.array(result["cell"]))


def _repeats(result: Json) -> list[int]:
    """Return phonopy's DIM. Release 0.2 did not record it, so there the atoms' order has to show it."""
    return result.get("supercell") or repeats_in(_crystal(result))


def usage(result: Json) -> str:
    """Return a sentence on what phonopy needs beside `FORCE_CONSTANTS`, which holds no structure."""
    repeats = _repeats(result)
    return (
        f"Give phonopy a POSCAR of the cell of {len(result['symbols']) // math.prod(repeats)} atom(s), "
        f"and DIM = {' '.join(map(str, repeats))}."
    )


def _blocks(constants: Array) -> Array:
    """Return the 3 x 3 block of each pair of atoms, in eV/Å^2."""
    count = len(constants) // 3
    return constants.reshape(count, 3, count, 3).swapaxes(1, 2) * units.Hartree / BOHR_IN_ANGSTROM**2


def _phonopy_yaml(result: Json) -> str:
    """Return the YAML text. The sampled cell is called primitive, so that all our modes are at Gamma."""
    cell, blocks = np.array(result["cell"]), _blocks(np.array(result["force_constants"]["value"]))
    atoms = zip(result["symbols"], result["positions"] @ np.linalg.inv(cell), result["masses"], strict=True)
    content = {
        "physical_unit": {"atomic_mass": "AMU", "length": "angstrom", "force_constants": "eV/angstrom^2"},
        "primitive_matrix": np.eye(3).tolist(),
        "supercell_matrix": np.eye(3, dtype=int).tolist(),
        "unit_cell": {
            "lattice": (BOHR_IN_ANGSTROM * cell).tolist(),
            "points": [{"symbol": s, "coordinates": r.tolist(), "mass": float(m)} for s, r, m in atoms],
        },
        "force_constants": {
            "format": "full",
            "shape": list(blocks.shape[:2]),
            "elements": blocks.reshape(-1, 3, 3).tolist(),
        },
    }
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None)


def _periodic_constants(result: Json) -> Array:
    """Return the force constants averaged over the primitive cells, as phonopy reads those of only one."""
    constants, errors = (np.array(result["force_constants"][part]) for part in ("value", "error"))
    averaged = SpaceGroup.of(_crystal(result)).periodic(constants)
    if breaks_symmetry(constants, averaged, errors):
        raise InputError(
            "The force constants differ between cells that phonopy takes to be the same, so it would get "
            "wrong wavenumbers from this format. Give `show` a name that ends in .yaml."
        )
    return averaged


def _force_constants(result: Json) -> str:
    count = len(result["symbols"])
    # Our atoms go cell by cell, with the index along c fastest. phonopy's go site by site, with a fastest.
    order = np.arange(count).reshape(*_repeats(result), -1).T.ravel()
    blocks, lines = _blocks(_periodic_constants(result))[np.ix_(order, order)], [f"{count} {count}"]
    for first, second in product(range(count), repeat=2):
        lines.append(f"{first + 1} {second + 1}")
        lines += ["".join(f"{value:22.15f}" for value in row) for row in blocks[first, second]]
    return "\n".join(lines) + "\n"


def write_force_constants(path: Path, result: Json) -> None:
    """Write the force constants: with the cell if the name ends in `.yaml`, else as `FORCE_CONSTANTS`."""
    check_force_constants_file(path, "cell" in result)
    text = _phonopy_yaml(result) if holds_cell(path) else _force_constants(result)
    with replacing(path) as draft:
        draft.write_text(text)
