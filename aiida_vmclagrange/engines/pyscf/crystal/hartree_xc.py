"""This module computes the Hartree and exchange-correlation potentials on a grid, and their linear response.

A density's gradient is taken from its plane waves, so that the potential is the exact derivative of the
energy on the grid. That is the method of White and Bird, Phys. Rev. B 50, 4954 (1994),
doi:10.1103/PhysRevB.50.4954.
"""

from collections.abc import Callable

import numpy as np
from pyscf.dft.numint import NumInt

from aiida_vmclagrange.engines.pyscf.crystal.mesh import PlaneWaves
from aiida_vmclagrange.model.record import Array

# A density below this counts as vacuum, where its gradient is only the ripple of the plane waves.
_VACUUM_DENSITY = 1e-9


def coulomb_kernel(waves: PlaneWaves) -> Array:
    """Return `4 pi / G^2` for each wave, and zero for G = 0, which cancels in a neutral cell."""
    squares = (waves.vectors**2).sum(axis=1)
    return 4 * np.pi / np.where(squares > 0, squares, np.inf)


class HartreeXc:
    """A `HartreeXc` evaluates the Hartree term and the LDA or GGA functional `xc` on the grid of `waves`.

    Densities and potentials have the shape (spin, point). A single density is the total of both spins.
    """

    def __init__(self, waves: PlaneWaves, xc: str) -> None:
        self._waves, self._xc, self._functional = waves, xc, NumInt()
        self._coulomb, self._kind = coulomb_kernel(waves).repeat(2), self._functional._xc_type(xc)
        self._slopes = 1j * waves.vectors.T[: 3 * (self._kind == "GGA")]

    def _variables(self, densities: Array) -> tuple[Array, Array]:
        """Return the functional's variables (spin, variable, point), and the row of the total density."""
        rows = np.array([self._waves.from_grid(density) for density in densities])
        variables = []
        for density, row in zip(densities, rows, strict=True):
            gradient = [(slope * row.view(complex)).view(float) for slope in self._slopes]
            variables.append([density, *map(self._waves.on_grid, gradient)])
        return np.array(variables), rows.sum(axis=0)

    def _potentials(self, by_variables: Array, charge: Array) -> Array:
        """Return the potentials, from the functional's derivatives and the row of the total density."""
        potentials = by_variables[:, 0].copy()
        for potential, (_, *by_gradient) in zip(potentials, by_variables, strict=True):
            row = self._coulomb * charge
            for slope, values in zip(self._slopes, by_gradient, strict=True):
                row -= (slope * self._waves.from_grid(values).view(complex)).view(float)
            potential += self._waves.on_grid(row)
        return potentials

    def _evaluate(self, variables: Array, order: int) -> tuple[Array, Array]:
        """Return the functional's energy per electron, and its derivatives of `order` by the variables."""
        spins, count, points = variables.shape
        is_filled = variables[:, 0].sum(axis=0) > _VACUUM_DENSITY
        given = (variables * is_filled).reshape([n for n in (spins, count) if n > 1] + [points])
        found = self._functional.eval_xc_eff(self._xc, given, order, xctype=self._kind, spin=spins - 1)
        return found[0], found[order].reshape(*[spins, count] * order, points)

    def __call__(self, densities: Array) -> tuple[float, Array]:
        """Return the Hartree plus exchange-correlation energy in hartree, and the potentials."""
        variables, charge = self._variables(densities)
        per_electron, by_variables = self._evaluate(variables, 1)
        energy = self._waves.volume * np.mean(per_electron * densities.sum(axis=0))
        return energy + charge @ (self._coulomb * charge) / 2, self._potentials(by_variables, charge)

    def linearized(self, densities: Array, opposite_spins: bool = False) -> Callable[[Array], Array]:
        """Return the function that takes a small change of `densities` to the change of the potentials.

        If `opposite_spins` is set, `densities` is a single total density. The change is then one of up minus
        down density, and the result is the change of the up potential.
        """
        if opposite_spins:
            both = self._evaluate(self._variables(densities.repeat(2, axis=0) / 2)[0], 2)[1]
            kernel = (both[:1, :, :1] - both[:1, :, 1:]) / 2
        else:
            kernel = self._evaluate(self._variables(densities)[0], 2)[1]

        def respond(changes: Array) -> Array:
            variables, charge = self._variables(changes)
            by_variables = np.einsum("sxtyg,tyg->sxg", kernel, variables)
            return self._potentials(by_variables, charge * (not opposite_spins))

        return respond
