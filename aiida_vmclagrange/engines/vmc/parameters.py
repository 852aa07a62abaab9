"""The derivatives of ln Psi by the parameters of the Jastrow factor."""

import numpy as np

from aiida_vmclagrange.engines.vmc.lanes import by_walker
from aiida_vmclagrange.engines.vmc.local import Local
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.record import Array


def log_by_parameters(jastrow: Jastrow, local: Local) -> Array:
    """(sample, parameter), in the order of `Jastrow.vector`."""
    chi, by_shape = by_walker(local.chi), by_walker(local.log_by_shape)
    by_exponent = by_shape[:, 1:] @ np.diag(jastrow.exponents)[jastrow.per_function()[1]]
    totals = chi.sum(axis=1)
    products = chi.transpose(0, 2, 1) @ (totals[:, None] - chi)
    rows, columns = jastrow.pair_indices()
    by_pair = products.reshape(len(totals), -1).take(rows * totals.shape[1] + columns, axis=1)
    return np.hstack([by_shape[:, :1], by_exponent, totals, by_pair * np.where(rows == columns, 0.5, 1.0)])
