"""From an unconverged PySCF field to a minimum of its energy."""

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

# DIIS that has not converged by then wanders or has stalled.
_MOST_DIIS_CYCLES = 50
_MOST_GRADIENT_NOISE = 1e-5
_MOST_INSTABILITIES = 10
_FIRST_GRID_LEVEL, _MOST_COARSE_CYCLES = 1, 20
_ANGLES = 0.8 / 2 ** np.arange(9)


def solve(
    field: Any, tolerance: float, max_iterations: int, rescue: int = 0, expand: type[Expansion] = Expansion
) -> ScfChecks:
    """Leave `field` converged and, if that can be done, stable. What DIIS got right stays as it is."""
    cycles = min(max_iterations, _MOST_DIIS_CYCLES)
    for smallest in (SMALLEST_EIGENVALUE, SAFE_EIGENVALUE):
        space = RetainedSpace(field.get_ovlp(), smallest)
        space.confine(field)
        first = start = expand(field, _iterate(field, tolerance, cycles, rescue), space)
        if (noise := gradient_noise(start)) < _MOST_GRADIENT_NOISE:
            tolerance = max(tolerance, noise)
            break
    if not field.converged:
        first = descend(start, tolerance, max_iterations if rescue else max_iterations - cycles)
    if not (field.converged or first.gradient_norm < tolerance):
        raise ScfNotConverged(
            f"the orbital gradient is {first.gradient_norm:.1e} after {max_iterations} iterations"
        )
    point, mode = _follow_instabilities(first, tolerance, max_iterations)
    if not (field.converged and point is start):
        point.put_into(field)
        field.converged = True
    others = ("unrestricted", "complex") if point.restricted else ("complex",)
    modes = {"internal": mode} | {kind: softest_mode(point, kind) for kind in others}
    curvatures = {kind: found.curvature for kind, found in modes.items() if found}
    return ScfChecks(curvatures, first.energy - point.energy, space.dropped)


def _on_coarse_grid(field: Any) -> Array | None:
    """A density that saves half of the cycles on the field's own grid, if DIIS finds one with ease."""
    rough = field.copy().set(conv_tol=1e-7, conv_tol_grad=1e-4, conv_check=False)
    rough.grids = Grids(field.mol).set(level=_FIRST_GRID_LEVEL)
    rough.run(max_cycle=min(field.max_cycle, _MOST_COARSE_CYCLES))
    field._eri = rough._eri
    return rough.make_rdm1() if rough.converged else None


def _iterate(field: Any, tolerance: float, cycles: int, rescue: int) -> list[Array]:
    """The occupied orbitals at which DIIS converges, or else those of the lowest energy that it met."""
    # The correction is first order in the orbitals' error, so the gradient is what has to be small.
    field.conv_tol, field.conv_tol_grad = 1e-10, tolerance
    field.chkfile, field.max_cycle = None, cycles
    start = field.mo_coeff = None
    if rescue:
        field.level_shift = 0.2 * rescue
        start = field.newton().run(conv_tol=1e-9, conv_tol_grad=1e-5).make_rdm1()
        field.conv_check = False  # the check takes a step without the level shift
    elif hasattr(field, "grids") and field.grids.level > _FIRST_GRID_LEVEL:
        start = _on_coarse_grid(field)
    lowest = {"e_tot": np.inf}

    def keep_lowest(cycle: dict[str, Any]) -> None:
        if cycle["e_tot"] < lowest["e_tot"]:
            lowest.update({name: cycle[name] for name in ("e_tot", "mo_coeff", "mo_occ")})

    field.callback = keep_lowest
    field.kernel(start)
    field.level_shift, field.callback = 0, None
    if not np.isfinite(field.e_tot):
        raise NotFinite("it is the SCF energy")
    best = vars(field) if field.converged else lowest
    occupations = np.atleast_2d(best["mo_occ"])
    orbitals = np.reshape(best["mo_coeff"], (len(occupations), -1, occupations.shape[1]))
    return [matrix[:, filled > 0] for matrix, filled in zip(orbitals, occupations, strict=True)]


def _follow_instabilities(
    point: Expansion, tolerance: float, max_iterations: int
) -> tuple[Expansion, Mode | None]:
    """The last solution that converged on the way down, and its softest mode."""
    mode = softest_mode(point, "internal")
    for _ in range(_MOST_INSTABILITIES):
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
