"""This module is the one place where a system's boundary conditions are chosen."""

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.open import OpenBoundary
from aiida_vmclagrange.engines.qmc.boundary.periodic import PeriodicBoundary
from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.lanes import Precision
from aiida_vmclagrange.model.orbitals import Orbitals


def boundary_of(orbitals: Orbitals, precision: Precision) -> Boundary:
    """Return open boundary conditions for a molecule and periodic ones for a crystal, in `precision`.

    Raises:
        InputError: If the orbitals are those of a charged cell.
    """
    system = orbitals.system
    if system.cell is None:
        return OpenBoundary(
            np.array(system.positions, precision, order="C"), system.charges.astype(precision)
        )
    system.require_neutral_cell(orbitals.charge)
    return PeriodicBoundary.of(system, precision)
