"""The one place where a system's boundary conditions are chosen."""

import numpy as np

from aiida_vmclagrange.engines.vmc.boundary.open import OpenBoundary
from aiida_vmclagrange.engines.vmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.vmc.simd.lanes import Precision
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.orbitals import System


def boundary_of(system: System, precision: Precision) -> Boundary:
    if system.cell is not None:
        raise InputError("The built-in sampler takes no periodic cell.")
    return OpenBoundary(np.array(system.positions, precision, order="C"), system.charges.astype(precision))
