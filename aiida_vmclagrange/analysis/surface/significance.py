"""This module tests whether a noisy vector differs from zero, and splits its noise into independent parts."""

import numpy as np
from scipy.special import chdtrc

from aiida_vmclagrange.model.record import Array


def p_value_of(values: Array, covariance: Array) -> float:
    """Return the probability that noise alone gives so large a chi-squared, `sum((values / errors)**2)`.

    The `covariance` (n, n) of the `values` (n,) may come from too few blocks to be inverted. So its
    correlations only lower the degrees of freedom, after Satterthwaite, Biometrics Bull. 2, 110 (1946),
    doi:10.2307/3002019.
    """
    errors = np.sqrt(np.diag(covariance))
    scale = len(values) / np.sum((covariance / np.outer(errors, errors)) ** 2)
    return float(chdtrc(scale * len(values), scale * np.sum((values / errors) ** 2)))


def principal_errors(covariance: Array) -> Array:
    """Return rows R of one standard deviation along each principal axis, so that `R.T @ R == covariance`."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0.0))).T
