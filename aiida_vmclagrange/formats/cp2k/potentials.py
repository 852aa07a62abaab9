"""This module writes CP2K's file of ECPs, in semilocal or in separable form."""

import numpy as np
from ase.data import atomic_numbers

from aiida_vmclagrange.formats.cp2k import names
from aiida_vmclagrange.formats.cp2k.data_files import atom_shells, first_atoms, number_row
from aiida_vmclagrange.formats.cp2k.separable import CORE_EXPONENT, SeparableEcp, expand
from aiida_vmclagrange.model.basis import Ecp, EcpTerm
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters

# The cores that CP2K knows: their s, p, d and f electrons, by their total.
CORES = {
    sum(shells): shells
    for shells in (
        (0, 0, 0, 0),
        (2, 0, 0, 0),
        (4, 6, 0, 0),
        (6, 12, 0, 0),
        (6, 12, 10, 0),
        (8, 18, 10, 0),
        (8, 18, 20, 0),
        (10, 24, 20, 0),
        (8, 18, 20, 14),
        (10, 24, 20, 14),
        (10, 24, 30, 14),
    )
}
_SEPARABLE_TOLERANCE = 1e-3
_COARSE_TOLERANCE = 5e-2
_CHANNEL_LETTERS = "SPDFGHI"


def _expansion(system: System, atom: int) -> SeparableEcp:
    return expand(system.ecps[atom], int(system.charges[atom]), atom_shells(system, atom))


def is_separable(system: System, parameters: ScfParameters) -> bool:
    """Return whether CP2K gets the ECPs in separable form, which is much cheaper than the semilocal one.

    It does in a coarse response, and in a crystal with `separable_ecp`, provided that the expansion of
    every element is accurate enough.
    """
    wanted = parameters.coarse or (system.cell is not None and parameters.separable_ecp)
    tolerance = _COARSE_TOLERANCE if parameters.coarse else _SEPARABLE_TOLERANCE
    return wanted and all(_expansion(system, a).error < tolerance for a in first_atoms(system).values())


def _semilocal_lines(symbol: str, ecp: Ecp) -> list[str]:
    def rows(terms: tuple[EcpTerm, ...]) -> list[str]:
        # CP2K counts channels by position, so an empty one needs a term that is zero.
        return [f"{power + 2} {number_row([a, c])}" for c, power, a in terms or ((0.0, 0, 1.0),)]

    lines = [f"{symbol} nelec {ecp.core_electrons}", f"{symbol} ul", *rows(ecp.local)]
    for letter, channel in zip(_CHANNEL_LETTERS, ecp.channels, strict=False):
        lines += [f"{symbol} {letter}", *rows(channel)]
    return lines


def _separable_lines(symbol: str, core_electrons: int, expansion: SeparableEcp) -> list[str]:
    from pyscf.data.elements import CONFIGURATION  # PySCF is slow to import

    def radius(exponent: float) -> str:
        return f"{(2 * exponent) ** -0.5:.12f}"

    valence = np.subtract(CONFIGURATION[atomic_numbers[symbol]], CORES[core_electrons])
    lines = [f"{symbol} {names.ENTRY}", " ".join(map(str, valence))]
    # Without one ordinary local coefficient, even a zero, CP2K ignores the LPOT terms.
    lines += [f"{radius(CORE_EXPONENT)} 1 0.0", f"LPOT {len(expansion.local)}"]
    lines += [f"{radius(exponent)} 1 {coefficient:.6e}" for exponent, coefficient in expansion.local]
    lines.append(str(len(expansion.channels)))
    for exponent, coupling in expansion.channels:
        first, *others = (" ".join(f"{h:.6e}" for h in row[index:]) for index, row in enumerate(coupling))
        lines += [f"{radius(exponent)} {len(coupling)} {first}", *others]
    return lines


def potentials_text(system: System, parameters: ScfParameters) -> str:
    """Return the text of CP2K's file of potentials, in the form that `is_separable` chooses."""
    separable = is_separable(system, parameters)
    lines = []
    for symbol, atom in first_atoms(system).items():
        ecp = system.ecps[atom]
        if separable:
            lines += _separable_lines(symbol, ecp.core_electrons, _expansion(system, atom))
        else:
            lines += _semilocal_lines(symbol, ecp)
    return "\n".join([*lines, ""] if separable else [names.ENTRY, *lines, f"END {names.ENTRY}", ""])
