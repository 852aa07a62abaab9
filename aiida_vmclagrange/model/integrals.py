"""This module hands a `System` to PySCF, and computes one-electron integrals in TREXIO's order of the AOs."""

from typing import Any

import numpy as np
from pyscf import gto
from pyscf.pbc import gto as periodic_gto

from aiida_vmclagrange.model.basis import Ecp, EcpTerm, Shell
from aiida_vmclagrange.model.lattice import simulation_cell
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array


def _pyscf_shell(shell: Shell) -> list[Any]:
    return [shell.momentum, *map(list, zip(shell.exponents, shell.coefficients, strict=True))]


def _pyscf_ecp(ecp: Ecp) -> list[Any]:
    def by_power(terms: tuple[EcpTerm, ...]) -> list[list[list[float]]]:
        return [[[a, c] for c, power, a in terms if power + 2 == slot] for slot in range(7)]

    channels = enumerate((ecp.local, *ecp.channels), start=-1)
    return [ecp.core_electrons, [[momentum, by_power(terms)] for momentum, terms in channels if terms]]


def to_mole(system: System, charge: int = 0, spin: int | None = None) -> Any:
    """Return PySCF's `Mole` for a molecule, or its `Cell` for a crystal. `ao_order` maps its AOs to ours.

    `charge` is the net charge, and `spin` the number of unpaired electrons. None means the fewest possible.
    """
    labels = [f"{symbol}{atom}" for atom, symbol in enumerate(system.symbols)]
    basis: dict[str, list[Any]] = {label: [] for label in labels}
    for index in _pyscf_shell_order(system):
        basis[labels[system.shell_atoms[index]]].append(_pyscf_shell(system.shells[index]))
    mole, positions = gto.Mole(), system.positions
    if system.cell is not None:
        # PySCF's lattice sums assume a compact cell that contains its atoms.
        mole = periodic_gto.Cell(a=simulation_cell(system.cell), precision=1e-10)
        positions = positions - np.floor(positions @ np.linalg.inv(mole.a)) @ mole.a
    mole.atom = list(zip(labels, positions.tolist(), strict=True))
    mole.basis = basis
    mole.ecp = {
        label: _pyscf_ecp(ecp)
        for label, ecp in zip(labels, system.ecps, strict=True)
        if ecp != Ecp(0, (), ())
    }
    mole.unit, mole.charge, mole.verbose = "bohr", charge, 0
    mole.spin = int(system.charges.sum() - charge) % 2 if spin is None else spin
    return mole.build(dump_input=False, parse_arg=False)


def _pyscf_shell_order(system: System) -> list[int]:
    return sorted(range(len(system.shells)), key=lambda i: (system.shell_atoms[i], system.shells[i].momentum))


def ao_order(system: System) -> Array:
    """Return for each of our AOs its index in PySCF, so that `ours = theirs[ao_order(system)]`."""
    starts, start = {}, 0
    for index in _pyscf_shell_order(system):
        starts[index] = start
        start += system.shells[index].size
    order = []
    for index, shell in enumerate(system.shells):
        momentum = shell.momentum
        by_m = [momentum] + [momentum + sign * m for m in range(1, momentum + 1) for sign in (1, -1)]
        order += [starts[index] + offset for offset in ([2, 0, 1] if momentum == 1 else by_m)]
    return np.array(order)


def _one_electron(system: System, integral: str) -> Array:
    mole, order = to_mole(system), ao_order(system)
    matrix = mole.intor(integral) if system.cell is None else mole.pbc_intor(integral, hermi=1)
    return np.asarray(matrix)[np.ix_(order, order)]


def overlap(system: System) -> Array:
    """Return the overlap matrix (AO, AO). For a crystal it is that of the Gamma point."""
    return _one_electron(system, "int1e_ovlp")


def kinetic(system: System) -> Array:
    """Return the kinetic energy matrix (AO, AO) in hartree. For a crystal it is that of the Gamma point."""
    return _one_electron(system, "int1e_kin")
