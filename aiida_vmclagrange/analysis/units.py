"""This module has the units in which tables and figures show results, which are stored in atomic units."""

from typing import Any, NamedTuple

import numpy as np
from ase import units

from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.orbitals import ATOMIC_PRESSURE_IN_GPA, BOHR_IN_ANGSTROM


class Unit(NamedTuple):
    """A `Unit` has a printed `name`, and the `factor` by which a value in atomic units is multiplied."""

    name: str
    factor: float

    def convert(self, estimate: dict[str, Any]) -> Estimate:
        """Return the JSON of an estimate, a `value` and an `error` in atomic units, in this unit."""
        return Estimate(*(np.asarray(estimate[key]) * self.factor for key in ("value", "error")))


ENERGY = Unit("mHa", 1e3)
BENCHMARK_FORCE = Unit("kcal/mol/Å", units.Hartree / (units.kcal / units.mol) / BOHR_IN_ANGSTROM)
# These give the unit of -dE/dx and the unit of x, keyed by the name of -dE/dx.
QUANTITY = {"force": Unit("mHa/bohr", 1e3), "pressure": Unit("GPa", ATOMIC_PRESSURE_IN_GPA)}
COORDINATE = {"force": Unit("Å", BOHR_IN_ANGSTROM), "pressure": Unit("Å³", BOHR_IN_ANGSTROM**3)}
