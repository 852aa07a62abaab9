"""`vmclagrange.biased` calls the same estimate as `vmclagrange.forces`, with exit codes of its own."""

import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_vmclagrange import errors
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.workflows.readout.provenance import blocks_of, jobs_of, seeds_of
from tests.faults import ENGINE, faulty_code
from tests.foreign_files import HYDROGEN, fields_of, solved, write

Biased = WorkflowFactory("vmclagrange.biased")
UNREACHABLE = 1e-7


@pytest.fixture
def builder(aiida_profile, tmp_path):
    path = write(tmp_path / "theirs.h5", fields_of(solved(HYDROGEN, charge=0, highest=1)))

    def make(**settings):
        short = {"cores": 1, "optimize": {"size": "none"}, "sample": {"samples": 10000}}
        return Biased.get_builder_from_protocol(path, seed=1, overrides=short | settings)

    return make


@pytest.mark.slow
def test_a_round_fans_out_up_to_the_cap_and_the_rounds_are_bounded(builder):
    limits = {"max_parallel_jobs": 2, "job_hours": 1e-9, "max_rounds": 2, "max_core_hours": 1.0}
    pilot = run_here(builder(force_error=None)).outputs.biased["energy"]["error"]
    node = run_here(builder(force_error=None, energy_error=pilot / 2, **limits))
    assert len(jobs_of(node, "sample")) == len(set(seeds_of([node.outputs.blocks]))) == 3
    assert node.outputs.biased["energy"]["error"] < 0.6 * pilot

    node = run_here(builder(force_error=UNREACHABLE, max_rounds=1))
    assert node.exit_status == 501 and "after 1 round(s)" in node.exit_message and "biased" in node.outputs


@pytest.mark.parametrize(("size", "status"), [("none", 501), ("small", 402)])
def test_a_spent_budget_is_named_under_its_own_exit_codes(builder, size, status):
    node = run_here(builder(force_error=UNREACHABLE, max_core_hours=1e-6, optimize={"size": size}))
    assert node.exit_status == status and "the budget of 1e-06 core-hours" in node.exit_message
    assert ("biased" in node.outputs) == (size == "none") and "orbitals" in node.outputs


def test_jobs_that_fail_for_good_keep_their_blocks(builder, tmp_path):
    code = faulty_code(tmp_path, "sample", f"{ENGINE}; truncate -s 2000 result.npz", times=3)
    node = run_here(builder(force_error=UNREACHABLE, vmc_code=code.uuid))
    jobs = jobs_of(node, "sample")
    assert node.exit_status == 403 and [job.exit_status for job in jobs] == [errors.OutputCutShort.status] * 3
    kept = sum(blocks_of(job).get_model().samples for job in jobs)
    assert node.outputs.biased["sampling"]["samples"] == kept >= 10000


@pytest.mark.parametrize(
    ("port", "changes", "cause"),
    [("parameters", {"samples": -1}, "must be positive"), ("options", {"queue": "short"}, "not an option")],
)
def test_a_changed_builder_is_refused_before_there_is_a_node(builder, new_nodes, port, changes, cause):
    changed = builder()
    changed.sample[port] = orm.Dict(changed.sample[port].get_dict() | changes)
    before = new_nodes()
    with pytest.raises(ValueError, match=cause):
        run_here(changed)
    assert new_nodes() == before


def test_a_file_that_cannot_be_read_is_an_exit_code(builder):
    changed = builder()
    changed.trexio = orm.SinglefileData.from_string("no HDF5", "theirs.h5")
    node = run_here(changed)
    assert node.exit_status == 301 and "not a TREXIO file" in node.exit_message
