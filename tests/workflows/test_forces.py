"""The forces WorkChain on the embedded engines."""

import ase.io
import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.tools.graph.graph_traversers import traverse_graph

from aiida_vmclagrange.analysis import jackknife
from aiida_vmclagrange.analysis.round_plan import Limits, plan_round
from aiida_vmclagrange.client.export import export
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.client.queries import find_runs
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.logs import reports_of
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.readout.costs import core_seconds, jobs_under
from aiida_vmclagrange.workflows.readout.provenance import estimates_of, jobs_of, seeds_of
from aiida_vmclagrange.workflows.readout.summaries import summary
from aiida_vmclagrange.workflows.steps import ScfWorkChain
from tests.faults import faulty_code
from tests.running import PRECISE, assert_exact, case_atoms, forces_builder, run_forces

SHORT = {"optimize": {"samples": 4000}, "sample": {"samples": 20000}}
EXIT = ForcesWorkChain.exit_codes


@pytest.fixture(scope="module")
def optimised(aiida_profile):
    node = run_forces(jastrow="small", overrides=SHORT)
    assert node.is_finished_ok, node.exit_message
    return node


@pytest.fixture(scope="module")
def bare(aiida_profile):
    return run_forces(overrides=PRECISE)


@pytest.fixture(scope="module")
def driven(aiida_profile):
    return run_forces(jastrow="small", overrides={"sample": SHORT["sample"]})


def refined(node, **options):
    return run_here(ForcesWorkChain.get_builder_from_run(node, **options))


def test_jastrow_factor_lowers_the_energy(optimised, bare):
    assert_exact(summary(bare))
    assert summary(optimised)["energy"]["value"] < summary(bare)["energy"]["value"] - 0.03


def test_a_result_without_its_correction_or_with_large_error_bars_is_not_called_exact(bare):
    result = summary(bare)
    forces = result["forces"]
    with pytest.raises(AssertionError, match="'unbiased': "):
        assert_exact(result | {"forces": forces | {"unbiased": forces["biased"]}})
    noisy = forces["biased"] | {"error": 10 * np.array(forces["biased"]["error"])}
    with pytest.raises(AssertionError, match="unbiased error bars are too large"):
        assert_exact(result | {"forces": forces | {"unbiased": noisy}})
    with pytest.raises(AssertionError, match="energy's error bar is too large"):
        assert_exact(result | {"energy": result["energy"] | {"error": 0.1}})


def test_forces_trace_back_to_the_structure_through_every_job(optimised):
    links = [LinkType.CREATE, LinkType.INPUT_CALC]
    ancestors = traverse_graph([optimised.outputs.forces.pk], links_backward=links)["nodes"]
    jobs = [job for step in ("scf", "optimize", "sample", "response") for job in jobs_of(optimised, step)]
    assert len(jobs) == 4
    assert {node.pk for node in (*jobs, optimised.inputs.structure, optimised.inputs.basis)} <= ancestors


def test_report_tells_each_step_in_order(optimised):
    report = " ".join(text for _, text in reports_of(optimised, *estimates_of(optimised)))
    phrases = "Forces on H2", "SCF converged", "parameters converged", "pilot", "largest force error", "hours"
    places = [report.index(phrase) for phrase in phrases]
    assert places == sorted(places)


def test_same_seed_and_cores_give_the_same_result(optimised):
    again = run_forces(jastrow="small", overrides=SHORT)
    assert summary(again)["forces"] == summary(optimised)["forces"]


def test_child_that_cannot_record_its_failure_ends_the_run(aiida_profile, monkeypatch):
    async def crash(_):
        raise OSError("disk full")

    monkeypatch.setattr(ScfWorkChain, "step_until_terminated", crash)
    node = run_forces()
    assert node.is_killed and "crashed: disk full" in node.process_status


def test_refining_fans_out_and_repeats_nothing(bare):
    before = bare.outputs.forces.get_model()
    target = before.largest_error / 2
    fan_out = {"max_parallel_jobs": 3, "job_hours": 1e-9}
    node = refined(bare, force_error=target, seed=bare.inputs.seed.value, overrides=fan_out)
    after, jobs = node.outputs.forces.get_model(), jobs_of(node, "sample")
    assert node.is_finished_ok and after.largest_error <= target
    assert not jobs_of(node, "scf") and len(jobs) % 3 == 0
    assert after.samples == before.samples + sum(job.outputs.blocks.get_model().samples for job in jobs)
    assert len(set(seeds_of([node.outputs.blocks]))) == 1 + len(jobs)
    assert_exact(summary(node))


def test_refining_to_a_target_that_is_met_runs_no_job(optimised):
    node = refined(optimised)
    assert node.is_finished_ok and not jobs_under(node)
    assert node.outputs.forces.uuid == optimised.outputs.forces.uuid


def test_json_gives_both_parts_of_the_error(optimised):
    result = summary(optimised)
    parts = result["forces"]["unbiased"]
    assert result["error_bars"] == "sampling and optimization"
    np.testing.assert_allclose(np.hypot(parts["sampling_error"], parts["optimization_error"]), parts["error"])
    assert "jastrow_correction" in optimised.outputs.blocks.get_model().sums


