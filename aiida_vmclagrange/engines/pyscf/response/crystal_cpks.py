"""This module sets up the coupled-perturbed Kohn-Sham (CPKS) equations of a crystal.

The potentials' derivatives are central differences at fixed AO coefficients. Each acts on the occupied
orbitals alone, which takes a small part of the time of one SCF cycle.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from aiida_vmclagrange.engines.pyscf.crystal.gradient import STEP, one_electron_derivatives
from aiida_vmclagrange.engines.pyscf.crystal.mean_field import CrystalExpansion
from aiida_vmclagrange.engines.pyscf.crystal.potentials import Potentials
from aiida_vmclagrange.engines.pyscf.response.cpks import CpksEquations
from aiida_vmclagrange.model.record import Array


class CrystalEquations(CrystalExpansion, CpksEquations):
    """`CrystalEquations` are a crystal's CPKS equations, for the 3N displacements and the six strains."""

    @cached_property
    def _one_electron(self) -> dict[str, Array]:
        return one_electron_derivatives(self._system, self.mean_field.mol)

    def _overlap_derivatives(self) -> Array:
        return self._one_electron["ovlp"]

    def _fock_derivatives(self) -> list[Array]:
        potentials, occupied = self.mean_field.potentials, [spin.occupied for spin in self.spins]

        def slope(change: Callable[[Array], Potentials], step: Array) -> Array:
            ahead, behind = (np.hstack(change(s * step).act_on_occupied(occupied)) for s in (1, -1))
            return (ahead - behind) / (2 * STEP)

        atoms = range(len(self._system.symbols))
        slopes = [slope(partial(potentials.moved, atom), step) for atom in atoms for step in STEP * np.eye(3)]
        slopes += [slope(potentials.strained, step) for step in STEP * np.eye(6)]
        acted = np.array(slopes) + self._one_electron["kin"] @ np.hstack(occupied)
        by_spin = np.split(acted, [occupied[0].shape[1]], axis=2)
        return [spin.virtual.T @ part for spin, part in zip(self.spins, by_spin, strict=False)]
