"""The units in which the studies' tables and figures show their atomic-unit results."""

from typing import Any, NamedTuple

import numpy as np
from ase import units

from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.orbitals import ATOMIC_PRESSURE_IN_GPA, BOHR_IN_ANGSTROM


class Unit(NamedTuple):
    """`factor` is one atomic unit in this one."""

    name: str
    factor: float

    def convert(self, estimate: dict[str, Any]) -> Estimate:
        return Estimate(*(np.asarray(estimate[key]) * self.factor for key in ("value", "error")))


ENERGY = Unit("mHa", 1e3)
BENCHMARK_FORCE = Unit("kcal/mol/Å", units.Hartree / (units.kcal / units.mol) / BOHR_IN_ANGSTROM)
# By the name of -dE/dx: its unit, and that of x.
QUANTITY = {"force": Unit("mHa/bohr", 1e3), "pressure": Unit("GPa", ATOMIC_PRESSURE_IN_GPA)}
COORDINATE = {"force": Unit("Å", BOHR_IN_ANGSTROM), "pressure": Unit("Å³", BOHR_IN_ANGSTROM**3)}
