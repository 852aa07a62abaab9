"""This module computes the energies and analytic forces of DFT, Hartree-Fock, MP2 and coupled cluster."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import cc, dft, mp, scf
from pyscf.cc import ccsd_t_lambda, uccsd_t_lambda
from pyscf.data.elements import chemcore
from pyscf.grad import ccsd_t, uccsd_t

from aiida_vmclagrange.engines.pyscf.integrals.derivatives import overlap_derivatives
from aiida_vmclagrange.engines.pyscf.reference.ri_mp2 import RiMp2
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import RetainedSpace
from aiida_vmclagrange.engines.pyscf.scf.solution import solve
from aiida_vmclagrange.errors import ProgramFailed, ResponseNotConverged
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.reference import METHODS, Reference, ReferenceParameters

_MAX_ITERATIONS = 150
_SCF_TOLERANCE = 1e-6
_AMPLITUDE_TOLERANCE = 1e-6


def _converged(mean_field: Any) -> Any:
    mean_field.checks = solve(mean_field, _SCF_TOLERANCE, _MAX_ITERATIONS)
    return mean_field


def _scf_result(method: str, mean_field: Any, gradients: Any) -> Reference:
    forces = -gradients.kernel()
    if mean_field.checks.dropped_functions:
        forces += _force_of_dropped_functions(mean_field)
    return Reference(method, float(mean_field.e_tot), forces, {}, mean_field.checks)


def _force_of_dropped_functions(mean_field: Any) -> Array:
    """Return the force (atom, 3) that comes from the rotation of the retained space as the atoms move.

    The energy is not stationary along the dropped functions, and PySCF's gradient holds the space still.
    """
    orbitals = np.hstack(mean_field.mo_coeff) if mean_field.mol.spin else mean_field.mo_coeff
    space = RetainedSpace.of_orbitals(mean_field.get_ovlp(), orbitals[:, np.ravel(mean_field.mo_occ) > 0])
    dropped, rates = space.rotation_rates(overlap_derivatives(mean_field.mol))
    density, size = mean_field.make_rdm1(), mean_field.mol.nao
    product = (mean_field.get_fock(dm=density) @ density).reshape(-1, size, size).sum(axis=0)
    return -2 * np.einsum("xdp,dp->x", rates, dropped.T @ product).reshape(-1, 3)


def _density_functional(mole: Any, method: str, grid_level: int) -> Reference:
    mean_field = (dft.uks.UKS if mole.spin else dft.rks.RKS)(mole, xc=METHODS[method].functional)
    mean_field.grids.level = grid_level
    gradients = _converged(mean_field).nuc_grad_method()
    # The grid moves with the atoms. Without this term the forces are not the energy's slope.
    gradients.grid_response = True
    return _scf_result(method, mean_field, gradients)


class _WavefunctionMethods:
    """This class runs Hartree-Fock and the correlated methods, which share one SCF and one CCSD.

    Each key of `METHODS` that has no functional is the name of a method here, which returns its `Reference`.
    RI-MP2 alone has an SCF of its own.
    """

    def __init__(self, mole: Any, frozen_core: bool) -> None:
        self.mole = mole
        self.frozen = (chemcore(mole) or None) if frozen_core else None

    @cached_property
    def mean_field(self) -> Any:
        """The converged Hartree-Fock mean field."""
        return _converged((scf.uhf.UHF if self.mole.spin else scf.hf.RHF)(self.mole))

    @cached_property
    def coupled_cluster(self) -> tuple[Any, Any]:
        """The converged CCSD solver, and its integrals in the orbital basis."""
        solver = cc.CCSD(self.mean_field, frozen=self.frozen)
        solver.conv_tol, solver.conv_tol_normt = 1e-9, _AMPLITUDE_TOLERANCE
        solver.max_cycle = _MAX_ITERATIONS
        integrals = solver.ao2mo()
        solver.kernel(eris=integrals)
        if not solver.converged:
            raise ProgramFailed(f"the CCSD amplitudes did not converge in {_MAX_ITERATIONS} iterations")
        return solver, integrals

    def hf(self) -> Reference:
        return _scf_result("hf", self.mean_field, self.mean_field.nuc_grad_method())

    def mp2(self) -> Reference:
        solver = mp.MP2(self.mean_field, frozen=self.frozen).run()
        forces = -solver.nuc_grad_method().kernel()
        return Reference("mp2", float(solver.e_tot), forces, {}, self.mean_field.checks)

    def ri_mp2(self) -> Reference:
        solver = RiMp2(self.mole, self.frozen or 0)
        return Reference("ri_mp2", solver.energy, solver.forces(), {})

    def ccsd(self) -> Reference:
        solver, integrals = self.coupled_cluster
        multipliers = solver.solve_lambda(eris=integrals)
        return self._cc_result("ccsd", 0.0, solver.nuc_grad_method(), solver.converged_lambda, *multipliers)

    def ccsd_t(self) -> Reference:
        solver, integrals = self.coupled_cluster
        equations, gradients = (uccsd_t_lambda, uccsd_t) if self.mole.spin else (ccsd_t_lambda, ccsd_t)
        # Unless they are given these multipliers, some releases of PySCF use CCSD's and get a wrong gradient.
        solution = equations.kernel(
            solver, integrals, solver.t1, solver.t2, tol=_AMPLITUDE_TOLERANCE, verbose=0
        )
        triples = solver.ccsd_t(eris=integrals)
        return self._cc_result("ccsd_t", triples, gradients.Gradients(solver), *solution)

    def _cc_result(
        self, method: str, triples: float, gradients: Any, converged: bool, singles: Any, doubles: Any
    ) -> Reference:
        if not converged:
            raise ResponseNotConverged(f"the lambda equations of {METHODS[method].title} were not solved")
        solver, integrals = self.coupled_cluster
        forces = -np.asarray(gradients.kernel(solver.t1, solver.t2, singles, doubles, integrals))
        diagnostics = {}
        if not self.mole.spin:
            diagnostics = {"t1": float(solver.get_t1_diagnostic()), "d1": float(solver.get_d1_diagnostic())}
        return Reference(method, float(solver.e_tot + triples), forces, diagnostics, self.mean_field.checks)


def reference_forces(system: System, parameters: ReferenceParameters) -> Iterator[Reference]:
    """Yield the energy and forces of the molecule `system` by each of `parameters.methods`, in their order.

    Open shells are unrestricted. Energies are in hartree, and forces (atom, 3) in hartree/bohr.
    """
    mole = to_mole(system, parameters.charge, parameters.spin)
    wavefunction_methods = _WavefunctionMethods(mole, parameters.frozen_core)
    for method in parameters.methods:
        if METHODS[method].functional:
            yield _density_functional(mole, method, parameters.grid_level)
        else:
            yield getattr(wavefunction_methods, method)()
