"""This module loads the ccECP potentials, their basis sets and the MOLOPT sets from PySCF's copies.

ccECP: Bennett et al., J. Chem. Phys. 147, 224106 (2017), doi:10.1063/1.4995643, and its sequels.
MOLOPT: VandeVondele and Hutter, J. Chem. Phys. 127, 114105 (2007), doi:10.1063/1.2770708.
"""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyscf
from pyscf.gto import basis as pyscf_basis
from pyscf.lib.exceptions import BasisNotFoundError

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.basis.files import cores_of_basis, read_named_basis
from aiida_vmclagrange.model.basis import BasisSet, Ecp, EcpSet, Shell

_CCECP_NAMES = tuple(f"{prefix}cc-pv{zeta}z" for prefix in ("", "aug-") for zeta in "dtq56")
_MOLOPT_NAMES = (
    *(f"{size}-molopt-sr-gth" for size in ("szv", "dzvp")),
    *(f"{size}-molopt-gth" for size in ("szv", "dzvp", "tzvp", "tzv2p", "tzv2px")),
)
_MOLOPT_FILE = Path(pyscf.__file__).parent / "pbc" / "gto" / "basis" / "BASIS_MOLOPT"
_CRYSTAL_MOLOPT, _CRYSTAL_MIXTURE = "dzvp-molopt-sr-gth", "crystal-dz"
# The smallest exponent in a crystal, in 1/bohr². A wider Gaussian adds little but linear dependence.
_WIDEST_IN_CRYSTAL = 0.1
BASIS_NAMES = (*_CCECP_NAMES, *_MOLOPT_NAMES, _CRYSTAL_MIXTURE)


def shells_from_pyscf(entries: list[Any]) -> tuple[Shell, ...]:
    """Return one `Shell` for each contraction in PySCF's nested lists, sorted by angular momentum."""
    shells = []
    for momentum, *rows in entries:
        for column in range(1, len(rows[0])):
            used = [row for row in rows if row[column] != 0]
            shells.append(Shell(momentum, tuple(row[0] for row in used), tuple(row[column] for row in used)))
    return tuple(sorted(shells, key=lambda shell: shell.momentum))


def ecp_from_pyscf(entry: list[Any]) -> Ecp:
    """Return the `Ecp` in PySCF's nested lists, without any spin-orbit part."""
    core_electrons, channels = entry
    terms = {
        momentum: tuple((row[1], slot - 2, row[0]) for slot, rows in enumerate(by_power) for row in rows)
        for momentum, by_power in channels
    }
    projected = tuple(terms.get(momentum, ()) for momentum in range(max(terms) + 1))
    return Ecp(core_electrons, terms.get(-1, ()), projected).trimmed()


def load_shells(name: str, element: str, title: str) -> tuple[Shell, ...]:
    """Return an element's shells in the basis that PySCF calls `name`. `title` names it in an error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return shells_from_pyscf(pyscf_basis.load(name, element))
    except BasisNotFoundError:
        raise InputError(f"The {title} has no functions for {element}.") from None


def _molopt_shells(name: str, element: str) -> tuple[Shell, ...]:
    if shells := read_named_basis(_MOLOPT_FILE, element, name):
        return shells
    raise InputError(f"The basis {name} has no functions for {element}.")


def _molopt_fits(element: str) -> bool:
    """Return whether the element's MOLOPT set for crystals is made for the same core as its ccECP."""
    core = library_ecp("ccecp", [element])[element].core_electrons
    return cores_of_basis(_MOLOPT_FILE, _CRYSTAL_MOLOPT).get(element) == core


def _crystal_shells(element: str) -> tuple[Shell, ...]:
    """Return the element's MOLOPT set if it fits ccECP, and otherwise cc-pVDZ without diffuse Gaussians."""
    if _molopt_fits(element):
        return _molopt_shells(_CRYSTAL_MOLOPT, element)
    shells = []
    for shell in library_basis("cc-pvdz", [element])[element]:
        pairs = zip(shell.exponents, shell.coefficients, strict=True)
        # A shell that would be left empty is narrowed instead.
        kept = [pair for pair in pairs if pair[0] >= _WIDEST_IN_CRYSTAL] or [(_WIDEST_IN_CRYSTAL, 1.0)]
        shells.append(Shell(shell.momentum, *zip(*kept, strict=True)))
    return tuple(dict.fromkeys(shells))


def crystal_basis_name(elements: Iterable[str]) -> str:
    """Return the name of the default basis for a crystal of these elements."""
    return _CRYSTAL_MOLOPT if all(map(_molopt_fits, set(elements))) else _CRYSTAL_MIXTURE


def library_cores(name: str, elements: Iterable[str]) -> dict[str, int]:
    """Return the number of core electrons that the basis `name` is made for, by element.

    The cores of MOLOPT are those of GTH potentials, which are not always those of ccECP.
    """
    if name.lower() in _MOLOPT_NAMES:
        return cores_of_basis(_MOLOPT_FILE, name)
    return {element: ecp.core_electrons for element, ecp in library_ecp("ccecp", elements).items()}


def library_basis(name: str, elements: Iterable[str]) -> BasisSet:
    """Return each element's shells in one of `BASIS_NAMES`, or raise `InputError` if there are none."""
    if name.lower() not in BASIS_NAMES:
        raise InputError(f"Unknown basis '{name}': choose from {', '.join(BASIS_NAMES)}.")
    if name.lower() in _MOLOPT_NAMES:
        return {element: _molopt_shells(name, element) for element in dict.fromkeys(elements)}
    if name.lower() == _CRYSTAL_MIXTURE:
        return {element: _crystal_shells(element) for element in dict.fromkeys(elements)}
    full_name = f"ccecp-{name.lower()}"
    return {element: load_shells(full_name, element, f"ccECP basis {name}") for element in elements}


def library_ecp(name: str, elements: Iterable[str]) -> EcpSet:
    """Return each element's potential, or raise `InputError` if there is none. `name` must be "ccecp"."""
    if name.lower() != "ccecp":
        raise InputError(f"Unknown ECP '{name}': the library holds ccecp.")
    ecps = {}
    for element in elements:
        try:
            entry = pyscf_basis.load_ecp("ccecp", element)
        except BasisNotFoundError:
            entry = None
        if not entry:
            raise InputError(f"There is no ccECP potential for {element}.")
        ecps[element] = ecp_from_pyscf(entry)
    return ecps
