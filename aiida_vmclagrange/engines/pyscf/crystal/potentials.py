"""This module applies a crystal's Kohn-Sham potentials to orbitals, in plane waves."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import starmap
from typing import Self

import numpy as np
from pyscf.gto.ft_ao import ft_ao

from aiida_vmclagrange.engines.pyscf.crystal import form_factors
from aiida_vmclagrange.engines.pyscf.crystal.hartree_xc import HartreeXc, coulomb_kernel
from aiida_vmclagrange.engines.pyscf.crystal.mesh import PlaneWaves, plane_wave_sets
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.lattice import deformation_between
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array

_ORBITALS_AT_ONCE = 64
# The initial density has a Gaussian of this standard deviation on each atom, in bohr.
_ATOM_WIDTH = 0.9


def _batches(coefficients: Array) -> list[Array]:
    return np.split(coefficients, range(_ORBITALS_AT_ONCE, coefficients.shape[1], _ORBITALS_AT_ONCE), axis=1)


class Potentials:
    """`Potentials` holds the AOs and the ECPs of one geometry in plane waves.

    In its methods, `coefficients` are orbitals with shape (AO, orbital), and `occupied` is a list of such a
    matrix for each spin. A potential V acts on orbitals to give `<AO|V|orbital>`, with the same shape.
    Functions on the grid are flat arrays (point,).

    Args:
        system: The crystal.
        xc: The functional's name in PySCF.
        waves: The plane waves of the orbitals.
        density_waves: The plane waves of the density, which share the orbitals' grid.
    """

    def __init__(self, system: System, xc: str, waves: PlaneWaves, density_waves: PlaneWaves) -> None:
        self.system, self.xc, self._waves, self._density_waves = system, xc, waves, density_waves
        self.hartree_xc = HartreeXc(density_waves, xc)
        mole = to_mole(system)
        by_kind = {ecp: form_factors.projectors(ecp, waves.vectors, waves.cutoff) for ecp in set(system.ecps)}
        self._strengths = [by_kind[ecp][0] for ecp in system.ecps]
        self._projectors = [
            waves.rows(by_kind[ecp][1] * waves.phases(position))
            for ecp, position in zip(system.ecps, system.positions, strict=True)
        ]
        self._aos = [
            waves.rows(ft_ao(mole, waves.vectors, shls_slice=(first, stop)).T)
            for first, stop, _, _ in mole.aoslice_by_atom()
        ]
        self._owned = [slice(start, stop) for *_, start, stop in mole.aoslice_by_atom()]
        self._local: Array = reduce(np.add, starmap(self._local_of, enumerate(system.positions)))

    @classmethod
    def at_level(cls, system: System, xc: str, level: int) -> Self:
        """Return the potentials with the plane-wave cutoff that the basis needs at the grid `level`."""
        assert system.cell is not None
        return cls(system, xc, *plane_wave_sets(system.cell, form_factors.cutoff_for(system.shells, level)))

    def _local_of(self, atom: int, position: Array) -> Array:
        """Return the row of the local potential of `atom`, with its -Z/r, if it were at `position`."""
        waves = self._density_waves
        channel = form_factors.local_channel(self.system.ecps[atom], waves.cutoff)
        nucleus = self.system.charges[atom] * coulomb_kernel(waves)
        return waves.rows((channel(np.linalg.norm(waves.vectors, axis=1)) - nucleus) * waves.phases(position))

    def nearby(self, system: System) -> "Potentials":
        """Return the potentials of a slightly different `system`, with the same set of plane waves.

        A wave that crossed the cutoff would make the energy jump.
        """
        matrix = deformation_between(self.system.cell, system.cell)
        return Potentials(system, self.xc, self._waves.deformed(matrix), self._density_waves.deformed(matrix))

    def strained(self, voigt: Array) -> "Potentials":
        """Return the potentials after the strain `voigt` (6,), which takes the atoms along."""
        return self.nearby(self.system.strained(voigt))

    def moved(self, atom: int, shift: Array) -> Self:
        """Return the potentials after `atom` has moved by `shift` (3,), in bohr.

        The result shares the functions of all other atoms with this object, and its `system` is not updated.
        """
        other, position = copy.copy(self), self.system.positions[atom]
        other._aos, other._projectors = list(self._aos), list(self._projectors)
        for rows in other._aos, other._projectors:
            rows[atom] = (rows[atom].view(complex) * self._waves.phases(shift)).view(float)
        other._local = self._local + self._local_of(atom, position + shift) - self._local_of(atom, position)
        return other

    def _rows(self, coefficients: Array) -> Array:
        rows = np.zeros((coefficients.shape[1], self._aos[0].shape[1]))
        for own, aos in zip(self._owned, self._aos, strict=True):
            rows += coefficients[own].T @ aos
        return rows

    def on_grid(self, coefficients: Array) -> Iterator[Array]:
        """Yield the values of each orbital on the grid."""
        for batch in _batches(coefficients):
            yield from map(self._waves.on_grid, self._rows(batch))

    def _between_aos(self, rows: Array) -> Array:
        return np.vstack([aos @ rows.T for aos in self._aos])

    def projected(self, functions: Iterable[Array]) -> Array:
        """Return the integrals (AO, function) of each AO with each of the `functions` on the grid."""
        rows = np.array([self._waves.from_grid(values) for values in functions])
        return self._between_aos(rows.reshape(-1, self._aos[0].shape[1]))

    def density(self, coefficients: Array, occupations: Array) -> Array:
        """Return the electron density on the grid, for orbitals with the given `occupations`."""
        total = np.zeros(np.prod(self._waves.shape))
        for occupation, orbital in zip(occupations, self.on_grid(coefficients), strict=True):
            total += occupation * orbital**2
        return total

    def initial_density(self) -> Array:
        """Return a rough density on the grid, with each atom's valence charge in one Gaussian."""
        waves, system = self._density_waves, self.system
        sites = sum(z * waves.phases(r) for z, r in zip(system.charges, system.positions, strict=True))
        gaussian = np.exp(-(_ATOM_WIDTH**2) / 2 * (waves.vectors**2).sum(axis=1))
        return waves.on_grid(waves.rows(sites * gaussian))

    def act(self, potential: Array, coefficients: Array) -> Array:
        """Return the action on the orbitals of a local `potential` on the grid."""
        products = ((potential * values for values in self.on_grid(own)) for own in _batches(coefficients))
        return np.hstack([self.projected(batch) for batch in products])

    def act_with_ions(self, potential: Array | float, coefficients: Array) -> Array:
        """Return the action on the orbitals of `potential` plus the nuclei and their ECPs."""
        acted = self.act(potential + self._density_waves.on_grid(self._local), coefficients)
        projectors, strengths = np.vstack(self._projectors), np.concatenate(self._strengths)
        amplitudes = np.hstack([projectors @ self._rows(own).T for own in _batches(coefficients)])
        return acted + self._between_aos(projectors) @ (strengths[:, None] * amplitudes)

    def densities(self, occupied: list[Array]) -> Array:
        """Return the densities (spin, point). The one density of a restricted determinant is the total."""
        return np.array([self.density(own, np.full(own.shape[1], 2 / len(occupied))) for own in occupied])

    def act_on_occupied(self, occupied: list[Array]) -> list[Array]:
        """Return the action of the whole Kohn-Sham potential on the orbitals whose density makes it."""
        potentials = self.hartree_xc(self.densities(occupied))[1]
        return [self.act_with_ions(*pair) for pair in zip(potentials, occupied, strict=True)]

    def energy(self, occupied: list[Array]) -> float:
        """Return the electron-ion, Hartree and exchange-correlation energy of the orbitals, in hartree."""
        electron_ion = sum(np.sum(own * self.act_with_ions(0.0, own)) for own in occupied)
        return float(2 / len(occupied) * electron_ion + self.hartree_xc(self.densities(occupied))[0])

    def energy_gradient(self, occupied: list[Array]) -> Array:
        """Return the derivatives (atom, 3) of `energy` by the positions, at fixed AO coefficients."""
        densities, waves = self.densities(occupied), self._waves
        charge = self._density_waves.from_grid(densities.sum(axis=0))
        local = starmap(self._local_of, enumerate(self.system.positions))
        slopes = np.array([self._density_waves.translation_gradient(own, charge) for own in local])
        potentials = self.hartree_xc(densities)[1] + self._density_waves.on_grid(self._local)
        for potential, coefficients in zip(potentials, occupied, strict=True):
            rows = self._rows(coefficients)
            acted = np.reshape([waves.from_grid(potential * waves.on_grid(row)) for row in rows], rows.shape)
            amplitudes = [
                s[:, None] * p @ rows.T for s, p in zip(self._strengths, self._projectors, strict=True)
            ]
            acted += np.vstack(amplitudes).T @ np.vstack(self._projectors)
            for atom, own in enumerate(self._owned):
                of_aos = waves.translation_gradient(self._aos[atom], coefficients[own] @ acted)
                of_projectors = waves.translation_gradient(self._projectors[atom], amplitudes[atom] @ rows)
                slopes[atom] += 4 / len(occupied) * (of_aos + of_projectors)
        return slopes

    def kernel(self, occupied: list[Array], opposite_spins: bool) -> Callable[[list[Array]], list[Array]]:
        """Return a function that acts like an `XcKernel`, and includes the change of the Hartree potential.

        `opposite_spins` selects the triplet kernel of a restricted determinant, which has no Hartree term.
        """
        respond = self.hartree_xc.linearized(self.densities(occupied), opposite_spins)
        orbitals = [list(self.on_grid(own)) for own in occupied]

        def induced(changes: tuple[Array, ...]) -> list[Array]:
            densities = np.zeros((len(occupied), np.prod(self._waves.shape)))
            for density, own, change in zip(densities, orbitals, changes, strict=True):
                for orbital, values in zip(own, self.on_grid(change), strict=True):
                    density += orbital * values
            potentials = respond(4 / len(occupied) * densities)
            return [
                self.projected(potential * orbital for orbital in own)
                for potential, own in zip(potentials, orbitals, strict=True)
            ]

        return lambda changes: [
            np.array(spin) for spin in zip(*map(induced, zip(*changes, strict=True)), strict=True)
        ]
