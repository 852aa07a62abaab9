"""The shared terms have the right cusps, are smooth in the cell, and suit a cell of any size."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import estimate
from aiida_vmclagrange.engines.qmc.hamiltonian.local_energy import Derivatives, LocalEnergy
from aiida_vmclagrange.engines.qmc.optimization.transfer import transferred
from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.engines.qmc.simd.lanes import WIDTH, by_walker, grouped
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.lattice import deformation
from aiida_vmclagrange.model.parameters import OptimizeParameters, SampleParameters, ScfParameters
from aiida_vmclagrange.model.shared_terms import NUCLEAR_RANGE, WAVE_CUTOFF
from tests import exact
from tests.engines.qmc.factors import random_jastrow, start_of
from tests.exact_crystal import HYDROGEN, make_system

ROTATIONS = np.tile(np.eye(3), (WIDTH, 1, 1))


def water(cell=None):
    """Return water's orbitals, and random positions (walker, electron, 3)."""
    orbitals = exact.case_orbitals("water-lda-cc-pvdz")
    positions = orbitals.system.positions[0] + np.random.default_rng(0).normal(size=(WIDTH, 8, 3))
    return replace(orbitals, system=replace(orbitals.system, cell=cell)), positions


def local_values(orbitals, jastrow, positions):
    return LocalEnergy(Wavefunction(orbitals, jastrow), Derivatives.GEOMETRY)(grouped(positions), ROTATIONS)


@pytest.mark.parametrize(
    ("form", "partner", "pole"), [("dtn", 1, 0), ("dtn", 5, 0), ("pade", 5, 0), ("pade", 1, -1)]
)
def test_the_local_energy_has_no_pole_where_two_electrons_meet(form, partner, pole):
    """The electrons 0 and 1 have like spins, for which the paper's form has twice the right cusp."""
    (orbitals, positions), distance = water(), 1e-5
    positions[:, partner] = positions[:, 0] + [distance, 0, 0]
    energies = local_values(orbitals, random_jastrow(orbitals.system, "small", form), positions).energy
    np.testing.assert_allclose(distance * energies, pole, atol=0.02)


def cubic_cell_as_an_image_comes_into_reach():
    return 2 * NUCLEAR_RANGE * np.eye(3), np.array([1, 1, 1, 0, 0, 0])


def long_cell_as_a_wave_comes_below_the_cutoff():
    stretch = (3 / WAVE_CUTOFF) ** 1.5
    return np.diag([6.0, 6.0, 6.0 * stretch]), np.array([0, 0, 1, 0, 0, 0])


@pytest.mark.parametrize(
    "case", [cubic_cell_as_an_image_comes_into_reach, long_cell_as_a_wave_comes_below_the_cutoff]
)
def test_energy_and_stress_do_not_jump_when_the_tables_change(case):
    cell, direction = case()
    orbitals, positions = water(cell)
    jastrow, found, sizes = random_jastrow(orbitals.system, "small", "dtn", False, scale=0.1), [], set()
    for voigt in 1e-5 * direction, -1e-5 * direction:
        strained = replace(orbitals, system=orbitals.system.strained(voigt))
        found.append(local_values(strained, jastrow, positions @ deformation(voigt)))
        wavefunction = Wavefunction(strained, jastrow)
        onsets = wavefunction.boundary.lattice.shifts[:, 3]
        sizes.add((wavefunction.jastrow_functions, np.count_nonzero(onsets < NUCLEAR_RANGE)))
    assert len(sizes) == 2
    first, second = (by_walker(own.strain_gradients) for own in found)
    np.testing.assert_allclose(first, second, rtol=2e-3, atol=2e-2)
    rise = 1e-5 * (first + second)[:, 1] @ direction
    np.testing.assert_allclose((found[0].energy - found[1].energy).ravel(), rise, atol=2e-5)


def test_four_body_terms_and_a_record_leave_the_function_as_it_is():
    orbitals, positions = water(7 * np.eye(3))
    shared = random_jastrow(orbitals.system, "small", "dtn", four_body=False)
    joined = shared.with_four_body_terms()
    assert len(joined.free_vector()) > len(shared.free_vector())
    expected = local_values(orbitals, shared, positions).energy
    for same in joined, *(Jastrow.from_record(own.to_record()) for own in (shared, joined)):
        found = local_values(orbitals, same.with_free_vector(same.free_vector()), positions).energy
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_a_small_cells_factor_starts_a_large_one_better_than_a_copy_and_no_worse_than_the_cusps():
    small, large = (exact.solve(make_system(HYDROGEN.repeat(n)), ScfParameters()) for n in (1, 2))
    cusps = start_of(small.system, "small", "dtn", four_body=False)
    found = optimize(small, cusps, OptimizeParameters(force_error=1e-3, seed=1), 1).jastrow
    stored, copy = Jastrow.from_record(found.to_record()), found.placed_on(large.system.symbols, True)
    standing_still = OptimizeParameters(max_iterations=1, caution=30, seed=2)
    starts = [optimize(large, start, standing_still, 1).jastrow for start in (stored, cusps, copy)]
    assert starts[0].symbols == large.system.symbols and starts[0].parameter_count == found.parameter_count
    runs = [sample(large, start, SampleParameters(20_000, seed=3), 1) for start in starts]
    warm, cold, copied = (estimate(run.energies(), run.sums["weight"]) for run in runs)
    assert warm.value < copied.value - 4 * np.hypot(warm.error, copied.error)
    assert warm.value < cold.value + 3 * np.hypot(warm.error, cold.error)
    # A system with the same curvature keeps nearly all.
    np.testing.assert_allclose(transferred(stored, found.curvature), found.free_vector() / 1.1, atol=1e-4)
