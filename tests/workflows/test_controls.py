"""Cleaning, and the inputs of a step that its run exposes."""

from pathlib import Path

import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory
from aiida.plugins.entry_point import get_entry_point_names

from aiida_vmclagrange.api import ForcesWorkChain, InputError
from aiida_vmclagrange.cli.main import cli
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from tests.running import forces_builder

SHORT = {"sample": {"samples": 2000}}


def folders(run):
    """Whether each step's folder is still there."""
    jobs = {step: jobs_of(run, step) for step in ("scf", "sample", "response")}
    return {step: Path(own[0].get_remote_workdir()).exists() for step, own in jobs.items() if own}


def test_every_workchain_can_clean():
    names = [name for name in get_entry_point_names("aiida.workflows") if name.startswith("vmclagrange.")]
    assert len(names) > 10 and all("clean_workdir" in WorkflowFactory(name).spec().inputs for name in names)


@pytest.mark.slow
def test_a_cleaned_run_can_be_refined(aiida_profile, capsys):
    builder = forces_builder(overrides=SHORT)
    builder.clean_workdir, builder.sample.clean_workdir = True, False
    builder.scf.max_iterations, builder.scf.metadata.label = 3, "mine"
    run = run_here(builder)
    assert folders(run) == {"scf": False, "sample": True, "response": False}
    scf = jobs_of(run, "scf")[0].caller
    assert (scf.label, scf.inputs.max_iterations.value) == ("mine", 3)

    def clean(*words):
        cli(["clean", *words, "--profile", aiida_profile.name], standalone_mode=False)
        return capsys.readouterr().out

    assert clean(run.uuid, "--dry-run") == f"localhost:{jobs_of(run, 'sample')[0].get_remote_workdir()}\n"
    assert folders(run)["sample"] and "Removed 1 " in clean(run.uuid) and not folders(run)["sample"]
    with pytest.raises(InputError, match="no run or study"):
        clean(orm.Int(1).store().uuid)

    target = 0.7 * run.outputs.forces.get_model().largest_error
    refined = run_here(ForcesWorkChain.get_builder_from_run(run, force_error=target))
    assert refined.is_finished_ok and folders(refined) == {"sample": True, "response": False}
