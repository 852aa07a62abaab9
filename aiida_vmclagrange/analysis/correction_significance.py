"""This module tests whether the corrections to all the forces, taken together, are more than noise."""

import numpy as np

from aiida_vmclagrange.analysis.jackknife import deviations
from aiida_vmclagrange.analysis.surface.significance import p_value_of
from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.record import Array, Json

# An error bar below this, in hartree/bohr, is the rounding of a component that symmetry makes zero.
_SMALLEST_ERROR = 1e-7


def chi_squared_test(correction: Estimate, by_block: Array, weights: Array) -> Json:
    """Test the corrections (atom, 3) against zero.

    `by_block` (block, atom, 3) and the blocks' `weights` give the correlations between the components,
    which the `p_value` allows for. It is the chance that noise alone gives so large a `chi_squared`.
    """
    spread = deviations(by_block.reshape(len(weights), -1), weights)
    sizes = np.linalg.norm(spread, axis=0)
    noisy = np.minimum(correction.error.ravel(), sizes) > _SMALLEST_ERROR
    scores = correction.value.ravel()[noisy] / correction.error.ravel()[noisy]
    directions = spread[:, noisy] / sizes[noisy]
    return {
        "chi_squared": float(scores @ scores),
        "components": len(scores),
        "p_value": p_value_of(scores, directions.T @ directions) if len(scores) else 1.0,
    }
