"""This module integrates the ECPs' matrix and its derivatives on a spherical grid around each atom.

PySCF's own integrals take ten times as long. They are still used where an ECP reaches another nucleus, whose
tight functions this grid would miss.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf.dft.LebedevGrid import MakeAngularGrid
from scipy.special import eval_legendre

from aiida_vmclagrange.model.basis import ecp_curve
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array

_RADII, _DIRECTIONS = 40, 194
_NEGLIGIBLE, _WEAK = 1e-9, 1e-3
# The tight functions of an atom matter within this distance from it, in bohr.
_TIGHT_RANGE = 0.5


def suits_quadrature(system: System) -> bool:
    """Return whether every ECP of a molecule stays clear of the other nuclei, as this quadrature needs."""
    distances = np.linalg.norm(system.positions[:, None] - system.positions, axis=2)
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    return all(ecp.reach(_WEAK) + _TIGHT_RANGE < gap for ecp, gap in zip(system.ecps, nearest, strict=True))


def _ecp_integrals(system: System, mole: Any, order: int) -> Iterator[tuple[int, Array]]:
    """Yield the index of each atom that has an ECP V, and its integrals (component, AO, AO).

    The integrals are `<m|V|n>` if `order` is 0, and the three components of `<grad m|V|n>` if it is 1.
    """
    sphere = MakeAngularGrid(_DIRECTIONS)
    directions, shares = sphere[:, :3], sphere[:, 3]
    nodes, node_weights = np.polynomial.legendre.leggauss(_RADII)
    for atom, ecp in enumerate(system.ecps):
        if not (reach := ecp.reach(_NEGLIGIBLE)):
            continue
        radii = reach * (nodes + 1) / 2
        # On each radial shell, V is a matrix between the directions.
        kernels = ecp_curve(ecp.local, radii)[:, None, None] * np.diag(shares)
        for momentum, terms in enumerate(ecp.channels):
            projector = (2 * momentum + 1) * eval_legendre(momentum, directions @ directions.T)
            kernels += ecp_curve(terms, radii)[:, None, None] * (projector * np.outer(shares, shares))
        kernels *= (2 * np.pi * reach * node_weights * radii**2)[:, None, None]
        points = system.positions[atom] + (radii[:, None, None] * directions).reshape(-1, 3)
        aos = mole.eval_gto(f"GTOval_sph_deriv{order}", points).reshape(-1, len(points), mole.nao)
        acted = (kernels @ aos[0].reshape(_RADII, _DIRECTIONS, -1)).reshape(len(points), -1)
        yield atom, np.array([values.T @ acted for values in aos[order:]])


def ecp_matrix(system: System, mole: Any) -> Array:
    """Return the matrix (AO, AO) of all ECPs in hartree, without the -Z/r of the valence charges."""
    zero = np.zeros((mole.nao, mole.nao))
    return sum((matrices[0] for _, matrices in _ecp_integrals(system, mole, 0)), zero)


def ecp_derivatives(system: System, mole: Any) -> Array:
    """Return the derivatives of `ecp_matrix` by the nuclear coordinates, with shape (atom, 3, AO, AO).

    Moving an ECP is the same as moving all AOs the other way, so only the AOs are differentiated.
    """
    halves, owners = np.zeros((mole.natm, 3, mole.nao, mole.nao)), mole.aoslice_by_atom()[:, 2:]
    for atom, slopes in _ecp_integrals(system, mole, 1):
        halves[atom] += slopes
        for owner, (start, stop) in enumerate(owners):
            halves[owner, :, start:stop] -= slopes[:, start:stop]
    return halves + halves.swapaxes(2, 3)


def without_ecps(mole: Any) -> Any:
    """Return a copy of `mole` that keeps the valence charges, but has none of the ECPs' other terms."""
    bare = mole.copy()
    bare._ecpbas = bare._ecpbas[:0]
    return bare
