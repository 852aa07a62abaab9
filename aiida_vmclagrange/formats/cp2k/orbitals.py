"""This module reads the orbitals in CP2K's TREXIO file, and attaches them to the user's system."""

from pathlib import Path

import numpy as np

from aiida_vmclagrange.errors import OutputInconsistent
from aiida_vmclagrange.formats.cp2k.box import simulation_box
from aiida_vmclagrange.formats.trexio.orbitals import read_occupied_energies, read_trexio, write_trexio
from aiida_vmclagrange.model.lattice import same_lattice
from aiida_vmclagrange.model.orbitals import Orbitals, System
from aiida_vmclagrange.model.parameters import ScfParameters

_LENGTH_TOLERANCE = 1e-8
_STATE_TOLERANCE = 1e-4


def _same_geometry(found: System, system: System, padding: float) -> bool:
    cell, shift = simulation_box(system, padding)
    if found.symbols != system.symbols or (found.cell is None) != (system.cell is None):
        return False
    if found.cell is not None and not same_lattice(found.cell, cell):
        return False
    return bool(np.abs(found.positions - shift - system.positions).max() < _LENGTH_TOLERANCE)


def read_orbitals(path: Path, system: System, parameters: ScfParameters) -> Orbitals:
    """Return CP2K's occupied orbitals with `system`, or raise `OutputInconsistent` if they do not fit it.

    The system in CP2K's own file has its atoms shifted into the box, and lacks an ECP in separable form.
    """
    found = read_trexio(path)
    if not _same_geometry(found.system, system, parameters.padding):
        raise OutputInconsistent("CP2K's orbitals are for other atoms or another cell than it was given")
    if [s.momentum for s in found.system.shells] != [s.momentum for s in system.shells]:
        raise OutputInconsistent("CP2K's orbitals are in another basis than it was given")
    up, down = found.electrons
    if (up + down, up - down) != (system.charges.sum() - parameters.charge, parameters.spin):
        raise OutputInconsistent(
            f"CP2K's orbitals hold {up} + {down} electrons, which do not fit the charge and spin"
        )
    return Orbitals(system, found.occupied)


def convert_orbitals(source: Path, target: Path, system: System, parameters: ScfParameters) -> None:
    """Write the orbitals of CP2K's file `source` to `target`, with the user's positions, basis and ECPs."""
    orbitals, energies = read_orbitals(source, system, parameters), read_occupied_energies(source)
    occupations = [np.full(len(values), 2.0 if orbitals.restricted else 1.0) for values in energies]
    write_trexio(target, system, list(orbitals.occupied), energies, occupations)


def require_same_state(sampled: Orbitals, found: Orbitals, scf_tolerance: float) -> None:
    """Raise `OutputInconsistent` unless the two closed-shell determinants span the same occupied space.

    The measure is the sine of the largest angle between the spaces, which rotations and signs of orbitals
    do not change. It may be up to ten times `scf_tolerance`, or 1e-4 if that is more.
    """
    from aiida_vmclagrange.model.integrals import overlap  # PySCF is slow to import

    metric, (ours,), (theirs,) = overlap(sampled.system), sampled.occupied, found.occupied
    outside = theirs - ours @ np.linalg.solve(ours.T @ metric @ ours, ours.T @ metric @ theirs)
    sine = np.sqrt(np.linalg.eigvalsh(outside.T @ metric @ outside).max(initial=0.0))
    if not sine < max(_STATE_TOLERANCE, 10 * scf_tolerance):
        raise OutputInconsistent(f"the SCF of the response job left the sampled orbitals by {sine:.1e}")
