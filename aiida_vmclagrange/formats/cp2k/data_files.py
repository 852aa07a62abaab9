"""This module writes a system's basis and orbitals as files for CP2K."""

from collections.abc import Sequence

import numpy as np

from aiida_vmclagrange.formats.cp2k import names
from aiida_vmclagrange.model.basis import Shell
from aiida_vmclagrange.model.orbitals import Orbitals, System
from aiida_vmclagrange.model.record import Array


def first_atoms(system: System) -> dict[str, int]:
    """Return the index of the first atom of each element, whose basis and ECP stand for all its atoms."""
    return {symbol: system.symbols.index(symbol) for symbol in system.symbols}


def atom_shells(system: System, atom: int) -> tuple[Shell, ...]:
    """Return the shells on the atom with that index."""
    return tuple(s for s, owner in zip(system.shells, system.shell_atoms, strict=True) if owner == atom)


def _shell_sets(system: System, atom: int) -> list[list[Shell]]:
    """Return an atom's shells in their order, with consecutive shells that share exponents in one set.

    CP2K computes integrals once per pair of sets, which makes a MOLOPT basis many times cheaper.
    """
    sets: list[list[Shell]] = []
    for shell in atom_shells(system, atom):
        last = sets[-1][-1] if sets else None
        if last and last.exponents == shell.exponents and shell.momentum - last.momentum in (0, 1):
            sets[-1].append(shell)
        else:
            sets.append([shell])
    return sets


def number_row(numbers: Sequence[float]) -> str:
    """Return the numbers as one line of text, with 16 digits each."""
    return " ".join(f"{number:.15e}" for number in numbers)


def basis_text(system: System) -> str:
    """Return the text of CP2K's basis set file."""
    lines = []
    for symbol, atom in first_atoms(system).items():
        sets = _shell_sets(system, atom)
        lines += [f"{symbol} {names.ENTRY}", str(len(sets))]
        for shells in sets:
            momenta, exponents = [shell.momentum for shell in shells], shells[0].exponents
            counts = [momenta.count(momentum) for momentum in range(momenta[0], momenta[-1] + 1)]
            lines.append(" ".join(map(str, [1, momenta[0], momenta[-1], len(exponents), *counts])))
            lines += map(number_row, zip(exponents, *(shell.coefficients for shell in shells), strict=True))
    return "\n".join(lines) + "\n"


def _cp2k_ao_order(system: System) -> list[int]:
    """Return our index of each of CP2K's AOs, which run from m = -l to l."""
    order: list[int] = []
    for shell in system.shells:
        start = len(order)
        order += [start + 2 * abs(m) - (m > 0) for m in range(-shell.momentum, shell.momentum + 1)]
    return order


def wavefunction_bytes(system: System, orbitals: Orbitals) -> bytes:
    """Return a restart file with these closed-shell orbitals, as Fortran's unformatted records."""
    sets = [_shell_sets(system, atom) for atom in range(len(system.symbols))]
    most_sets = max(map(len, sets))
    most_shells = max(len(shells) for atom_sets in sets for shells in atom_sets)
    sizes = np.zeros((len(sets), most_sets, most_shells), dtype=int)
    for atom, atom_sets in enumerate(sets):
        for index, shells in enumerate(atom_sets):
            sizes[atom, index, : len(shells)] = [shell.size for shell in shells]
    (occupied,) = orbitals.occupied
    count = occupied.shape[1]
    integers: list[Sequence[int] | Array] = [
        [len(sets), 1, system.ao_count, most_sets, most_shells],
        [len(atom_sets) for atom_sets in sets],
        np.count_nonzero(sizes, axis=2),
        sizes,
        [count, count, count + 1, 2 * count],
    ]
    energies_and_occupations = np.repeat([0.0, 2.0], count)
    records = [np.asarray(values, dtype="<i4").tobytes() for values in integers]
    records += [
        values.astype("<f8").tobytes()
        for values in (energies_and_occupations, *occupied[_cp2k_ao_order(system)].T)
    ]
    return b"".join(
        len(record).to_bytes(4, "little") + record + len(record).to_bytes(4, "little") for record in records
    )
