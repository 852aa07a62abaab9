"""This module describes the deterministic methods that QMC forces are compared with, and their results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.parameters import StepParameters
from aiida_vmclagrange.model.record import Array, Record
from aiida_vmclagrange.model.scf_checks import ScfChecks


class Method(NamedTuple):
    """A `Method` has a printed `title`, and PySCF's name for its `functional`, or None if it is not DFT."""

    title: str
    functional: str | None = None


# The keys can be link labels. SVWN has the RPA form of VWN, as in Psi4 and Gaussian.
PAPER_METHODS = {
    "hf": Method("HF"),
    "mp2": Method("MP2"),
    "ccsd": Method("CCSD"),
    "ccsd_t": Method("CCSD(T)"),
    "svwn": Method("SVWN", "lda_x,lda_c_vwn_rpa"),
    "pbe": Method("PBE", "pbe"),
    "pbe_d3bj": Method("PBE-D3BJ", "pbe-d3bj"),
    "pbe0_d3bj": Method("PBE0-D3BJ", "pbe0-d3bj"),
    "wb97x_d3bj": Method("wB97X-D3BJ", "wb97x-d3bj"),
    "wb97m_d3bj": Method("wB97M-D3BJ", "wb97m-d3bj"),
}
METHODS = PAPER_METHODS | {"ri_mp2": Method("RI-MP2"), "composite": Method("Composite")}
_INEXACT = (
    "MP2 and coupled-cluster forces lack the term of dropped functions, so they are not the exact slope "
    "of their energy. Choose a less diffuse basis."
)


def method_key(name: str) -> str:
    """Return the key in `METHODS` for a key or a title in any case. Raise `InputError` if there is none."""
    for key, method in METHODS.items():
        if name.strip().lower() in (key, method.title.lower()):
            return key
    titles = ", ".join(method.title for method in METHODS.values())
    raise InputError(f"Unknown reference method '{name}': choose from {titles}.")


@dataclass(frozen=True)
class ReferenceParameters(StepParameters):
    """These parameters say what one reference job computes, all in one basis.

    Attributes:
        methods: The keys in `METHODS` of the methods to run.
        charge: The net charge of the molecule.
        spin: The number of unpaired electrons.
        frozen_core: Whether the correlated methods leave the core orbitals uncorrelated.
        grid_level: PySCF's level of the DFT integration grid.
    """

    methods: Sequence[str]
    charge: int
    spin: int
    frozen_core: bool
    grid_level: int


@dataclass(frozen=True)
class Reference:
    """A `Reference` is the result of one deterministic method at one geometry.

    Attributes:
        method: Its key in `METHODS`.
        energy: The total energy, in hartree.
        forces: The forces (atom, 3), in hartree/bohr.
        diagnostics: The `t1` and `d1` diagnostics of closed-shell coupled cluster. It is empty otherwise.
        scf_checks: What the checks of its SCF found, or None if none were stored.
    """

    method: str
    energy: float
    forces: Array
    diagnostics: dict[str, float]
    scf_checks: ScfChecks | None = None

    @property
    def warnings(self) -> list[str]:
        """The warnings for the user that follow from the checks of the SCF."""
        if self.scf_checks is None:
            return []
        correlated = self.method != "hf" and not METHODS[self.method].functional
        return self.scf_checks.warnings + [_INEXACT] * bool(correlated and self.scf_checks.dropped_functions)

    def to_record(self) -> Record:
        checks = self.scf_checks.as_json() if self.scf_checks else None
        return Record(
            {"method": self.method, "diagnostics": self.diagnostics, "scf_checks": checks},
            {"energy": np.array(self.energy), "forces": self.forces},
        )

    @classmethod
    def from_record(cls, record: Record) -> Self:
        attributes, arrays = record
        energy, checks = float(arrays["energy"]), ScfChecks.stored_in(attributes)
        return cls(attributes["method"], energy, arrays["forces"], attributes["diagnostics"], checks)


def composite(large_mp2: Reference, small_mp2: Reference, small_ccsd_t: Reference) -> Reference:
    """Return MP2 in a large basis plus CCSD(T) less MP2 in a small one, with the diagnostics of CCSD(T)."""
    return replace(
        small_ccsd_t,
        method="composite",
        energy=large_mp2.energy + small_ccsd_t.energy - small_mp2.energy,
        forces=large_mp2.forces + small_ccsd_t.forces - small_mp2.forces,
    )
