"""This module writes `fort.10`: the determinant as a geminal of molecular orbitals, and the Jastrow factor.

The orbital coefficients are declared as parameters, so TurboRVB differentiates by them. The orbital gradient
B then takes one number for each primitive and orbital, and not one for each pair of AOs.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from aiida_vmclagrange.formats.turborvb import jastrow as jastrow_format
from aiida_vmclagrange.formats.turborvb.primitives import SHELL_CODES, Primitives
from aiida_vmclagrange.formats.turborvb.pseudo import has_potential
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.lattice import simulation_cell
from aiida_vmclagrange.model.orbitals import Orbitals, System

_MOLECULAR_ORBITAL_CODE = 1000000
_NUMBERS_PER_LINE = 8


class _Geminal(NamedTuple):
    """A `_Geminal` holds the sections of the determinant or the Jastrow factor, one entry for each item."""

    shells: list[str]
    parameter_count: int
    occupations: list[str]
    matrix: list[str]
    matrix_groups: list[str]
    parameter_groups: list[str]


def _numbers(values: Iterable[float]) -> str:
    words = [str(v) if isinstance(v, int | np.integer) else f"{v + 0.0:.11e}" for v in values]
    starts = range(0, len(words), _NUMBERS_PER_LINE)
    return "\n".join(" ".join(words[start : start + _NUMBERS_PER_LINE]) for start in starts)


def orbital_order(orbitals: Orbitals) -> list[int]:
    """Return, for each orbital of `fort.10`, its column in the matrices of `occupied` set side by side."""
    up, down = orbitals.electrons
    if orbitals.restricted:
        return list(range(up))
    return [column for pair in range(down) for column in (pair, up + pair)] + list(range(down, up))


def _pairing(orbitals: Orbitals) -> list[tuple[int, int]]:
    """Return the row and column of each element of the geminal. An unpaired orbital has an extra column."""
    up, down = orbitals.electrons
    if orbitals.restricted:
        return [(orbital, orbital) for orbital in range(1, up + 1)]
    paired = [(2 * pair + 1, 2 * pair + 2) for pair in range(down)]
    return paired + [(2 * down + single, up + down + single) for single in range(1, up - down + 1)]


def _determinant(orbitals: Orbitals) -> _Geminal:
    primitives = Primitives.of(orbitals.system)
    occupied = np.hstack(orbitals.occupied)[:, orbital_order(orbitals)]
    # This avoids BLAS, whose rounding differs between machines and would change the file.
    coefficients = np.einsum("pa,ao->po", primitives.contraction, occupied)
    functions, count = coefficients.shape
    shells = [
        f"{2 * momentum + 1} 1 {SHELL_CODES[momentum]}\n{_numbers([atom + 1, exponent])}"
        for atom, momentum, exponent in primitives.shells
    ]
    parameter_count, groups = len(shells), []
    for column in coefficients.T:
        numbers = _numbers([1, *range(1, functions + 1), *column])
        shells.append(f"1 {2 * functions} {_MOLECULAR_ORBITAL_CODE}\n{numbers}")
        groups += [f"1 {parameter_count + functions + row}" for row in range(1, functions + 1)]
        parameter_count += 2 * functions
    pairing = _pairing(orbitals)
    return _Geminal(
        shells=shells,
        parameter_count=parameter_count,
        occupations=["0"] * functions + ["1"] * count,
        matrix=[f"{row} {column} 1.0" for row, column in pairing],
        matrix_groups=[f"-1 {row} {column}" for row, column in pairing],
        parameter_groups=groups,
    )


def _jastrow(jastrow: Jastrow | None, electrons: int) -> _Geminal:
    if jastrow is None:
        return _Geminal([], 0, [], [], [], [])
    placed = jastrow.placed_shells()
    shells, sharing = [], [list[int]() for _ in jastrow.shells]
    for number, (atom, index) in enumerate(placed, start=1):
        momentum = jastrow.shells[index][1]
        numbers = _numbers([atom + 1, jastrow.exponents[index]])
        shells.append(f"{2 * momentum + 1} 1 {jastrow_format.SHELL_CODES[momentum]}\n{numbers}")
        sharing[index].append(number)
    elements = jastrow_format.matrix_elements(jastrow)
    values = jastrow_format.matrix_values(jastrow, electrons)
    return _Geminal(
        shells=[*shells, f"1 0 {jastrow_format.CONSTANT_CODE}\n1"],
        parameter_count=len(placed),
        occupations=["1"] * (len(jastrow.one_body) + 1),
        matrix=[_numbers([*element, value]) for element, value in zip(elements, values, strict=True)],
        matrix_groups=[f"1 {row} {column}" for row, column in elements],
        parameter_groups=[_numbers([len(numbers), *numbers]) for numbers in sharing],
    )


def _ions(system: System) -> list[str]:
    lines = []
    for symbol, charge, ecp, position in zip(
        system.symbols, system.charges, system.ecps, system.positions, strict=True
    ):
        # TurboRVB applies a potential only where the two charges differ, which hydrogen's do not.
        mark = 0.01 if has_potential(ecp) and not ecp.core_electrons else 0.0
        lines.append(f"{charge} {atomic_numbers[symbol] + mark} {_numbers(position)}")
    return lines


def wavefunction_text(orbitals: Orbitals, jastrow: Jastrow | None) -> str:
    """Return the text of `fort.10`. If `jastrow` is None, the wavefunction is the bare determinant."""
    system, (up, down) = orbitals.system, orbitals.electrons
    det, jas = _determinant(orbitals), _jastrow(jastrow, up + down)
    forces = [f"1 {atom} {axis}" for atom in range(1, len(system.symbols) + 1) for axis in (1, 2, 3)]
    two_body_code = jastrow_format.TWO_BODY_CODES[jastrow.two_body_form] if jastrow else 0
    # The sign of the count of two-body parameters tells whether the geminal is symmetric.
    if jastrow:
        two_body = _numbers([1 if orbitals.restricted else -1, jastrow.two_body])
    else:
        two_body = "0" if orbitals.restricted else "-1"
    sections = {
        "up electrons, electrons, ions": [f"{up} {up + down} {len(system.symbols)}"],
        "shells: determinant, Jastrow": [f"{len(det.shells)} {len(jas.shells)}"],
        "two-body form; shell parameters": [f"{two_body_code} {det.parameter_count} {jas.parameter_count}"],
        "matrix elements": [f"{len(det.matrix)} {len(jas.matrix)}"],
        "groups of shell parameters": [f"{len(det.parameter_groups)} {len(jas.parameter_groups)}"],
        "groups of elements: Jastrow, determinant; forces; input flag": [
            f"{len(jas.matrix_groups)} {len(det.matrix_groups)} {len(forces)} 0"
        ],
        "ions": _ions(system),
        "force components": forces,
        "two-body parameters": [two_body],
        "determinant shells": det.shells,
        "Jastrow shells": jas.shells,
        "determinant occupations": det.occupations,
        "Jastrow occupations": jas.occupations,
        "determinant matrix": det.matrix,
        "groups of determinant elements": det.matrix_groups,
        "Jastrow matrix": jas.matrix,
        "groups of Jastrow elements": jas.matrix_groups,
        "groups of determinant shell parameters": det.parameter_groups,
        "groups of Jastrow shell parameters": jas.parameter_groups,
    }
    if system.cell is not None:
        cell = [*map(_numbers, simulation_cell(system.cell)), "0 0 0 0 0 0"]
        sections = {"PBC_T lattice vectors, phases of either spin": cell} | sections
    return "".join(f"{line}\n" for title, lines in sections.items() for line in (f"# {title}", *lines))
