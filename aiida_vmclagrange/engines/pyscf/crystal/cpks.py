"""What drives a crystal's CPKS equations: the 3N displacements, and then the six strains.

The potentials' derivatives are central differences at fixed AO coefficients. Each acts on the occupied
orbitals alone, which takes a small part of one SCF cycle.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from aiida_vmclagrange.engines.pyscf.cpks import CpksEquations
from aiida_vmclagrange.engines.pyscf.crystal.field import CrystalExpansion
from aiida_vmclagrange.engines.pyscf.crystal.potentials import Potentials
from aiida_vmclagrange.engines.pyscf.retained_space import by_nuclei
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.record import Array

# In bohr, or as a strain. Much shorter steps would feel the small jump of PZ81's potential at r_s = 1.
_STEP = 1e-3


class CrystalEquations(CrystalExpansion, CpksEquations):
    @cached_property
    def _one_electron(self) -> dict[str, Array]:
        """The derivatives of the overlap and of the kinetic energy."""
        mole, matrices = self.field.mol, {}
        strained = [[to_mole(self._system.strained(s * step)) for s in (1, -1)] for step in _STEP * np.eye(6)]
        for name in "ovlp", "kin":
            pairs = np.array([[own.pbc_intor(f"int1e_{name}", hermi=1) for own in pair] for pair in strained])
            moved = by_nuclei(mole, np.asarray(mole.pbc_intor(f"int1e_ip{name}", comp=3)))
            matrices[name] = np.concatenate([moved, (pairs[:, 0] - pairs[:, 1]) / (2 * _STEP)])
        return matrices

    def _overlap_derivatives(self) -> Array:
        return self._one_electron["ovlp"]

    def _fock_derivatives(self) -> list[Array]:
        potentials, occupied = self.field.potentials, [spin.occupied for spin in self.spins]

        def slope(change: Callable[[Array], Potentials], step: Array) -> Array:
            ahead, behind = (np.hstack(change(s * step).act_on_occupied(occupied)) for s in (1, -1))
            return (ahead - behind) / (2 * _STEP)

        atoms = range(len(self._system.symbols))
        slopes = [
            slope(partial(potentials.moved, atom), step) for atom in atoms for step in _STEP * np.eye(3)
        ]
        slopes += [slope(potentials.strained, step) for step in _STEP * np.eye(6)]
        acted = np.array(slopes) + self._one_electron["kin"] @ np.hstack(occupied)
        by_spin = np.split(acted, [occupied[0].shape[1]], axis=2)
        return [spin.virtual.T @ part for spin, part in zip(self.spins, by_spin, strict=False)]
