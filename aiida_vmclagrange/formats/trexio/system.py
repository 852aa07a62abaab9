"""This module builds the `System` that the fields of a TREXIO file describe."""

import numpy as np

from aiida_vmclagrange.errors import OutputInconsistent
from aiida_vmclagrange.formats.trexio.cartesian import spherical_parts, times_r_squared
from aiida_vmclagrange.formats.trexio.fields import Fields
from aiida_vmclagrange.model.basis import Ecp, EcpTerm, Shell, primitive_norms
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array

_ORTHONORMALITY_TOLERANCE = 1e-5


def read_system(fields: Fields) -> tuple[System, Array]:
    """Return the system, and all the file's orbitals over its AOs with the shape (AOs, orbitals)."""
    shells, atoms, blocks, file_shells = [], [], [], []
    for index, momentum in enumerate(fields["basis_shell_ang_mom"].tolist()):
        parts = spherical_parts(momentum) if fields["ao_cartesian"] else [np.eye(2 * momentum + 1)]
        group = [_shell(fields, index, momentum - 2 * k, k) for k in range(len(parts))]
        shells += group
        atoms += [int(fields["basis_nucleus_index"][index])] * len(group)
        blocks.append(np.vstack([shell.norm * part for shell, part in zip(group, parts, strict=True)]))
        file_shells += [index] * parts[0].shape[1]
    if sorted(fields["ao_shell"].tolist()) != file_shells:
        raise OutputInconsistent("the atomic orbitals do not match the shells of the basis")
    scales = fields["basis_shell_factor"][fields["ao_shell"]] * fields["ao_normalization"]
    by_shell = np.argsort(fields["ao_shell"], kind="stable")
    system = System(
        symbols=tuple(label.strip() for label in fields["nucleus_label"]),
        positions=fields["nucleus_coord"],
        cell=np.array([fields[f"cell_{axis}"] for axis in "abc"]) if fields.get("pbc_periodic") else None,
        ecps=_ecps(fields),
        shells=tuple(shells),
        shell_atoms=tuple(atoms),
    )
    rows = np.split((fields["mo_coefficient"] * scales).T[by_shell], np.cumsum(np.bincount(file_shells))[:-1])
    return system, np.vstack([block @ group for block, group in zip(blocks, rows, strict=True)])


def _shell(fields: Fields, index: int, momentum: int, r_squares: int) -> Shell:
    weights = fields["basis_coefficient"] * fields["basis_prim_factor"]
    used = (fields["basis_shell_index"] == index) & (weights != 0)
    r_squares += int(fields["basis_r_power"][index]) // 2 if "basis_r_power" in fields else 0
    exponents, weights = times_r_squared(fields["basis_exponent"][used], weights[used], r_squares)
    coefficients = weights / primitive_norms(momentum, exponents)
    return Shell(momentum, tuple(exponents.tolist()), tuple(coefficients.tolist()))


def _ecps(fields: Fields) -> tuple[Ecp, ...]:
    if "ecp_coefficient" not in fields:
        return (Ecp(0, (), ()),) * len(fields["nucleus_label"])
    terms: dict[tuple[int, int], tuple[EcpTerm, ...]] = {}
    names = ("nucleus_index", "ang_mom", "coefficient", "power", "exponent")
    columns = [fields[f"ecp_{name}"].tolist() for name in names]
    for atom, momentum, coefficient, power, exponent in zip(*columns, strict=True):
        terms[atom, momentum] = (*terms.get((atom, momentum), ()), (coefficient, power, exponent))
    ecps = []
    for atom, core in enumerate(fields["ecp_z_core"].tolist()):
        local = int(fields["ecp_max_ang_mom_plus_1"][atom])
        channels = tuple(terms.pop((atom, momentum), ()) for momentum in range(local))
        ecps.append(Ecp(core, terms.pop((atom, local), ()), channels).trimmed())
    if any(term[0] for channel in terms.values() for term in channel):
        raise OutputInconsistent("the ECP has terms beyond its local channel")
    return tuple(ecps)


def require_orthonormal(system: System, matrices: list[Array], name: str) -> float:
    """Return the largest deviation of `C^T S C` from the identity, or raise `OutputInconsistent` if large.

    The overlap matrix S is computed here, so a misread convention cannot pass. Each of `matrices` is a C of
    the shape (AOs, orbitals), and `name` names the file in the error.
    """
    from aiida_vmclagrange.model.integrals import overlap  # PySCF is slow to import

    metric = overlap(system)
    deviation = np.max([np.abs(c.T @ metric @ c - np.eye(c.shape[1])).max(initial=0.0) for c in matrices])
    if not deviation < _ORTHONORMALITY_TOLERANCE:
        raise OutputInconsistent(f"the orbitals in {name} miss orthonormality by {deviation:.1e}")
    return float(deviation)
