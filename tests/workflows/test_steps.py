"""These tests do each cause of failure to real jobs of the embedded engines, mostly in a single step."""

import sys

import numpy as np
import pytest
from aiida import orm

from aiida_vmclagrange import errors
from aiida_vmclagrange.calcjobs.engines import ROLES
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.readout.provenance import blocks_of
from aiida_vmclagrange.workflows.readout.summaries import summary
from aiida_vmclagrange.workflows.steps import SampleWorkChain
from tests import exact
from tests.faults import ENGINE, UNTIL_CHECKPOINT, faulty_code
from tests.running import PRECISE, assert_exact, forces_builder, jobs_in, run_forces, run_step, statuses
from tests.sampled import result_of

SAMPLES = PRECISE["sample"]["samples"]
# With this limit a job stops after its first round.
NO_TIME = f"""sed -i 's/"seconds": null/"seconds": 0/' request.json; {ENGINE}"""
WITH_NAN = "from numpy import *; a = dict(load('result.npz')); a['energy'][3] = nan; savez('result', **a)"


@pytest.fixture
def faulty(aiida_profile, tmp_path):
    """Give a function that returns the option by which a step gets a `faulty_code`."""
    return lambda step, *fault, **times: {f"{ROLES[step]}_code": faulty_code(tmp_path, step, *fault, **times)}


@pytest.fixture(scope="module")
def orbitals(aiida_profile):
    return run_step("scf", forces_builder()).outputs.orbitals


def optimize(orbitals, code):
    builder = forces_builder(**code, jastrow="small", overrides={"optimize": {"samples": 4000}})
    return run_step("optimize", builder, orbitals=orbitals)


@pytest.mark.parametrize(
    ("fault", "kind", "keeps_samples"),
    [
        (f"{UNTIL_CHECKPOINT}; kill -9 $! $$", errors.JobKilled, True),
        (NO_TIME, errors.OutOfTime, True),
        (f"{ENGINE}; truncate -s 2000 result.npz", errors.OutputCutShort, True),
        (f'{ENGINE}; rm -rf "$PWD"', errors.FolderPurged, False),
        (f'{ENGINE}; "{sys.executable}" -c "{WITH_NAN}"', errors.NotFinite, False),
    ],
    ids=["killed", "walltime", "cut short", "purged", "NaN"],
)
def test_sampling_recovers_and_is_exact(faulty, orbitals, fault, kind, keeps_samples):
    node = run_step("sample", forces_builder(**faulty("sample", fault), overrides=PRECISE), orbitals=orbitals)
    first, second = jobs_in(node)
    assert node.is_finished_ok and statuses(node) == {"sample": [kind.status, 0]}
    assert first.inputs.parameters["seed"] != second.inputs.parameters["seed"]
    kept = blocks_of(first).get_model().samples if keeps_samples else 0
    assert (kept > 0) == keeps_samples == (blocks_of(first) is not None)
    assert second.inputs.parameters["samples"] == max(SAMPLES - kept, 1)
    blocks = node.outputs.blocks.get_model()
    assert blocks.samples == kept + second.outputs.blocks.get_model().samples
    assert_exact(result_of(blocks, orbitals.get_model()))


def test_job_that_runs_out_of_memory_gets_more(faulty, orbitals):
    greedy = (
        "import numpy, pathlib, aiida_vmclagrange.engines.__main__ as engine; "
        "engine._sample = lambda *_: numpy.empty(10**16); engine.main(pathlib.Path.cwd())"
    )
    limit = {"sample": {"options": {"max_memory_kb": 10**6}}}
    builder = forces_builder(**faulty("sample", f'"{sys.executable}" -c "{greedy}"'), overrides=limit)
    node = run_step("sample", builder, orbitals=orbitals)
    assert node.is_finished_ok and statuses(node) == {"sample": [errors.OutOfMemory.status, 0]}
    assert jobs_in(node)[1].get_option("max_memory_kb") == 2 * 10**6


