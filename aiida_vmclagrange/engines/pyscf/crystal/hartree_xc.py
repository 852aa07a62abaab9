"""The Hartree and exchange-correlation potentials of densities on a grid, and their first-order changes.

A density's gradient is that of its plane waves, and so the potential is the exact derivative of the energy on
the grid: White and Bird, Phys. Rev. B 50, 4954 (1994), doi:10.1103/PhysRevB.50.4954.
"""

from collections.abc import Callable

import numpy as np
from pyscf.dft.numint import NumInt

from aiida_vmclagrange.engines.pyscf.crystal.mesh import PlaneWaves
from aiida_vmclagrange.model.record import Array

# In a vacuum the gradient of a lower density is the ripple of the plane waves.
_VACUUM_DENSITY = 1e-9


def coulomb_kernel(waves: PlaneWaves) -> Array:
    """For each wave; the uniform one cancels in a neutral cell."""
    squares = (waves.vectors**2).sum(axis=1)
    return 4 * np.pi / np.where(squares > 0, squares, np.inf)


class HartreeXc:
    """Densities and potentials are (spin, point). A single spin stands for both."""

    def __init__(self, waves: PlaneWaves, xc: str) -> None:
        self._waves, self._xc, self._functional = waves, xc, NumInt()
        self._coulomb, self._kind = coulomb_kernel(waves).repeat(2), self._functional._xc_type(xc)
        self._slopes = 1j * waves.vectors.T[: 3 * (self._kind == "GGA")]

    def _variables(self, densities: Array) -> tuple[Array, Array]:
        """The functional's (spin, variable, point), and the waves of the whole density."""
        rows = np.array([self._waves.from_grid(density) for density in densities])
        variables = []
        for density, row in zip(densities, rows, strict=True):
            gradient = [(slope * row.view(complex)).view(float) for slope in self._slopes]
            variables.append([density, *map(self._waves.on_grid, gradient)])
        return np.array(variables), rows.sum(axis=0)

    def _potentials(self, by_variables: Array, charge: Array) -> Array:
        potentials = by_variables[:, 0].copy()
        for potential, (_, *by_gradient) in zip(potentials, by_variables, strict=True):
            row = self._coulomb * charge
            for slope, values in zip(self._slopes, by_gradient, strict=True):
                row -= (slope * self._waves.from_grid(values).view(complex)).view(float)
            potential += self._waves.on_grid(row)
        return potentials

    def _evaluate(self, variables: Array, order: int) -> tuple[Array, Array]:
        """The energy per electron, and the derivative of that order by the variables."""
        spins, count, points = variables.shape
        is_filled = variables[:, 0].sum(axis=0) > _VACUUM_DENSITY
        given = (variables * is_filled).reshape([n for n in (spins, count) if n > 1] + [points])
        found = self._functional.eval_xc_eff(self._xc, given, order, xctype=self._kind, spin=spins - 1)
        return found[0], found[order].reshape(*[spins, count] * order, points)

    def __call__(self, densities: Array) -> tuple[float, Array]:
        """The energy and the potentials."""
        variables, charge = self._variables(densities)
        per_electron, by_variables = self._evaluate(variables, 1)
        energy = self._waves.volume * np.mean(per_electron * densities.sum(axis=0))
        return energy + charge @ (self._coulomb * charge) / 2, self._potentials(by_variables, charge)

    def linearized(self, densities: Array, opposite_spins: bool = False) -> Callable[[Array], Array]:
        """From a change of the densities to that of the potentials.

        With `opposite_spins` the halves of a single density change against each other.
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
