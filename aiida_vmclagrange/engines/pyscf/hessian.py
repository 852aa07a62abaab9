"""This module computes the DFT Hessian by finite differences of SCF gradients."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from aiida_vmclagrange.analysis.surface.hessian import hessian_of
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.vibrations import plan_displacements
from aiida_vmclagrange.engines.pyscf.crystal.gradient import crystal_derivatives
from aiida_vmclagrange.engines.pyscf.crystal.mean_field import crystal_mean_field
from aiida_vmclagrange.engines.pyscf.integrals.ecp import ecp_derivatives, suits_quadrature, without_ecps
from aiida_vmclagrange.engines.pyscf.integrals.kept_aos import KeptAos
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import RetainedSpace
from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge, fitted_mean_field
from aiida_vmclagrange.errors import ScfNotConverged
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian, HessianParameters
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Array


def _molecule_derivatives(system: System, mean_field: Any) -> Array:
    """Return the energy's gradient (3N,) in hartree/bohr, from a converged `fitted_mean_field`."""
    gradients = mean_field.nuc_grad_method()
    # The grid moves with the atoms. Without this term, rotating the molecule would seem to cost energy.
    gradients.grid_response = True
    if suits_quadrature(system):
        ecps = ecp_derivatives(system, mean_field.mol)
        rest = gradients.hcore_generator(without_ecps(mean_field.mol))
        gradients.hcore_generator = lambda *_: lambda atom: ecps[atom] + rest(atom)
    return gradients.kernel().ravel()


class ScfSurface:
    """An `ScfSurface` gives the gradient of the SCF energy at geometries near that of `system`.

    The SCF of `system` is converged once, and every later SCF starts from its density matrix.

    Args:
        system: The molecule or crystal at its undisplaced geometry.
        parameters: The settings of the SCF.
        strained: Whether to compute a crystal's derivatives by strain. If not, they are returned as zeros.
    """

    def __init__(self, system: System, parameters: ScfParameters, strained: bool = False) -> None:
        self._system, self._parameters, self._strained = system, parameters, strained
        self._first = converge(system, parameters)

    def _converged(self, mean_field: Any) -> Any:
        RetainedSpace(mean_field.get_ovlp()).confine(mean_field)
        mean_field.set(conv_tol=1e-9, conv_tol_grad=self._parameters.tolerance, conv_check=False)
        mean_field.set(max_cycle=self._parameters.max_iterations, level_shift=0.2 * self._parameters.rescue)
        mean_field.kernel(self._first.make_rdm1())
        if not mean_field.converged:
            raise ScfNotConverged("it failed at one of the displaced geometries of the Hessian")
        return mean_field

    def __call__(self, geometry: Geometry) -> Array:
        """Return the energy's derivatives by the 3N positions and, for a crystal, by the six strains.

        Raises:
            ScfNotConverged: If the SCF does not converge at `geometry`.
        """
        system = replace(self._system, positions=geometry.positions, cell=geometry.cell)
        if system.cell is not None:
            mean_field = self._converged(crystal_mean_field(system, self._parameters, like=self._first))
            return crystal_derivatives(mean_field, self._strained)
        mean_field = fitted_mean_field(system, self._parameters)
        mean_field._numint = KeptAos()
        return _molecule_derivatives(system, self._converged(mean_field))


def dft_hessian(
    system: System, parameters: HessianParameters, report: Callable[[float], None] = lambda _: None
) -> Hessian:
    """Return the DFT gradient and Hessian of `system`.

    Args:
        system: The molecule or crystal.
        parameters: The settings of the SCF, and which coordinates are free. If it has masses, the result also
            holds the displacements along the normal modes for a study of vibrations.
        report: A function that is called after each gradient with the fraction of the work that is done.
    """
    internals = InternalCoordinates(
        Geometry(system.symbols, system.positions, system.cell), parameters.freedom
    )
    gradient_of = ScfSurface(system, parameters, strained=parameters.cell != "fixed")
    # Planning displacements takes two gradients for each coordinate, and two or four along each mode.
    done, most = count(1), 1 + internals.size * (6 if parameters.masses else 1)

    def surface(geometry: Geometry) -> Array:
        derivatives = gradient_of(geometry)
        report(next(done) / most)
        return derivatives

    if parameters.masses:
        return plan_displacements(internals, surface, np.array(parameters.masses), parameters.force_error)
    return hessian_of(internals, surface)