def test_optimisation_goes_on_after_its_walltime(faulty, orbitals):
    node = optimize(orbitals, faulty("optimize", NO_TIME))
    first, second = jobs_in(node)
    assert node.is_finished_ok and statuses(node) == {"optimize": [errors.OutOfTime.status, 0]}
    assert second.inputs.jastrow.uuid == first.outputs.checkpoint.uuid
    whole, begun = (
        data.get_model().trace["energy"] for data in (node.outputs.jastrow, second.inputs.jastrow)
    )
    assert whole[0] == begun[0]


def test_diverged_optimisation_is_tried_with_smaller_steps(faulty, orbitals):
    # These steps are a thousand times too long.
    reckless = f"""sed -i 's/"caution": 0/"caution": -10/' request.json; {ENGINE}"""
    node = optimize(orbitals, faulty("optimize", reckless))
    first, second = jobs_in(node)
    assert node.is_finished_ok and first.exit_status == errors.OptimizationDiverged.status
    assert second.inputs.parameters["caution"] == 1 and "jastrow" not in second.inputs
    assert node.outputs.jastrow.get_model().trace["energy"][-5:].mean() < -1.16


def test_retries_are_bounded_name_the_cause_and_lose_no_samples(faulty):
    failed = run_forces(overrides=PRECISE, **faulty("response", f"{ENGINE}; : > result.npz", times=3))
    assert failed.exit_status == ForcesWorkChain.exit_codes.ERROR_RESPONSE_FAILED.status
    assert statuses(failed)["response"] == [errors.OutputCutShort.status] * 3
    assert "result.npz cannot be read" in failed.exit_message and "engine.log" in failed.exit_message
    assert "forces" not in failed.outputs
    node = run_here(ForcesWorkChain.get_builder_from_run(failed))
    assert node.is_finished_ok and statuses(node) == {"response": [0]}
    assert_exact(summary(node))


def test_scf_that_does_not_converge_is_rescued(aiida_profile):
    water = "water-lda-cc-pvdz"
    node = run_step("scf", forces_builder(water, overrides={"scf": {"max_iterations": 6}}))
    assert node.is_finished_ok, node.exit_message
    assert statuses(node)["scf"][0] == errors.ScfNotConverged.status
    energy, _ = exact.hartree_fock(node.outputs.orbitals.get_model())
    assert energy == pytest.approx(exact.CASES[water]["energy"], abs=2e-5)


@pytest.mark.parametrize(
    ("step", "settings", "kind"),
    [
        ("scf", {"max_iterations": 1, "tolerance": 1e-30}, errors.ScfNotConverged),
        ("optimize", {"max_iterations": 2, "samples": 1000}, errors.OptimizationNotConverged),
    ],
    ids=["scf", "optimize"],
)
def test_what_does_not_converge_is_an_exit_code_and_no_result(aiida_profile, step, settings, kind):
    node = run_forces(jastrow="small" if step == "optimize" else "none", overrides={step: settings})
    assert node.exit_status == ForcesWorkChain.exit_codes[f"ERROR_{step.upper()}_FAILED"].status
    assert statuses(node)[step] == [kind.status] * 3 and kind.summary in node.exit_message
    assert not {"forces", "jastrow"} & set(node.outputs)


def test_a_response_that_does_not_converge_gives_no_corrections(orbitals):
    blocks = BlocksData.holding(
        Blocks.from_orbital_gradients(np.array([exact.exact_b(orbitals.get_model())]))
    )
    builder = forces_builder(overrides={"response": {"max_iterations": 1, "tolerance": 1e-30}})
    node = run_step("response", builder, orbitals=orbitals, blocks=blocks)
    assert statuses(node) == {"response": [errors.ResponseNotConverged.status] * 3}
    assert errors.ResponseNotConverged.summary in node.exit_message and "corrections" not in node.outputs


def test_a_budget_too_small_for_a_first_sampling_job_is_named(orbitals):
    node = run_step("sample", forces_builder(), orbitals=orbitals, max_core_hours=orm.Float(1e-6))
    assert node.exit_status == SampleWorkChain.exit_codes.ERROR_BUDGET_SPENT.status