def test_force_error_reaches_the_optimiser_unless_its_samples_are_given(optimised, driven):
    assert [
        jobs_of(run, "optimize")[0].inputs.parameters.get("force_error") for run in (optimised, driven)
    ] == [None, 1]


@pytest.mark.parametrize(("energy_error", "expected"), [(1.0, 0.5), (0.1, 0.1)])
def test_a_tighter_target_for_the_energy_reaches_the_optimiser(energy_error, expected):
    assert Settings(force_error=0.5, energy_error=energy_error).optimization_target == expected


@pytest.fixture
def noisy_factors(monkeypatch):
    """Gives a function that marks a run, as if its optimisation had left 2e-3 hartree/bohr of noise."""

    def ratio(blocks, variance):
        return 2e-3**2 / variance if blocks.wavefunction in noisy else 0.0

    noisy = set()
    monkeypatch.setattr(jackknife, "optimization_ratio", ratio)
    return lambda run: noisy.add(run.outputs.blocks.get_model().wavefunction)


def test_brief_optimisation_gives_a_larger_error_bar_and_is_named(optimised, noisy_factors):
    noisy_factors(optimised)
    node = refined(optimised, force_error=0.9 * optimised.outputs.forces.get_model().largest_error)
    assert node.exit_status == EXIT.ERROR_TARGET_MISSED.status and "'optimize.samples'" in node.exit_message
    assert node.outputs.forces.get_model().largest_error > 2e-3 and not jobs_of(node, "optimize")


@pytest.mark.slow
def test_refining_optimises_further_where_sampling_cannot_reach_the_target(driven, noisy_factors):
    noisy_factors(driven)
    target = 0.9 * driven.outputs.forces.get_model().largest_error
    missed = refined(driven, force_error=target)
    assert missed.exit_status == EXIT.ERROR_TARGET_MISSED.status and "'refine'" in missed.exit_message

    node = refined(missed)
    (job,) = jobs_of(node, "optimize")
    assert node.is_finished_ok and job.inputs.jastrow.uuid == driven.outputs.jastrow.uuid
    assert job.inputs.parameters["force_error"] < 1.001 * target and not jobs_of(node, "scf")
    assert not set(seeds_of([node.outputs.blocks])) & set(seeds_of([missed.outputs.blocks]))
    assert not jobs_under(refined(node))


def test_budget_stops_a_run_with_what_it_has(optimised):
    node = refined(optimised, force_error=1e-7, max_core_hours=2 / 3600)
    assert node.exit_status == EXIT.ERROR_BUDGET_SPENT.status and "target was missed" in node.exit_message
    result = summary(node)
    assert not result["target_met"] and not jobs_of(node, "optimize")
    assert result["sampling"]["samples"] > summary(optimised)["sampling"]["samples"]
    assert result["sampling"]["core_seconds"] - summary(optimised)["sampling"]["core_seconds"] < 3600 * 2e-3


def test_a_response_that_fails_leaves_the_forces_of_the_rounds_before(optimised, tmp_path):
    code = faulty_code(tmp_path, "response", "echo Traceback; exit 1", times=9)
    node = refined(
        optimised, force_error=0.9 * optimised.outputs.forces.get_model().largest_error, scf_code=code
    )
    assert node.exit_status == EXIT.ERROR_RESPONSE_FAILED.status
    assert node.outputs.forces.uuid == optimised.outputs.forces.uuid and not summary(node)["target_met"]


def test_the_cost_of_the_runs_that_were_taken_over_counts_once(optimised):
    second = refined(optimised, force_error=0.9 * optimised.outputs.forces.get_model().largest_error)
    first, third = summary(optimised), summary(refined(second))
    assert first["earlier_core_hours"] == 0 < first["core_hours"] == summary(second)["earlier_core_hours"]
    assert third["earlier_core_hours"] == pytest.approx(first["core_hours"] + summary(second)["core_hours"])


def test_budget_that_cannot_pay_for_the_optimisation_gives_no_forces(aiida_profile):
    node = run_forces(jastrow="small", max_core_hours=1e-6)
    assert node.exit_status == EXIT.ERROR_BUDGET_SPENT.status
    assert "orbitals" in node.outputs and "forces" not in node.outputs
    assert not jobs_of(node, "optimize") and "too little for the optimisation to begin" in node.exit_message
    assert node.exit_message.endswith(f"were {core_seconds(node):.0f} for the SCF.")


def test_rounds_are_bounded_and_a_run_that_missed_its_target_is_no_label(aiida_profile, tmp_path):
    node = run_forces(force_error=1e-7, overrides=SHORT | {"max_rounds": 1})
    assert node.exit_status == EXIT.ERROR_TARGET_MISSED.status and "forces" in node.outputs
    with pytest.raises(InputError, match=f"Run {node.pk} has not finished well.*target was missed"):
        export([node], tmp_path / "set.extxyz")
    assert export([refined(node, force_error=1)], tmp_path / "set.extxyz") == 1


