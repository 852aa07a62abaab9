"""This module Fourier-transforms an atom's ECP, and finds the plane-wave cutoff that a basis needs."""

import functools
from collections.abc import Callable, Iterable

import numpy as np
from pyscf.symm.sph import real_sph_vec
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

from aiida_vmclagrange.model.basis import Ecp, EcpTerm, Shell, ecp_curve
from aiida_vmclagrange.model.record import Array

_RADII, _WAVE_NUMBERS = 160, 400
_NEGLIGIBLE = 1e-10
# The tables extend beyond the cutoff by this factor, since a strain lengthens some wave vectors.
_MARGIN = 1.05
# The density of even the softest basis needs this cutoff, in 1/bohr.
_LOWEST_CUTOFF = 4.0


def cutoff_for(shells: Iterable[Shell], level: int) -> float:
    """Return the wave number in 1/bohr beyond which no shell has more than `10^-(5 + level)` of its norm."""
    numbers, cutoff = np.geomspace(1, 1e4, 2000), _LOWEST_CUTOFF
    for shell in set(shells):
        exponents, power = np.array(shell.exponents), shell.momentum + 1.5
        heights = shell.radial_coefficients() * (2 * exponents) ** -power
        shares = (np.exp(-np.outer(numbers**2, 0.25 / exponents)) @ heights * numbers**power) ** 2
        beyond = np.cumsum(shares[::-1])[::-1] * np.log(numbers[1]) * 4 * np.pi / shell.size
        cutoff = max(cutoff, float(numbers[np.argmax(beyond < 10.0 ** -(5 + level))]))
    return cutoff


def _radial_quadrature(ecp: Ecp, terms: tuple[EcpTerm, ...]) -> tuple[Array, Array]:
    """Return radii r, and their quadrature weights times `r^2 V(r)` for the channel V with these `terms`."""
    nodes, weights = np.polynomial.legendre.leggauss(_RADII)
    half = max(ecp.reach(_NEGLIGIBLE), 1.0) / 2
    radii = half * (nodes + 1)
    return radii, half * weights * radii**2 * ecp_curve(terms, radii)


@functools.cache
def local_channel(ecp: Ecp, cutoff: float) -> Callable[[Array], Array]:
    """Return the Fourier transform of the ECP's local channel, without -Z/r, as a function of |G|.

    It is valid up to a little beyond `cutoff`, in 1/bohr.
    """
    numbers = np.linspace(0, _MARGIN * cutoff, _WAVE_NUMBERS)
    radii, weights = _radial_quadrature(ecp, ecp.local)
    return CubicSpline(numbers, 4 * np.pi * spherical_jn(0, np.outer(numbers, radii)) @ weights)


@functools.cache
def _separated(ecp: Ecp, momentum: int, cutoff: float) -> tuple[Array, Callable[[Array], Array]]:
    """Return a separable form of one semilocal channel: the strengths, and the radial factors of |G|.

    Between waves below the cutoff, a few such products give the channel almost exactly.
    """
    numbers = np.linspace(0, _MARGIN * cutoff, _WAVE_NUMBERS)
    radii, weights = _radial_quadrature(ecp, ecp.channels[momentum])
    bessels = 4 * np.pi * spherical_jn(momentum, np.outer(numbers, radii))
    strengths, factors = np.linalg.eigh(bessels * weights @ bessels.T)
    kept = np.abs(strengths) > 100 * _NEGLIGIBLE * np.abs(strengths).max()
    return strengths[kept], CubicSpline(numbers, factors[:, kept].T, axis=1)


def projectors(ecp: Ecp, vectors: Array, cutoff: float) -> tuple[Array, Array]:
    """Write the ECP's semilocal channels in the separable form `sum |p> strength <p|`.

    Args:
        ecp: The ECP of an atom at the origin.
        vectors: The wave vectors, with shape (wave, 3), in 1/bohr.
        cutoff: The wave number up to which the form must hold, in 1/bohr.

    Returns:
        The strengths (projector,), and the complex Fourier transforms of the projectors p (projector, wave).
    """
    numbers = np.linalg.norm(vectors, axis=1)
    directions = np.where(numbers[:, None] > 0, vectors, 1.0)
    strengths, transforms = [np.zeros(0)], [np.zeros((0, len(vectors)), complex)]
    for momentum, harmonics in enumerate(real_sph_vec(directions, len(ecp.channels))[:-1]):
        own, factors = _separated(ecp, momentum, cutoff)
        strengths.append(np.tile(own, len(harmonics)))
        products = (harmonics[:, None] * factors(numbers)).reshape(-1, len(vectors))
        transforms.append((-1j) ** momentum * products)
    return np.concatenate(strengths), np.vstack(transforms)
