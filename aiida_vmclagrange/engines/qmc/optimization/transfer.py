"""This module carries a Jastrow factor without atomic terms over to a system with another number of atoms.

A small cell fixes the shared terms only at the distances that it has. Beyond those they can be anything, and
copied as they are, they start a larger cell far worse than the cusps alone would. So the new parameters p
are as near to the old ones as the old system can tell, and otherwise as small as they can be in the new one.
With the curvatures for one electron, they minimise

    (p - p_old) . H_old (p - p_old) + _PRIOR p . H_new p
"""

import numpy as np

from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array

# In a like system this gives up about a hundredth of the energy that the parameters gain.
_PRIOR = 0.1


def needs_transfer(old: Jastrow, new: Jastrow) -> bool:
    """Return whether `new`, which is `old` placed on other atoms, cannot keep the parameters as they are."""
    return len(new.symbols) != len(old.symbols) or new.parameter_count != old.parameter_count


def cusps_alone(jastrow: Jastrow) -> Jastrow:
    """Return the factor with all its free parameters at zero."""
    return jastrow.with_free_vector(0 * jastrow.free_vector())


def transferred(old: Jastrow, curvature: Array) -> Array:
    """Return the free parameters for a system whose H for one electron is this `curvature`.

    They are zero if `old` has no curvature of that shape, as between a molecule and a crystal.
    """
    if old.curvature.shape != curvature.shape:
        return np.zeros(len(curvature))
    return np.linalg.solve(old.curvature + _PRIOR * curvature, old.curvature @ old.free_vector())
