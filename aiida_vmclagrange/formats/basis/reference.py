"""This module loads the basis sets of the reference methods, each with the core that it was made for."""

import re
from collections.abc import Iterable

from pyscf.gto import basis as pyscf_basis

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.basis import library
from aiida_vmclagrange.model.basis import BasisSet, Ecp, EcpSet

# PySCF would take any other text as a file name or as a basis to parse.
_NAMES = re.compile(r"(ccecp-)?(aug-)?cc-pv[dtq5]z|def2-(svp|[tq]zvpp?)d?")


def reference_basis(name: str, elements: Iterable[str]) -> tuple[BasisSet, EcpSet]:
    """Return each element's shells and ECP in the basis `name`, or raise `InputError` if there are none.

    The ECPs are empty, so that all electrons are treated, except with a name that starts with `ccecp-`
    and for the def2 sets beyond krypton.
    """
    name, elements = name.lower(), list(dict.fromkeys(elements))
    if not _NAMES.fullmatch(name):
        raise InputError(
            f"Unknown reference basis '{name}': choose cc-pvdz to cc-pv5z (also with aug- or ccecp- "
            "in front), or def2-svp to def2-qzvppd."
        )
    if name.startswith("ccecp-"):
        valence = library.library_basis(name.removeprefix("ccecp-"), elements)
        return valence, library.library_ecp("ccecp", elements)
    basis, ecps = {}, {}
    for element in elements:
        basis[element] = library.load_shells(name, element, f"reference basis {name}")
        core = pyscf_basis.load_ecp("def2-svp", element) if name.startswith("def2") else None
        ecps[element] = library.ecp_from_pyscf(core) if core else Ecp(0, (), ())
    return basis, ecps
