"""Coarse solves in each round and tight ones at the end, on PySCF. `test_recorded` has them on CP2K."""

import numpy as np
import pytest

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.calcjobs.pyscf import PyscfResponseCalculation
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.model.blocks import Corrections
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from tests import exact
from tests.running import run_forces

pytestmark = pytest.mark.usefixtures("aiida_profile")


@pytest.fixture(autouse=True)
def coarse_even_for_h2(monkeypatch):
    monkeypatch.setattr(PyscfResponseCalculation, "coarse_from_atoms", 1)


def solves(node):
    """For each response job whether it was coarse, and the samples that it solved for."""
    jobs = [job.inputs for job in jobs_of(node, "response")]
    return [("coarse" in job.parameters, job.blocks.get_model().samples) for job in jobs]


def assert_as_with_tight_solves(node):
    found, blocks, orbitals = (node.outputs[name].get_model() for name in ("forces", "blocks", "orbitals"))
    tight = Corrections(exact.pyscf_corrections(orbitals, blocks.gradients("orbitals")))
    expected = assemble(found.symbols, blocks, tight).forces["unbiased"]
    np.testing.assert_allclose(found.forces["unbiased"].value, expected.value, atol=1e-6)
    np.testing.assert_allclose(found.forces["unbiased"].error, expected.error, rtol=0.03)


@pytest.mark.slow
def test_a_run_that_misses_its_target_still_gets_its_value_and_can_be_refined():
    node = run_forces(force_error=1e-5, overrides={"max_rounds": 2, "sample": {"samples": 1000}})
    assert node.exit_status == ForcesWorkChain.exit_codes.ERROR_TARGET_MISSED.status
    pilot, more = (job.outputs.blocks.get_model().samples for job in jobs_of(node, "sample"))
    assert solves(node) == [(True, pilot), (True, more), (False, pilot + more)]
    assert_as_with_tight_solves(node)

    target = 0.9 * node.outputs.forces.get_model().largest_error
    refined = run_here(ForcesWorkChain.get_builder_from_run(node, force_error=target))
    assert solves(refined)[-1] == (False, refined.outputs.forces.get_model().samples)
    assert_as_with_tight_solves(refined)


def test_provisional_forces_are_never_a_result():
    node = run_forces(overrides={"sample": {"samples": 1000}, "response": {"tolerance": 1e-18}})
    assert node.exit_status == ForcesWorkChain.exit_codes.ERROR_RESPONSE_FAILED.status
    assert jobs_of(node, "response")[0].is_finished_ok and "forces" not in node.outputs
