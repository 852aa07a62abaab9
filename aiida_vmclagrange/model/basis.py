"""Gaussian shells and effective core potentials."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from aiida_vmclagrange.model.record import Array

# coefficient * r**power * exp(-exponent * r**2)
EcpTerm = tuple[float, int, float]


def ecp_curve(terms: tuple[EcpTerm, ...], radii: Array) -> Array:
    return sum((c * radii**power * np.exp(-a * radii**2) for c, power, a in terms), np.zeros_like(radii))


def primitive_norms(momentum: int, exponents: Array) -> Array:
    """Factors that give `S_lm exp(-a r^2)` unit norm, with S_lm as in TREXIO (1, z, x, y, ...)."""
    odd_factorial = math.prod(range(1, 2 * momentum, 2))
    return (2 * exponents / np.pi) ** 0.75 * np.sqrt((4 * exponents) ** momentum / odd_factorial)


@dataclass(frozen=True)
class Shell:
    """A contraction over normalised primitives, as basis files print it."""

    momentum: int
    exponents: tuple[float, ...]
    coefficients: tuple[float, ...]

    @property
    def size(self) -> int:
        return 2 * self.momentum + 1

    @property
    def norm(self) -> float:
        a, c = np.array(self.exponents), np.array(self.coefficients)
        overlap = (2 * np.sqrt(np.outer(a, a)) / np.add.outer(a, a)) ** (self.momentum + 1.5)
        return float(np.sqrt(c @ overlap @ c))

    def radial_coefficients(self) -> Array:
        """The c_k for which `S_lm sum_k c_k exp(-a_k r^2)` has unit norm."""
        norms = primitive_norms(self.momentum, np.array(self.exponents))
        return np.array(self.coefficients) * norms / self.norm


@dataclass(frozen=True)
class Ecp:
    """A semilocal potential. `local` excludes the -Z/r tail; `channels[l]` projects on momentum l."""

    core_electrons: int
    local: tuple[EcpTerm, ...]
    channels: tuple[tuple[EcpTerm, ...], ...]

    def reach(self, size: float) -> float:
        """Where all its channels have fallen below that size."""
        radii = np.linspace(0.02, 20, 1000)
        curves = np.abs([ecp_curve(terms, radii) for terms in (self.local, *self.channels)])
        return float((radii * (curves > size)).max())

    def trimmed(self) -> "Ecp":
        """The same potential without the zero terms that files use as padding."""
        channels = [tuple(term for term in channel if term[0] != 0) for channel in self.channels]
        while channels and not channels[-1]:
            channels.pop()
        return Ecp(self.core_electrons, tuple(term for term in self.local if term[0] != 0), tuple(channels))


BasisSet = dict[str, tuple[Shell, ...]]
EcpSet = dict[str, Ecp]


def basis_to_json(basis: BasisSet) -> dict[str, Any]:
    return {element: [asdict(shell) for shell in shells] for element, shells in basis.items()}


def basis_from_json(entries: dict[str, Any]) -> BasisSet:
    return {
        element: tuple(Shell(s["momentum"], tuple(s["exponents"]), tuple(s["coefficients"])) for s in shells)
        for element, shells in entries.items()
    }


def ecps_to_json(ecps: EcpSet) -> dict[str, Any]:
    return {element: asdict(ecp) for element, ecp in ecps.items()}


def ecps_from_json(entries: dict[str, Any]) -> EcpSet:
    def terms(rows: list[list[Any]]) -> tuple[EcpTerm, ...]:
        return tuple((coefficient, power, exponent) for coefficient, power, exponent in rows)

    return {
        element: Ecp(ecp["core_electrons"], terms(ecp["local"]), tuple(map(terms, ecp["channels"])))
        for element, ecp in entries.items()
    }
