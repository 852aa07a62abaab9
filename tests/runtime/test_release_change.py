"""A WorkChain that is under way when another release is installed ends, and its work is not lost."""

import pytest
from aiida import orm
from aiida.engine import AiiDAPersister, ProcessState, while_
from aiida.manage import get_manager
from plumpy import LoadSaveContext

from aiida_vmclagrange.api import ForcesWorkChain
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.runtime import lean
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from aiida_vmclagrange.workflows.steps import SampleWorkChain
from tests.running import run_forces


class Counting(lean.LeanWorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.outline(cls.start, while_(cls.goes_on)(cls.count))

    def start(self):
        self.ctx.count = 0

    def goes_on(self):
        return self.ctx.count < 3

    def count(self):
        self.ctx.count += 1


def reloaded(process, runner, edit=lambda checkpoint: None):
    AiiDAPersister().save_checkpoint(process)
    process.close()
    process.node.set_checkpoint(edit(process.node.checkpoint) or process.node.checkpoint)
    return AiiDAPersister().load_checkpoint(process.pid).unbundle(LoadSaveContext(runner=runner))


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_only_its_own_release_goes_on_from_a_checkpoint(aiida_profile, is_upgraded):
    runner = get_manager().get_runner()
    process = runner.instantiate_process(Counting)
    for _ in range(3):
        runner.run_until_complete(process.step())
    assert process.state == ProcessState.RUNNING and process.ctx.count == 1
    if is_upgraded:
        # The older release had another outline. The daemon is also restarted before the WorkChain ends.
        def older(checkpoint):
            assert "_pos: 1" in checkpoint and lean.__version__ in checkpoint
            return checkpoint.replace("_pos: 1", "_pos: 7").replace(lean.__version__, "0.0.1")

        process = reloaded(process, runner, older)
    process = reloaded(process, runner)
    runner.run_until_complete(process.step_until_terminated())
    assert (process.node.exit_status, process.ctx.count) == ((399, 1) if is_upgraded else (0, 3))


def test_refine_goes_on_from_the_job_that_was_running_at_the_upgrade(aiida_profile, monkeypatch):
    start_job = SampleWorkChain.submit

    def upgrade_after_starting(self, *arguments, **inputs):
        patch.setattr(lean.LeanWorkChain, "_is_outdated", True)
        return start_job(self, *arguments, **inputs)

    with monkeypatch.context() as patch:
        patch.setattr(SampleWorkChain, "submit", upgrade_after_starting)
        run = run_forces(overrides={"sample": {"samples": 2000}})
    assert run.exit_status == 399 and "refine" in run.exit_message
    assert {node.exit_status for node in run.called_descendants if isinstance(node, orm.CalcJobNode)} == {0}
    refined = run_here(ForcesWorkChain.get_builder_from_run(run))
    (job,) = jobs_of(run, "sample")
    assert refined.is_finished_ok and not jobs_of(refined, "scf") + jobs_of(refined, "sample")
    assert refined.outputs.forces.get_model().samples == job.outputs.blocks.get_model().samples
