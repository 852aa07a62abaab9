"""The Fourier transforms of an atom's core potential, and how far those of its basis reach."""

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
# A strain takes some waves beyond the cutoff.
_MARGIN = 1.05
# In 1/bohr: what the density of the softest basis needs.
_LOWEST_CUTOFF = 4.0


def cutoff_for(shells: Iterable[Shell], level: int) -> float:
    """The wave number beyond which no shell has more than a small share of its norm: 1e-10 at level 5."""
    numbers, cutoff = np.geomspace(1, 1e4, 2000), _LOWEST_CUTOFF
    for shell in set(shells):
        exponents, power = np.array(shell.exponents), shell.momentum + 1.5
        heights = shell.radial_coefficients() * (2 * exponents) ** -power
        shares = (np.exp(-np.outer(numbers**2, 0.25 / exponents)) @ heights * numbers**power) ** 2
        beyond = np.cumsum(shares[::-1])[::-1] * np.log(numbers[1]) * 4 * np.pi / shell.size
        cutoff = max(cutoff, float(numbers[np.argmax(beyond < 10.0 ** -(5 + level))]))
    return cutoff


def _radial_quadrature(ecp: Ecp, terms: tuple[EcpTerm, ...]) -> tuple[Array, Array]:
    """Radii, and their weights times r^2 and the channel."""
    nodes, weights = np.polynomial.legendre.leggauss(_RADII)
    half = max(ecp.reach(_NEGLIGIBLE), 1.0) / 2
    radii = half * (nodes + 1)
    return radii, half * weights * radii**2 * ecp_curve(terms, radii)


@functools.cache
def local_channel(ecp: Ecp, cutoff: float) -> Callable[[Array], Array]:
    """As a function of the wave number, without the nucleus's -Z/r."""
    numbers = np.linspace(0, _MARGIN * cutoff, _WAVE_NUMBERS)
    radii, weights = _radial_quadrature(ecp, ecp.local)
    return CubicSpline(numbers, 4 * np.pi * spherical_jn(0, np.outer(numbers, radii)) @ weights)


@functools.cache
def _separated(ecp: Ecp, momentum: int, cutoff: float) -> tuple[Array, Callable[[Array], Array]]:
    """Between waves below the cutoff, a channel is a short sum of products: its strengths and factors."""
    numbers = np.linspace(0, _MARGIN * cutoff, _WAVE_NUMBERS)
    radii, weights = _radial_quadrature(ecp, ecp.channels[momentum])
    bessels = 4 * np.pi * spherical_jn(momentum, np.outer(numbers, radii))
    strengths, factors = np.linalg.eigh(bessels * weights @ bessels.T)
    kept = np.abs(strengths) > 100 * _NEGLIGIBLE * np.abs(strengths).max()
    return strengths[kept], CubicSpline(numbers, factors[:, kept].T, axis=1)


def projectors(ecp: Ecp, vectors: Array, cutoff: float) -> tuple[Array, Array]:
    """The nonlocal channels as `sum |p> strength <p|`: the strengths, and each p at the wave `vectors`."""
    numbers = np.linalg.norm(vectors, axis=1)
    directions = np.where(numbers[:, None] > 0, vectors, 1.0)
    strengths, transforms = [np.zeros(0)], [np.zeros((0, len(vectors)), complex)]
    for momentum, harmonics in enumerate(real_sph_vec(directions, len(ecp.channels))[:-1]):
        own, factors = _separated(ecp, momentum, cutoff)
        strengths.append(np.tile(own, len(harmonics)))
        products = (harmonics[:, None] * factors(numbers)).reshape(-1, len(vectors))
        transforms.append((-1j) ** momentum * products)
    return np.concatenate(strengths), np.vstack(transforms)
