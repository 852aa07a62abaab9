"""These tests optimise orbitals in VMC. Without a Jastrow factor, their optimum is that of Hartree-Fock."""

import numpy as np
import pytest

from aiida_vmclagrange.analysis.orbital_step import _virtual_functions, follows_valley, orbital_step
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.engines.pyscf.scf.mean_field import converge
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.integrals import kinetic, overlap
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.readout.summaries import summary
from tests import exact
from tests.running import H2, jobs_in, run_forces


def scores(estimate):
    return np.abs(np.array(estimate["value"]) / estimate["error"])


@pytest.mark.parametrize("name", ["water-lda-cc-pvtz", "cl2-lda-cc-pvdz", "nh2-lda-cc-pvdz"])
def test_steps_on_the_exact_b_reach_hartree_fock(name):
    orbitals = exact.case_orbitals(name)
    parameters = exact.scf_parameters(exact.CASES[name] | {"xc": "hf"})
    lowest = exact.hartree_fock(exact.solve(orbitals.system, parameters))[0]
    field = converge(orbitals.system, exact.scf_parameters(exact.CASES[name]))
    by_spin = np.atleast_2d(field.mo_energy)
    levels = [
        energies[: matrix.shape[1]] for energies, matrix in zip(by_spin, orbitals.occupied, strict=True)
    ]
    excess = [exact.hartree_fock(orbitals)[0] - lowest]
    previous = None
    for _ in range(8):
        blocks = Blocks.from_orbital_gradients(np.array([exact.exact_b(orbitals)] * 2))
        step = orbital_step(orbitals, levels, blocks, previous)
        previous, orbitals = (orbitals, blocks), step.orbitals
        excess.append(exact.hartree_fock(orbitals)[0] - lowest)
    print(name, excess)
    assert not step.converged
    assert -1e-8 < excess[-1] < 0.01 * excess[0]


def left_in_a_flat_valley(follows):
    """Return the share of the way that is left along a direction whose curvature is 70 times too small."""
    orbitals = exact.case_orbitals(H2)
    (start,), metric = orbitals.occupied, overlap(orbitals.system)
    axes, energies = _virtual_functions(start, metric, kinetic(orbitals.system))
    curvatures, minimum = 3 * (energies + 0.6) / [70, *[1] * 8], np.array([0.1, *[0.01] * 8])
    cycles = []
    for cycle in range(14):
        offsets = (axes.T @ metric @ orbitals.occupied[0]).ravel() - minimum
        b = metric @ axes @ (curvatures * offsets)[:, None]
        blocks = Blocks.from_orbital_gradients(np.array([b, b]))
        step = orbital_step(orbitals, [np.array([-0.35])], blocks, *cycles[: 1 + follows(cycle)])
        cycles.insert(0, (orbitals, blocks))
        orbitals = step.orbitals
    return abs(offsets[0] / minimum[0])


def test_steps_follow_a_flat_valley():
    assert left_in_a_flat_valley(follows_valley) < 0.1


def test_steps_that_do_not_would_show():
    assert left_in_a_flat_valley(lambda _: False) > 0.5


@pytest.mark.slow
def test_correction_vanishes_with_the_orbitals_optimised(aiida_profile):
    options = {
        "jastrow": "small",
        "overrides": {"optimize": {"samples": 12000}, "sample": {"samples": 40000}},
    }
    frozen, node = run_forces(**options), run_forces(optimize_orbitals=True, **options)
    assert node.is_finished_ok, node.exit_message
    assert scores(summary(frozen)["forces"]["correction"]).max() > 10
    assert scores(summary(node)["forces"]["correction"]).max() < 4
    assert summary(node)["method"]["optimized_orbitals"] and summary(node)["method"]["xc"] == "lda"
    assert not jobs_in(run_here(ForcesWorkChain.get_builder_from_run(node)))
