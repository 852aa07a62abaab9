"""This module writes `pseudo.dat`, and finds the spheres within which TurboRVB applies the ECPs."""

import itertools

import numpy as np

from aiida_vmclagrange.model.basis import Ecp, ecp_curve
from aiida_vmclagrange.model.lattice import simulation_cell
from aiida_vmclagrange.model.orbitals import System

# A potential below this many hartree is negligible. TurboRVB drops it beyond that radius, the local part too.
_NEGLIGIBLE = 1e-5
_RADII = np.arange(1, 1001) / 100
_NO_POTENTIAL = ((0.0, 0, 1.0),)


def core_radius(ecp: Ecp) -> float:
    """Return the radius in bohr beyond which every channel of the ECP is negligible."""
    sizes = np.abs([ecp_curve(terms, _RADII) for terms in (ecp.local, *ecp.channels)])
    return float(_RADII[np.max(sizes, axis=0) > _NEGLIGIBLE].max(initial=_RADII[0]))


def has_potential(ecp: Ecp) -> bool:
    """Return whether the ECP is more than the empty one of an all-electron atom."""
    return ecp != Ecp(0, (), ())


def most_overlapping_cores(system: System) -> int:
    """Return an upper bound on the number of ECP spheres that contain any one point."""
    radii = np.array([core_radius(ecp) for ecp in system.ecps])
    separations = system.positions[:, None] - system.positions
    distances = np.linalg.norm(separations, axis=-1)
    if system.cell is not None:
        cell = simulation_cell(system.cell)
        nearest = np.round(separations @ np.linalg.inv(cell))
        for image in itertools.product((-1, 0, 1), repeat=3):
            shifted = separations - (nearest + image) @ cell
            distances = np.minimum(distances, np.linalg.norm(shifted, axis=-1))
    return int((distances < radii[:, None] + radii).sum(axis=1).max())


def pseudo_text(system: System) -> str:
    """Return the text of `pseudo.dat`."""
    lines = ["ECP"]
    for atom, ecp in enumerate(system.ecps, start=1):
        if not has_potential(ecp):
            continue
        channels = [terms or _NO_POTENTIAL for terms in (*(ecp.channels or [()]), ecp.local)]
        lines.append(f"{atom} {core_radius(ecp)} {len(channels)}")
        lines.append(" ".join(str(len(terms)) for terms in channels))
        lines += [f"{float(c)!r} {power + 2} {float(a)!r}" for terms in channels for c, power, a in terms]
    return "\n".join(lines) + "\n"
