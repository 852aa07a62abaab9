"""This module turns the summaries of a relaxation and of vibrations into text."""

import numpy as np

from aiida_vmclagrange.analysis import units
from aiida_vmclagrange.analysis.units import Unit
from aiida_vmclagrange.cli.studies.formatting import table, with_errors
from aiida_vmclagrange.model.geometry import atom_names
from aiida_vmclagrange.model.record import Json

_ANGSTROM, _DEGREE, _WAVENUMBER = units.COORDINATE["force"], Unit("degree", 1.0), Unit("1/cm", 1.0)
# A bond or an angle that has no error bar is printed with this many decimals.
_DECIMALS = 4
_LINEAR = (
    "The molecule is linear, so symmetry fixes its angles. That it is stable against bending is DFT's "
    "finding, which `vibrations` tests with QMC."
)


def _internals(result: Json, name: str, unit: Unit) -> list[str]:
    names = atom_names(result["symbols"])
    rows = [
        [
            "-".join(names[n - 1] for n in row["atoms"]),
            *with_errors(row, unit, None if row["error"] else _DECIMALS),
        ]
        for row in result[name]
    ]
    return [table(rows, [name[:-1], unit.name]), ""] if rows else []


def _cell(result: Json) -> list[str]:
    if result.get("cell_freedom", "fixed") == "fixed":
        return []
    volume, pressure = units.COORDINATE["pressure"], units.QUANTITY["pressure"]
    return [
        f"Cell at {result['pressure'] * pressure.factor:g} GPa",
        f"Lengths: {', '.join(with_errors(result['cell_lengths'], _ANGSTROM))} {_ANGSTROM.name}",
        f"Angles: {', '.join(with_errors(result['cell_angles'], _DEGREE))} degrees",
        f"Volume: {with_errors(result['volume'], volume)[0]} {volume.name}",
        "",
    ]


def relaxation(result: Json) -> list[str]:
    """Return the lines that give a relaxation's steps and its final geometry."""
    steps = [
        [
            number,
            f"{step['largest_force']:.1e}",
            f"{step['force_error']:.1e}",
            f"{step['chance']:.2f}",
            f"{step['length']:.4f}",
        ]
        for number, step in enumerate(result["steps"], start=1)
    ]
    positions = np.reshape(with_errors(result["positions"], _ANGSTROM), (-1, 3))
    names = enumerate(atom_names(result["symbols"]), start=1)
    atoms = [[name + " (fixed)" * (n in result["fixed"]), *positions[n - 1]] for n, name in names]
    internals = [] if "cell" in result else [("bonds", _ANGSTROM), ("angles", _DEGREE)]
    ending = (
        "The last forces are zero within their noise." if result["converged"] else "It has not converged."
    )
    return [
        "Forces in hartree/bohr, the chance that noise alone gives them, and moves in bohr",
        table(steps, ["step", "largest force", "error bar", "chance", "move"]),
        "",
        f"Positions in {_ANGSTROM.name}",
        table(atoms, ["atom", *"xyz"]),
        "",
        *(line for name, unit in internals for line in _internals(result, name, unit)),
        *_cell(result),
        *[_LINEAR] * result.get("linear", False),
        f"{ending} The structure is the node {result['structure']}.",
    ]


def vibrations(result: Json) -> list[str]:
    """Return the lines that give the harmonic wavenumbers and the zero-point energy."""
    rows = zip(with_errors(result["wavenumbers"], _WAVENUMBER), result["dft_wavenumbers"], strict=True)
    energy = with_errors(result["zero_point_energy"], units.ENERGY)[0]
    masses = dict.fromkeys(f"{s} {m:g}" for s, m in zip(result["symbols"], result["masses"], strict=True))
    return [
        f"Harmonic wavenumbers in {_WAVENUMBER.name}"
        + ", at Gamma and with no LO-TO splitting" * ("cell" in result),
        table(
            [[number, own, f"{of_dft:.0f}"] for number, (own, of_dft) in enumerate(rows, start=1)],
            ["mode", result["method"]["qmc"].upper(), "DFT, here"],
        ),
        "",
        f"Zero-point energy: {energy} {units.ENERGY.name}",
        f"Masses: {', '.join(masses)}",
    ]
