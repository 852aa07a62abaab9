"""Energies and analytic forces of the reference methods."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import cc, dft, mp, scf
from pyscf.cc import ccsd_t_lambda, uccsd_t_lambda
from pyscf.data.elements import chemcore
from pyscf.grad import ccsd_t, uccsd_t

from aiida_vmclagrange.engines.pyscf.reference.ri_mp2 import RiMp2
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import RetainedSpace, overlap_derivatives
from aiida_vmclagrange.engines.pyscf.scf.solution import solve
from aiida_vmclagrange.errors import ProgramFailed, ResponseNotConverged
from aiida_vmclagrange.model.integrals import to_mole
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.reference import METHODS, Reference, ReferenceParameters

_MOST_ITERATIONS = 150
_SCF_TOLERANCE = 1e-6
_AMPLITUDE_TOLERANCE = 1e-6


def _converged(field: Any) -> Any:
    field.checks = solve(field, _SCF_TOLERANCE, _MOST_ITERATIONS)
    return field


def _mean_field(method: str, field: Any, gradients: Any) -> Reference:
    forces = -gradients.kernel()
    if field.checks.dropped_functions:
        forces += _force_of_dropped_functions(field)
    return Reference(method, float(field.e_tot), forces, {}, field.checks)


def _force_of_dropped_functions(field: Any) -> Array:
    """The energy is not stationary along them, and PySCF's gradient holds the retained space still."""
    orbitals = np.hstack(field.mo_coeff) if field.mol.spin else field.mo_coeff
    space = RetainedSpace.of_orbitals(field.get_ovlp(), orbitals[:, np.ravel(field.mo_occ) > 0])
    dropped, rates = space.turning(overlap_derivatives(field.mol))
    density = field.make_rdm1()
    product = (field.get_fock(dm=density) @ density).reshape(-1, field.mol.nao, field.mol.nao).sum(axis=0)
    return -2 * np.einsum("xdp,dp->x", rates, dropped.T @ product).reshape(-1, 3)


def _density_functional(mole: Any, method: str, grid_level: int) -> Reference:
    field = (dft.uks.UKS if mole.spin else dft.rks.RKS)(mole, xc=METHODS[method].functional)
    field.grids.level = grid_level
    gradients = _converged(field).nuc_grad_method()
    # The grid moves with the atoms: without this term the forces are not the energy's slope.
    gradients.grid_response = True
    return _mean_field(method, field, gradients)


class _Ladder:
    """HF, MP2, CCSD and CCSD(T), which share the SCF and the amplitudes."""

    def __init__(self, mole: Any, frozen_core: bool) -> None:
        self.mole = mole
        self.frozen = (chemcore(mole) or None) if frozen_core else None

    @cached_property
    def field(self) -> Any:
        return _converged((scf.uhf.UHF if self.mole.spin else scf.hf.RHF)(self.mole))

    @cached_property
    def cluster(self) -> tuple[Any, Any]:
        """The converged CCSD, and its integrals."""
        solver = cc.CCSD(self.field, frozen=self.frozen)
        solver.conv_tol, solver.conv_tol_normt = 1e-9, _AMPLITUDE_TOLERANCE
        solver.max_cycle = _MOST_ITERATIONS
        integrals = solver.ao2mo()
        solver.kernel(eris=integrals)
        if not solver.converged:
            raise ProgramFailed(f"the CCSD amplitudes did not converge in {_MOST_ITERATIONS} iterations")
        return solver, integrals

    def hf(self) -> Reference:
        return _mean_field("hf", self.field, self.field.nuc_grad_method())

    def mp2(self) -> Reference:
        solver = mp.MP2(self.field, frozen=self.frozen).run()
        return Reference(
            "mp2", float(solver.e_tot), -solver.nuc_grad_method().kernel(), {}, self.field.checks
        )

    def ri_mp2(self) -> Reference:
        solver = RiMp2(self.mole, self.frozen or 0)
        return Reference("ri_mp2", solver.energy, solver.forces(), {})

    def ccsd(self) -> Reference:
        solver, integrals = self.cluster
        multipliers = solver.solve_lambda(eris=integrals)
        return self._coupled("ccsd", 0.0, solver.nuc_grad_method(), solver.converged_lambda, *multipliers)

    def ccsd_t(self) -> Reference:
        solver, integrals = self.cluster
        equations, gradients = (uccsd_t_lambda, uccsd_t) if self.mole.spin else (ccsd_t_lambda, ccsd_t)
        # Left to themselves, some releases of PySCF use CCSD's multipliers and return a wrong gradient.
        solution = equations.kernel(
            solver, integrals, solver.t1, solver.t2, tol=_AMPLITUDE_TOLERANCE, verbose=0
        )
        return self._coupled("ccsd_t", solver.ccsd_t(eris=integrals), gradients.Gradients(solver), *solution)

    def _coupled(
        self, method: str, triples: float, gradients: Any, converged: bool, singles: Any, doubles: Any
    ) -> Reference:
        if not converged:
            raise ResponseNotConverged(f"it is the lambda equations of {METHODS[method].title}")
        solver, integrals = self.cluster
        forces = -np.asarray(gradients.kernel(solver.t1, solver.t2, singles, doubles, integrals))
        diagnostics = (
            {}
            if self.mole.spin
            else {"t1": float(solver.get_t1_diagnostic()), "d1": float(solver.get_d1_diagnostic())}
        )
        return Reference(method, float(solver.e_tot + triples), forces, diagnostics, self.field.checks)


def reference_forces(system: System, parameters: ReferenceParameters) -> Iterator[Reference]:
    """One result for each of `parameters.methods`; open shells are unrestricted."""
    mole = to_mole(system, parameters.charge, parameters.spin)
    ladder = _Ladder(mole, parameters.frozen_core)
    for method in parameters.methods:
        if METHODS[method].functional:
            yield _density_functional(mole, method, parameters.grid_level)
        else:
            yield getattr(ladder, method)()
