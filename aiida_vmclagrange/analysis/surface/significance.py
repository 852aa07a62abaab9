"""Whether a measured vector differs from zero."""

import numpy as np
from scipy.special import chdtrc

from aiida_vmclagrange.model.record import Array


def p_value_of(values: Array, covariance: Array) -> float:
    """The probability that noise alone gives so large a sum of squares, each in its own error bars.

    A covariance from few blocks cannot be inverted. So its correlations only lower the degrees of freedom:
    Satterthwaite, Biometrics Bull. 2, 110 (1946), doi:10.2307/3002019.
    """
    errors = np.sqrt(np.diag(covariance))
    scale = len(values) / np.sum((covariance / np.outer(errors, errors)) ** 2)
    return float(chdtrc(scale * len(values), scale * np.sum((values / errors) ** 2)))


def principal_errors(covariance: Array) -> Array:
    """Rows: independent deviations of one error bar each, whose outer products add up to the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0.0))).T
