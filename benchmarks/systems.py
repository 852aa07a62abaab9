"""This module defines the molecules and crystals that the benchmarks measure."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
from ase import Atoms
from ase.build import molecule

from aiida_vmclagrange.engines.pyscf.scf.mean_field import run_scf
from aiida_vmclagrange.formats.basis.library import library_basis, library_ecp
from aiida_vmclagrange.formats.geometry.structures import read_structure
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM, Orbitals, System
from aiida_vmclagrange.model.parameters import OptimizeParameters, ScfParameters
from aiida_vmclagrange.model.settings import Settings

SETTINGS = Settings()
_WATER_SPACING = 3.0  # angstrom


class Case(NamedTuple):
    """A `Case` is a structure, with the basis, Jastrow size and DFT grid level of its wavefunction."""

    structure: str  # its name in the G2 set, or a file of examples/
    basis: str
    jastrow_size: str
    grid_level: int = SETTINGS.scf.grid_level

    @classmethod
    def of(cls, structure: str, settings: Settings) -> Self:
        """Return the case with the wavefunction of these `settings`. A crystal gets the crystals' basis."""
        case = cls(structure, settings.basis, settings.optimize.size)
        return case if case.system().cell is None else case._replace(basis=CRYSTALS["c-BN"].basis)

    @property
    def scf(self) -> ScfParameters:
        """The parameters of its SCF."""
        return ScfParameters(grid_level=self.grid_level)

    def system(self) -> System:
        """Return the structure with its basis and ccECP."""
        path = Path(__file__).parents[1] / "examples" / self.structure
        return system_of(read_structure(path) if path.exists() else molecule(self.structure), self.basis)

    def orbitals_file(self, work: Path) -> Path:
        """Return the TREXIO file in `work`. An SCF writes it the first time."""
        if not (path := work / f"{self.structure}-{self.basis}.h5").exists():
            work.mkdir(parents=True, exist_ok=True)
            run_scf(self.system(), self.scf, path)
        return path

    def orbitals(self, work: Path) -> Orbitals:
        """Return the orbitals of `orbitals_file`."""
        return read_trexio(self.orbitals_file(work))

    def optimization(self, system: System, **changes: Any) -> OptimizeParameters:
        """Return the parameters of an optimisation, in the form that the protocols choose or in `changes`."""
        return optimization_of(system, size=self.jastrow_size, **changes)

    def cusp_only(self, system: System, **form: Any) -> Jastrow:
        """Return the Jastrow factor that an optimisation starts from, which has only the cusps."""
        start = self.optimization(system, **form).cusp_only(system.symbols)
        return start.placed_on(system.symbols, system.cell is not None)


CASES = {
    "water": Case("H2O", "cc-pvdz", "small"),
    "ethanol": Case("CH3CH2OH", "cc-pvtz", "medium"),
    "benzene": Case("C6H6", "cc-pvtz", "medium", grid_level=3),
}
CRYSTALS = {"c-BN": Case("cbn.extxyz", "dzvp-molopt-sr-gth", "small")}


def optimization_of(system: System, **changes: Any) -> OptimizeParameters:
    """Return the default parameters of an optimisation with these `changes`, and with no `auto` left."""
    parameters = OptimizeParameters.of(SETTINGS.optimize, **changes)
    return parameters.resolved(system.symbols, system.cell is not None)


def system_of(atoms: Atoms, basis: str) -> System:
    """Return `atoms` with ccECP and the library basis that `basis` names."""
    symbols = atoms.get_chemical_symbols()
    positions = atoms.positions / BOHR_IN_ANGSTROM
    cell = atoms.cell.array / BOHR_IN_ANGSTROM if atoms.pbc.any() else None
    return System.build(
        symbols, positions, cell, library_basis(basis, symbols), library_ecp("ccecp", symbols)
    )


def orbitals_file(name: str, work: Path) -> Path:
    """Return the TREXIO file of the case `name` in `work`."""
    return (CASES | CRYSTALS)[name].orbitals_file(work)


def waters(count: int) -> System:
    """Return `count` water molecules on a cubic lattice, at about the density of the liquid."""
    atoms = Atoms()
    for site in list(np.ndindex(count, 2, 2))[:count]:
        water = molecule("H2O")
        water.translate(_WATER_SPACING * np.array(site))
        atoms += water
    return system_of(atoms, CASES["water"].basis)


def water_orbitals(count: int) -> Orbitals:
    """Return orbitals for `count` waters, each with those that it has alone.

    This saves the cluster's SCF, and a sample costs the same.
    """
    with tempfile.TemporaryDirectory() as folder:
        (single,) = read_trexio(orbitals_file("water", Path(folder))).occupied
    return Orbitals(waters(count), (scipy.linalg.block_diag(*[single] * count),))
