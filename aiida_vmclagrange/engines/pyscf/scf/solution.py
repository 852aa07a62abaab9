"""This module takes an unconverged mean field to a minimum of its energy.

PySCF's DIIS runs first, and Newton's method takes over if that does not converge. A stability analysis then
tells a minimum from a saddle point, and internal instabilities are followed downhill.
"""

from typing import Any

import numpy as np
from pyscf.dft.gen_grid import Grids

from aiida_vmclagrange.engines.pyscf.rotations.expansion import Expansion
from aiida_vmclagrange.engines.pyscf.rotations.retained_space import (
    SAFE_EIGENVALUE,
    SMALLEST_EIGENVALUE,
    RetainedSpace,
)
from aiida_vmclagrange.engines.pyscf.scf.descent import descend, gradient_noise
from aiida_vmclagrange.engines.pyscf.scf.stability import Mode, softest_mode
from aiida_vmclagrange.errors import NotFinite, ScfNotConverged
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.scf_checks import ScfChecks, is_unstable

# DIIS that has not converged after this many cycles is wandering or has stalled.
_MAX_DIIS_CYCLES = 50
_MAX_GRADIENT_NOISE = 1e-5
_MAX_INSTABILITIES = 10
_FIRST_GRID_LEVEL, _MAX_COARSE_CYCLES = 1, 20
# The line search along an unstable mode tries these angles, in radians.
_ANGLES = 0.8 / 2 ** np.arange(9)


def solve(
    mean_field: Any,
    tolerance: float,
    max_iterations: int,
    rescue: int = 0,
    expand: type[Expansion] = Expansion,
) -> ScfChecks:
    """Converge `mean_field` in place, to a stable solution if one can be reached.

    A stable solution that DIIS finds is left exactly as it is.

    Args:
        mean_field: An unconverged mean field.
        tolerance: The threshold for the norm of the orbital gradient, in hartree. In a nearly dependent basis
            it is raised to the level of the rounding noise.
        max_iterations: The limit on DIIS cycles and Newton steps together. In a rescue, and after each
            instability, Newton's method gets this many steps to itself.
        rescue: If positive, DIIS starts from the result of PySCF's second-order solver, and has a level shift
            of 0.2 hartree times this number.
        expand: The class that expands the energy of this kind of mean field.

    Returns:
        The lowest curvature for each kind of rotation, the energy that was gained by following instabilities,
        and the number of functions that were dropped from the basis.

    Raises:
        ScfNotConverged: If the gradient stays above the threshold, or the stability analysis does not
            converge.
        NotFinite: If the energy is not finite.
    """
    cycles = min(max_iterations, _MAX_DIIS_CYCLES)
    for smallest in (SMALLEST_EIGENVALUE, SAFE_EIGENVALUE):
        space = RetainedSpace(mean_field.get_ovlp(), smallest)
        space.confine(mean_field)
        first = start = expand(mean_field, _iterate(mean_field, tolerance, cycles, rescue), space)
        if (noise := gradient_noise(start)) < _MAX_GRADIENT_NOISE:
            tolerance = max(tolerance, noise)
            break
    if not mean_field.converged:
        first = descend(start, tolerance, max_iterations if rescue else max_iterations - cycles)
    if not (mean_field.converged or first.gradient_norm < tolerance):
        raise ScfNotConverged(
            f"the orbital gradient is {first.gradient_norm:.1e} after {max_iterations} iterations"
        )
    point, mode = _follow_instabilities(first, tolerance, max_iterations)
    if not (mean_field.converged and point is start):
        point.put_into(mean_field)
        mean_field.converged = True
    others = ("unrestricted", "complex") if point.restricted else ("complex",)
    modes = {"internal": mode} | {kind: softest_mode(point, kind) for kind in others}
    curvatures = {kind: found.curvature for kind, found in modes.items() if found}
    return ScfChecks(curvatures, first.energy - point.energy, space.dropped)


def canonicalize(mean_field: Any) -> None:
    """Rotate the occupied orbitals, and the virtual ones, so that each set diagonalises the Fock matrix."""
    energies, orbitals = mean_field.canonicalize(mean_field.mo_coeff, mean_field.mo_occ)
    mean_field.mo_energy, mean_field.mo_coeff = energies, orbitals


def _on_coarse_grid(mean_field: Any) -> Array | None:
    """Return the density matrix of a short SCF on a coarse grid, or None if that does not converge.

    Starting from it saves half of the cycles on the mean field's own grid.
    """
    rough = mean_field.copy().set(conv_tol=1e-7, conv_tol_grad=1e-4, conv_check=False)
    rough.grids = Grids(mean_field.mol).set(level=_FIRST_GRID_LEVEL)
    rough.run(max_cycle=min(mean_field.max_cycle, _MAX_COARSE_CYCLES))
    mean_field._eri = rough._eri
    return rough.make_rdm1() if rough.converged else None


def _iterate(mean_field: Any, tolerance: float, cycles: int, rescue: int) -> list[Array]:
    """Run DIIS, and return each spin's occupied orbitals: the converged ones, or those of lowest energy."""
    # The force correction is of first order in the orbitals' error, so it is the gradient that must be small.
    mean_field.conv_tol, mean_field.conv_tol_grad = 1e-10, tolerance
    mean_field.chkfile, mean_field.max_cycle = None, cycles
    start = mean_field.mo_coeff = None
    if rescue:
        mean_field.level_shift = 0.2 * rescue
        start = mean_field.newton().run(conv_tol=1e-9, conv_tol_grad=1e-5).make_rdm1()
        mean_field.conv_check = False  # PySCF's final check would take a step without the level shift.
    elif hasattr(mean_field, "grids") and mean_field.grids.level > _FIRST_GRID_LEVEL:
        start = _on_coarse_grid(mean_field)
    lowest = {"e_tot": np.inf}

    def keep_lowest(cycle: dict[str, Any]) -> None:
        if cycle["e_tot"] < lowest["e_tot"]:
            lowest.update({name: cycle[name] for name in ("e_tot", "mo_coeff", "mo_occ")})

    mean_field.callback = keep_lowest
    mean_field.kernel(start)
    mean_field.level_shift, mean_field.callback = 0, None
    if not np.isfinite(mean_field.e_tot):
        raise NotFinite("the SCF energy is not finite")
    best = vars(mean_field) if mean_field.converged else lowest
    occupations = np.atleast_2d(best["mo_occ"])
    orbitals = np.reshape(best["mo_coeff"], (len(occupations), -1, occupations.shape[1]))
    return [matrix[:, filled > 0] for matrix, filled in zip(orbitals, occupations, strict=True)]


def _follow_instabilities(
    point: Expansion, tolerance: float, max_iterations: int
) -> tuple[Expansion, Mode | None]:
    """Follow internal instabilities downhill, and return the last converged solution and its softest mode."""
    mode = softest_mode(point, "internal")
    for _ in range(_MAX_INSTABILITIES):
        if mode is None or not is_unstable(mode.curvature):
            break
        trials = (point.rotated(sign * angle * mode.direction) for angle in _ANGLES for sign in (1, -1))
        ceiling = point.energy
        if (below := next((trial for trial in trials if trial.energy < ceiling), None)) is None:
            break
        below = descend(below, tolerance, max_iterations)
        if not below.gradient_norm < tolerance:
            break
        point, mode = below, softest_mode(below, "internal")
    return point, mode
