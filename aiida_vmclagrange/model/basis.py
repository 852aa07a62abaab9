"""This module describes Gaussian shells and effective core potentials (ECPs), in atomic units."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from aiida_vmclagrange.model.record import Array

# A term (coefficient, power, exponent) stands for coefficient * r**power * exp(-exponent * r**2).
EcpTerm = tuple[float, int, float]


def ecp_curve(terms: tuple[EcpTerm, ...], radii: Array) -> Array:
    """Return the sum of an ECP's `terms` in hartree, at `radii` in bohr."""
    return sum((c * radii**power * np.exp(-a * radii**2) for c, power, a in terms), np.zeros_like(radii))


def primitive_norms(momentum: int, exponents: Array) -> Array:
    """Return for each exponent a the factor that gives `S_lm exp(-a r^2)` unit norm, with l = `momentum`.

    The S_lm are TREXIO's real solid harmonics: 1, z, x, y and so on.
    """
    odd_factorial = math.prod(range(1, 2 * momentum, 2))
    return (2 * exponents / np.pi) ** 0.75 * np.sqrt((4 * exponents) ** momentum / odd_factorial)


@dataclass(frozen=True)
class Shell:
    """A `Shell` is one contracted shell of spherical Gaussians.

    Attributes:
        momentum: The angular momentum l.
        exponents: The exponents of its primitives, in 1/bohr^2.
        coefficients: The coefficients of the normalised primitives, as basis files print them.
    """

    momentum: int
    exponents: tuple[float, ...]
    coefficients: tuple[float, ...]

    @property
    def size(self) -> int:
        """The number of functions in the shell, 2l + 1."""
        return 2 * self.momentum + 1

    @property
    def norm(self) -> float:
        """The norm that the contraction has with `coefficients` as they are given."""
        a, c = np.array(self.exponents), np.array(self.coefficients)
        overlap = (2 * np.sqrt(np.outer(a, a)) / np.add.outer(a, a)) ** (self.momentum + 1.5)
        return float(np.sqrt(c @ overlap @ c))

    def radial_coefficients(self) -> Array:
        """Return the c_k for which `S_lm sum_k c_k exp(-a_k r^2)` has unit norm."""
        norms = primitive_norms(self.momentum, np.array(self.exponents))
        return np.array(self.coefficients) * norms / self.norm


@dataclass(frozen=True)
class Ecp:
    """An `Ecp` is the semilocal effective core potential of one element.

    Attributes:
        core_electrons: The number of electrons that it replaces.
        local: The terms of the local potential, without its Coulomb tail -Z/r.
        channels: The terms of each nonlocal channel. `channels[l]` projects on angular momentum l.
    """

    core_electrons: int
    local: tuple[EcpTerm, ...]
    channels: tuple[tuple[EcpTerm, ...], ...]

    def reach(self, size: float) -> float:
        """Return the radius in bohr beyond which its local part and all channels are below `size` hartree."""
        radii = np.linspace(0.02, 20, 1000)
        curves = np.abs([ecp_curve(terms, radii) for terms in (self.local, *self.channels)])
        return float((radii * (curves > size)).max())

    def trimmed(self) -> "Ecp":
        """Return the same potential without the zero terms that files use as padding."""
        channels = [tuple(term for term in channel if term[0] != 0) for channel in self.channels]
        while channels and not channels[-1]:
            channels.pop()
        return Ecp(self.core_electrons, tuple(term for term in self.local if term[0] != 0), tuple(channels))


BasisSet = dict[str, tuple[Shell, ...]]
EcpSet = dict[str, Ecp]


def basis_to_json(basis: BasisSet) -> dict[str, Any]:
    """Return the shells of each element in the form that a node stores."""
    return {element: [asdict(shell) for shell in shells] for element, shells in basis.items()}


def basis_from_json(entries: dict[str, Any]) -> BasisSet:
    """Return the basis set that `basis_to_json` wrote."""
    return {
        element: tuple(Shell(s["momentum"], tuple(s["exponents"]), tuple(s["coefficients"])) for s in shells)
        for element, shells in entries.items()
    }


def ecps_to_json(ecps: EcpSet) -> dict[str, Any]:
    """Return the ECP of each element in the form that a node stores."""
    return {element: asdict(ecp) for element, ecp in ecps.items()}


def ecps_from_json(entries: dict[str, Any]) -> EcpSet:
    """Return the ECPs that `ecps_to_json` wrote."""

    def terms(rows: list[list[Any]]) -> tuple[EcpTerm, ...]:
        return tuple((coefficient, power, exponent) for coefficient, power, exponent in rows)

    return {
        element: Ecp(ecp["core_electrons"], terms(ecp["local"]), tuple(map(terms, ecp["channels"])))
        for element, ecp in entries.items()
    }
