"""This module presents a crystal as a PySCF mean field, and expands its energy in orbital rotations."""

from functools import cached_property
from typing import Any

import numpy as np
from pyscf import lib, scf

from aiida_vmclagrange.engines.pyscf.crystal.potentials import Potentials
from aiida_vmclagrange.engines.pyscf.integrals.functionals import FUNCTIONALS
from aiida_vmclagrange.engines.pyscf.rotations.expansion import Expansion, Kernel
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Array

# An eigenvalue of a density matrix counts as zero below this fraction of the largest.
_UNOCCUPIED = 1e-13


class _PlaneWaveMeanField:
    """This mixin replaces the integrals of PySCF's RHF and UHF by a crystal's Kohn-Sham potentials.

    Attributes:
        potentials: The `Potentials` of this geometry.
        level: The grid level, which sets the plane-wave cutoff.
        start: The initial density matrix, or None to start from a Gaussian density on each atom.
    """

    _keys = frozenset({"potentials", "level", "xc", "start"})
    mol: Any
    start: Array | None = None

    def __init__(self, system: System, parameters: ScfParameters, like: Any = None) -> None:
        super().__init__(to_mole(system, 0, parameters.spin))  # type: ignore[call-arg]
        self.xc, self.level = FUNCTIONALS[parameters.xc], parameters.grid_level
        self.potentials = (
            like.potentials.nearby(system) if like else Potentials.at_level(system, self.xc, self.level)
        )
        self.chkfile, self.direct_scf = None, False
        self._overlap, kinetic = (self.mol.pbc_intor(name, hermi=1) for name in ("int1e_ovlp", "int1e_kin"))
        self._hcore = kinetic + self.potentials.act_with_ions(0.0, np.eye(self.mol.nao))
        self._repulsion = float(self.mol.energy_nuc())

    def get_ovlp(self, *_: Any) -> Array:
        return self._overlap

    def get_hcore(self, *_: Any) -> Array:
        return self._hcore

    def energy_nuc(self) -> float:
        return self._repulsion

    def _hartree_xc_matrices(self: Any, densities: Array) -> Array:
        """Return the Hartree and exchange-correlation matrices of `densities` (spin, point).

        The result carries their energy as its attribute `energy`.
        """
        energy, potentials = self.potentials.hartree_xc(densities)
        identity = np.eye(self.mol.nao)
        matrices = np.array([self.potentials.act(potential, identity) for potential in potentials])
        return lib.tag_array(matrices if self.mol.spin else matrices[0], energy=energy)

    def get_init_guess(self: Any, *_: Any, **__: Any) -> Array:
        if self.start is not None:
            return self.start
        shares = np.array(self.mol.nelec) / self.mol.nelectron if self.mol.spin else np.ones(1)
        densities = np.outer(shares, np.abs(self.potentials.initial_density()))
        energies, orbitals = self.eig(self._hcore + self._hartree_xc_matrices(densities), self._overlap)
        return self.make_rdm1(orbitals, self.get_occ(energies, orbitals))

    def get_veff(self: Any, mol: Any = None, dm: Any = None, *_: Any, **__: Any) -> Array:
        densities = []
        for matrix in np.reshape(self.make_rdm1() if dm is None else dm, (-1, *self._overlap.shape)):
            occupations, orbitals = np.linalg.eigh(matrix)
            kept = occupations > _UNOCCUPIED * occupations[-1]
            densities.append(self.potentials.density(orbitals[:, kept], occupations[kept]))
        return self._hartree_xc_matrices(np.array(densities))

    def energy_elec(self: Any, dm: Any = None, h1e: Any = None, vhf: Any = None) -> tuple[float, float]:
        dm = self.make_rdm1() if dm is None else dm
        energy = (self.get_veff(dm=dm) if vhf is None else vhf).energy
        return float(np.sum(np.asarray(dm) * self._hcore)) + energy, energy


class _Restricted(_PlaneWaveMeanField, scf.hf.RHF):
    pass


class _Unrestricted(_PlaneWaveMeanField, scf.uhf.UHF):
    pass


def crystal_mean_field(system: System, parameters: ScfParameters, like: Any = None) -> Any:
    """Return a crystal's unconverged mean field: restricted for a closed shell, and unrestricted otherwise.

    If `like` is the mean field of a nearby geometry, the new one takes its plane waves, so that the energy is
    smooth between the two.
    """
    return (_Unrestricted if parameters.spin else _Restricted)(system, parameters, like)


class CrystalExpansion(Expansion):
    """A `CrystalExpansion` is the `Expansion` of a crystal, whose kernel includes the Hartree term."""

    @cached_property
    def free_rotations(self) -> Array:
        return np.zeros((0, self.gaps.size))

    @property
    def level(self) -> int:
        return self.mean_field.level

    def kernel_on(self, level: int, opposite_spins: bool = False) -> Kernel:
        potentials = self.mean_field.potentials
        if level < self.level:
            potentials = Potentials.at_level(potentials.system, potentials.xc, level)
        return potentials.kernel([spin.occupied for spin in self.spins], opposite_spins)

    def _two_electron(self, densities: Array, with_coulomb: bool, hermi: int) -> Array:
        """Return zeros, since there is no exact exchange and the kernel holds the Coulomb term."""
        return np.zeros_like(densities)
