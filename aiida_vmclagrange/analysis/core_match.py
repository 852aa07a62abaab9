"""This module checks that a basis is made for the core of its ECP. If not, the energy can be off by half."""

from collections.abc import Mapping

import numpy as np
from ase.data import atomic_numbers

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.basis import BasisSet, Ecp, EcpSet, Shell
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.orbitals import System

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
_NEARLY_COMPLETE = tuple(Shell(0, (0.02 * 2.5**power,), (1.0,)) for power in range(16))
# With their own semicore ECP, published sets recover 0.96 or more of the deepest level. ccECP's 5Z set for a
# neon core recovers 0.92 at most with a helium core.
_SHARE_OF_DEEPEST_LEVEL = 0.93


def _deepest_level(element: str, shells: tuple[Shell, ...], ecp: Ecp) -> float:
    """Return the lowest energy of one electron on the bare ion in these shells, in hartree."""
    mole = to_mole(System.build([element], np.zeros((1, 3)), None, {element: shells}, {element: ecp}))
    hamiltonian = mole.intor("int1e_kin") + mole.intor("int1e_nuc")
    if mole.has_ecp():
        hamiltonian += mole.intor("ECPscalar")
    weights, vectors = np.linalg.eigh(mole.intor("int1e_ovlp"))
    orthonormal = vectors[:, weights > 1e-9] / np.sqrt(weights[weights > 1e-9])
    return float(np.linalg.eigvalsh(orthonormal.T @ hamiltonian @ orthonormal)[0])


def _larger_core(element: str, shells: tuple[Shell, ...], ecp: Ecp) -> int | None:
    """Return the size of the noble-gas core if the ECP leaves a part of it that the basis cannot describe."""
    noble = max(count for count in _NOBLE_GASES if count < atomic_numbers[element])
    if ecp.core_electrons >= noble:
        return None
    share = _deepest_level(element, shells, ecp) / _deepest_level(element, _NEARLY_COMPLETE, ecp)
    return noble if share < _SHARE_OF_DEEPEST_LEVEL else None


def check_cores(basis: BasisSet, made_for: Mapping[str, int], ecps: EcpSet, names: tuple[str, str]) -> None:
    """Raise `InputError` if the basis of an element is made for another core than its ECP removes.

    Args:
        basis: The shells of each element.
        made_for: The number of core electrons that the basis is made for, for the elements where that is
            known. For the others it is inferred from the deepest level that the basis can describe.
        ecps: The ECP of each element.
        names: The names of the basis and of the ECP, for the message.
    """
    for element, shells in basis.items():
        core = ecps[element].core_electrons
        own = made_for[element] if element in made_for else _larger_core(element, shells, ecps[element])
        if own not in (None, core):
            raise InputError(
                f"The basis {names[0]} of {element} is made for another core than the ECP {names[1]}: "
                f"for one of {'' if element in made_for else 'at least '}{own} electrons, and the ECP's has "
                f"{core}. Give the basis and the ECP that belong together."
            )
