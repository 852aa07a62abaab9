"""This module expands a semilocal ECP in the Gaussians and projectors of CP2K's separable GTH form.

CP2K integrates a semilocal ECP numerically for every triple of centres, and again for the forces of
every block. In a crystal that takes nearly all the time, while the expansion has analytic integrals.
It only shapes the orbitals: the sampling uses the ECP itself, and the SCF and the response share the
expansion, so the forces stay unbiased.

The form is that of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998),
doi:10.1103/PhysRevB.58.3641.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from aiida_vmclagrange.model.basis import Ecp, EcpTerm, Shell, ecp_curve
from aiida_vmclagrange.model.record import Array

# The exponent of the Gaussian charge that CP2K puts on its grid for the tail -Z/r.
CORE_EXPONENT = 3.0

_LOCAL_TERMS = 10  # the size of an array that CP2K fills without a check
_PROJECTORS = 4
_RADII = np.geomspace(1e-4, 30.0, 1500)
_WEIGHTS = _RADII**3 * math.log(_RADII[1] / _RADII[0])
# Seen from one atom, the functions on its neighbours are as smooth as Gaussians with these exponents.
_SMOOTH_EXPONENTS = (0.1, 0.25, 0.6, 1.5)


class Projectors(NamedTuple):
    """`Projectors` holds one channel of a separable potential, `sum_ij |p_i> coupling_ij <p_j|`.

    The projector p_i is the normalised `r^(l + 2i) exp(-exponent r^2)`, with i from 0. The unit of
    `coupling` is hartree.
    """

    exponent: float
    coupling: Array


class SeparableEcp(NamedTuple):
    """A `SeparableEcp` is the expansion of one element's ECP.

    Attributes:
        local: The exponent and the coefficient of each Gaussian of the local part.
        channels: The projectors of each angular momentum, from l = 0 on.
        error: The largest error of a matrix element in the local part plus that in a channel, in hartree.
    """

    local: list[tuple[float, float]]
    channels: list[Projectors]
    error: float


def _rounded(values: Array) -> Array:
    """Round to seven digits, so that the file does not depend on the last bits of a BLAS."""
    return np.array([float(f"{value:.6e}") for value in values.flat]).reshape(values.shape)


def _normalised(functions: Array) -> Array:
    return functions / np.sqrt(functions**2 @ _WEIGHTS)[:, None]


def _probes(shells: tuple[Shell, ...], momentum: int) -> Array:
    """Return the radial functions whose matrix elements must be right, with the shape (functions, radii)."""
    chosen = [shell for shell in shells if shell.momentum == momentum]
    chosen += [Shell(momentum, (exponent,), (1.0,)) for exponent in _SMOOTH_EXPONENTS]
    radial = [s.radial_coefficients() @ np.exp(-np.outer(s.exponents, _RADII**2)) for s in chosen]
    return _normalised(np.array(radial) * _RADII**momentum)


def _fit_local(ecp: Ecp, charge: int, shells: tuple[Shell, ...]) -> tuple[list[tuple[float, float]], float]:
    target = ecp_curve(ecp.local, _RADII) - charge * (1 - erf(math.sqrt(CORE_EXPONENT) * _RADII)) / _RADII
    scales = [CORE_EXPONENT, *(exponent for _, _, exponent in ecp.local)]
    exponents = _rounded(np.geomspace(min(scales), 8 * max(scales), _LOCAL_TERMS))
    gaussians = np.exp(-np.outer(exponents, _RADII**2))
    root = np.sqrt(_WEIGHTS)
    coefficients = _rounded(np.linalg.lstsq((gaussians * root).T, target * root, rcond=None)[0])
    residual = (target - coefficients @ gaussians) * _WEIGHTS
    probes = [_probes(shells, momentum) for momentum in {shell.momentum for shell in shells}]
    error = max(np.abs(probe * residual @ probe.T).max() for probe in probes)
    return list(zip(exponents.tolist(), coefficients.tolist(), strict=True)), float(error)


def _fit_channel(
    terms: tuple[EcpTerm, ...], momentum: int, shells: tuple[Shell, ...]
) -> tuple[Projectors, float]:
    if not terms:
        return Projectors(1.0, np.zeros((1, 1))), 0.0
    probes, potential = _probes(shells, momentum), ecp_curve(terms, _RADII) * _WEIGHTS
    exact = probes * potential @ probes.T
    powers = _RADII ** (momentum + 2 * np.arange(_PROJECTORS))[:, None]

    def fit(exponent: float) -> tuple[Projectors, float]:
        projectors = _normalised(powers * np.exp(-exponent * _RADII**2))
        overlaps = probes * _WEIGHTS @ projectors.T
        inverse = np.linalg.pinv(overlaps, rcond=1e-4)
        coupling = _rounded(inverse @ exact @ inverse.T)
        return Projectors(exponent, coupling), float(np.abs(overlaps @ coupling @ overlaps.T - exact).max())

    scales = [exponent for _, _, exponent in terms]
    candidates = np.unique(_rounded(np.geomspace(min(scales), 3 * max(scales), 25)))
    return min(map(fit, candidates.tolist()), key=lambda candidate: candidate[1])


@functools.cache
def expand(ecp: Ecp, charge: int, shells: tuple[Shell, ...]) -> SeparableEcp:
    """Return the separable expansion of the ECP of an atom with this valence charge and these shells."""
    local, local_error = _fit_local(ecp, charge, shells)
    fits = [_fit_channel(terms, momentum, shells) for momentum, terms in enumerate(ecp.channels)]
    return SeparableEcp(local, [fit for fit, _ in fits], local_error + max((e for _, e in fits), default=0.0))
