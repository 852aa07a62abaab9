"""TREXIO files in the conventions of other programs, written from PySCF without any of our code."""

from functools import cache

import numpy as np
import trexio
from pyscf import gto, scf

# Off every axis and plane, so that no misread sign or order can hide behind a symmetry.
HYDROXYL = "O 0.1 -0.2 0.3; H 0.9 0.7 -1.0"
HYDROGEN = "H 0.1 -0.2 0.3; H 0.9 0.6 -0.6"


@cache
def solved(atoms=HYDROXYL, method="RHF", charge=-1, cartesian=False, highest=4):
    """A ccECP double-zeta basis, with one more shell of each l up to `highest` on the first atom."""
    (first, *_), (second, *_) = atoms.split("; ")
    extra = [[momentum, [0.9, 0.6], [0.4, 0.5]] for momentum in range(2, highest + 1)]
    basis = {f"{first}1": gto.load("ccecp-cc-pvdz", first) + extra, second: "ccecp-cc-pvdz"}
    atom = atoms.replace(first, f"{first}1", 1)
    mole = gto.M(atom=atom, unit="bohr", basis=basis, ecp="ccecp", charge=charge, spin=None, cart=cartesian)
    return getattr(scf, method)(mole).run(verbose=0, conv_tol=1e-8)


def _basis(mole):
    """Factors as PySCF has them: on the primitives, and for the angular part on the AOs."""
    shells = range(mole.nbas)
    momenta = [mole.bas_angular(shell) for shell in shells]
    order, norms, owners = [], [], []
    for shell, momentum, start in zip(shells, momenta, mole.ao_loc, strict=False):
        by_m = [momentum] + [momentum + sign * m for m in range(1, momentum + 1) for sign in (1, -1)]
        own = range(mole.ao_loc[shell + 1] - start) if mole.cart else [2, 0, 1] if momentum == 1 else by_m
        order += [start + offset for offset in own]
        norms += [1.0 if mole.cart and momentum > 1 else np.sqrt((2 * momentum + 1) / (4 * np.pi))] * len(own)
        owners += [shell] * len(own)
    return order, {
        "basis_type": "Gaussian",
        "basis_shell_num": mole.nbas,
        "basis_prim_num": sum(map(mole.bas_nprim, shells)),
        "basis_nucleus_index": [mole.bas_atom(shell) for shell in shells],
        "basis_shell_ang_mom": momenta,
        "basis_shell_factor": np.ones(mole.nbas),
        "basis_shell_index": [shell for shell in shells for _ in mole.bas_exp(shell)],
        "basis_exponent": np.concatenate([mole.bas_exp(shell) for shell in shells]),
        "basis_coefficient": np.concatenate([mole.bas_ctr_coeff(shell)[:, 0] for shell in shells]),
        "basis_prim_factor": np.concatenate([gto.gto_norm(momenta[s], mole.bas_exp(s)) for s in shells]),
        "ao_cartesian": int(mole.cart),
        "ao_num": mole.nao,
        "ao_shell": owners,
        "ao_normalization": np.array(norms),
    }


def _ecp(mole):
    rows, locals_ = [], []
    for atom, symbol in enumerate(mole.elements):
        channels = gto.basis.load_ecp("ccecp", symbol)[1]
        locals_.append(max(momentum for momentum, _ in channels) + 1)
        for momentum, by_power in channels:
            for power, terms in enumerate(by_power):
                rows += [(atom, locals_[-1] if momentum < 0 else momentum, power - 2, *t[:2]) for t in terms]
    names = ("nucleus_index", "ang_mom", "power", "exponent", "coefficient")
    return {
        "ecp_num": len(rows),
        "ecp_z_core": [mole.atom_nelec_core(atom) for atom in range(mole.natm)],
        "ecp_max_ang_mom_plus_1": locals_,
        **{
            f"ecp_{name}": np.array(column)
            for name, column in zip(names, zip(*rows, strict=True), strict=True)
        },
    }


def fields_of(solution):
    mole = solution.mol
    order, basis = _basis(mole)
    occupations = np.ravel(solution.mo_occ)
    return {
        "nucleus_num": mole.natm,
        "nucleus_label": mole.elements,
        "nucleus_charge": mole.atom_charges().astype(float),
        "nucleus_coord": mole.atom_coords(),
        "electron_up_num": int(mole.nelec[0]),
        "electron_dn_num": int(mole.nelec[1]),
        **basis,
        **_ecp(mole),
        "mo_num": len(occupations),
        "mo_coefficient": np.hstack(np.reshape(solution.mo_coeff, (-1, mole.nao, mole.nao)))
        .T[:, order]
        .copy(),
        "mo_occupation": occupations,
        "mo_spin": np.arange(len(occupations)) // mole.nao,
    }


def write(path, fields, back_end=trexio.TREXIO_HDF5):
    """A field that is None is left out. `determinants` holds pairs of lists of occupied orbitals."""
    with trexio.File(str(path), "w", back_end) as file:
        for name, value in fields.items():
            if name == "determinants":
                bits = [np.concatenate([trexio.to_bitfield_list(1, spin) for spin in pair]) for pair in value]
                trexio.write_determinant_list(file, 0, len(bits), np.array(bits))
            elif value is not None:
                getattr(trexio, f"write_{name}")(
                    file, np.ascontiguousarray(value) if np.ndim(value) > 1 else value
                )
    return path