def test_a_data_set_has_one_method_unless_it_may_be_mixed(optimised, driven, bare, tmp_path):
    path = tmp_path / "set.extxyz"
    with pytest.raises(InputError, match=r"differ in the Jastrow factor \(small \(dtn\) against none\)"):
        export([optimised, bare], path)
    assert not path.exists() and export([optimised, driven, optimised], path) == 2
    export([optimised, bare], path, mixed=True)
    assert [own.info["method"].split("Jastrow ")[1] for own in ase.io.read(path, ":")] == [
        "small (dtn)",
        "none",
    ]


def test_stored_jastrow_factor_is_where_the_optimisation_starts(optimised):
    atoms = case_atoms("h2-lda-cc-pvdz")
    atoms.positions *= 1.02
    options = {"initial_jastrow": optimised.outputs.jastrow, "cores": 1, "force_error": 1, "seed": 2}
    node = run_here(ForcesWorkChain.get_builder_from_protocol(atoms, overrides=SHORT, **options))
    assert jobs_of(node, "optimize")[0].inputs.jastrow.uuid == optimised.outputs.jastrow.uuid
    warm, cold = (run.outputs.jastrow.get_model().trace for run in (node, optimised))
    assert abs(warm["energy"][0] - warm["energy"][-1]) < 4 * np.hypot(*warm["energy_error"][[0, -1]])
    assert warm["energy_error"][0] < cold["energy_error"][0]
    with pytest.raises(InputError, match="has size small"):
        ForcesWorkChain.get_builder_from_protocol(atoms, jastrow="medium", **options)
    with pytest.raises(InputError, match="other atoms"):
        ForcesWorkChain.get_builder_from_protocol(case_atoms("water-lda-cc-pvdz"), **options)


def test_blocks_of_another_wavefunction_or_the_same_seed_are_refused(optimised, bare):
    for stranger, cause in ((bare, "different wavefunctions"), (optimised, "same seed")):
        builder = ForcesWorkChain.get_builder_from_run(optimised)
        builder.previous.blocks = dict(builder.previous.blocks) | {"extra": stranger.outputs.blocks}
        with pytest.raises(ValueError, match=cause):
            run_here(builder)
    with pytest.raises(InputError, match="another structure, basis, ECP, method or program"):
        ForcesWorkChain.get_builder_from_run(optimised, overrides={"scf": {"xc": "pbe"}})


def test_the_response_of_a_continued_run_repeats_the_earlier_scf(bare):
    target, coarser = 0.9 * bare.outputs.forces.get_model().largest_error, {"scf": {"grid_level": 3}}
    builder = ForcesWorkChain.get_builder_from_run(bare, force_error=target, overrides=coarser)
    response = jobs_of(run_here(builder), "response")[0]
    assert response.inputs.scf_parameters.uuid == jobs_of(bare, "scf")[0].inputs.parameters.uuid
    del builder.previous["scf_parameters"]
    with pytest.raises(ValueError, match="an SCF with other parameters"):
        run_here(builder)


def test_queries(optimised, bare):
    group = orm.Group("it's a group").store()
    group.add_nodes([optimised, bare])
    error = optimised.outputs.forces.get_model().largest_error

    def found(**conditions):
        return [run.pk for run in find_runs(group=group.label, **conditions)]

    assert set(found(formula="HH", xc="LDA", basis="cc-pVDZ", protocol="fast")) == {optimised.pk, bare.pk}
    assert found(jastrow="none") == [bare.pk]
    assert found(jastrow_form="dtn") == [optimised.pk] and found(jastrow_form="paper") == []
    assert optimised.pk in found(max_error=error * 1.01) and optimised.pk not in found(max_error=error * 0.99)
    assert found(formula="H2O") == found(xc="' OR 1=1 --") == found(protocol="paper") == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"queue": "short"}, "not an option"),
        ({"queue_name": "short\ntouch pwned"}, "one word"),
        ({"withmpi": "please"}, "must be true or false"),
        ({"prepend_text": 3}, "not valid"),
        ({"resources": {"nodes": 2}}, "does not suit"),
    ],
)
def test_bad_options_of_the_last_step_are_refused_before_the_first(aiida_profile, options, cause):
    with pytest.raises(InputError, match=cause):
        forces_builder(overrides={"response": {"options": options}})


def test_plan_follows_the_pilot_the_queue_and_the_budget():
    limits = Limits(cores=10, parallel_jobs=50, job_seconds=1000, walltime=7200, core_seconds=np.inf)
    plan = plan_round(samples=1000, core_seconds=1000, error_ratio=10, limits=limits)
    assert 1000 + plan.jobs * plan.samples == pytest.approx(0.6 * 1000 * 10**2, abs=plan.jobs)
    assert plan.samples / 10 <= 1000 < plan.walltime < 7200
    assert plan_round(1000, 1000, 10, limits._replace(parallel_jobs=1)).walltime == 7200
    assert plan_round(1000, 1000, 10, limits._replace(core_seconds=500))[:2] == (1, 500)
    assert plan_round(1000, 1000, 10, limits._replace(core_seconds=5)) is None
