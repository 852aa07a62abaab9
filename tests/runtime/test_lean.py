"""A study holds none of its frames, and a parent starts the children whose start was lost."""

import gc
import weakref

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.manage import get_manager

from aiida_vmclagrange.runtime.lean import LeanWorkChain


class Passing(LeanWorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.input_namespace("frames", dynamic=True)
        spec.output_namespace("numbers", dynamic=True)
        spec.outline(cls.start, cls.work, cls.work, cls.end)

    def start(self):
        self.ctx.keys_ = sorted(self.inputs.frames)
        self.let_go("frames")

    def work(self):
        """Twice, as after a restart."""
        for key in self.ctx.keys_:
            self.return_now("numbers", key, self.entry("frames", key)["number"])

    def end(self):
        self.out_many({f"numbers.{key}": node for key, node in self.returned("numbers").items()})


def frames():
    # In a filter of links `_` stands for any character, so the first key would match them all.
    return {key: {"number": orm.Int(index)} for index, key in enumerate(("a_1", "a_1_b", "ab1"))}


def test_each_entry_comes_back_from_its_links_and_is_returned_once(aiida_profile):
    outputs, node = run_get_node(Passing, frames=frames())
    assert {key: n.value for key, n in outputs["numbers"].items()} == {"a_1": 0, "a_1_b": 1, "ab1": 2}
    assert len(node.base.links.get_outgoing().all()) == 3


def test_what_was_let_go_is_neither_alive_nor_in_the_checkpoint(aiida_profile):
    given = frames() | {"plain": {"number": orm.Int(3), "note": "no node"}}
    process = get_manager().get_runner().instantiate_process(Passing, frames=given)
    uuid, held = given["ab1"]["number"].uuid, weakref.ref(given["ab1"]["number"])
    assert uuid in process.encode_input_args(process.inputs)
    del given
    process.let_go("frames")
    gc.collect()
    assert held() is None and uuid not in process.encode_input_args([process.inputs, process.raw_inputs])
    assert process.entry("frames", "plain")["note"] == "no node"


LOSE_A_START = """
import aiida
from aiida.engine import Runner
from aiida.manage import get_manager
from aiida.engine.persistence import AiiDAPersister
from ase import Atoms
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain

class Stopped:
    def continue_process(self, *_, **__): pass

aiida.load_profile()
runner = Runner(persister=AiiDAPersister())
runner._broker_submit, runner._controller = True, Stopped()
options = {"jastrow": "none", "force_error": 1.0, "cores": 1, "overrides": {"sample": {"samples": 1000}}}
builder = LabelWorkChain.get_builder_from_protocol([Atoms("H2", [[0, 0, 0], [0.8, 0, 0]])], **options)
process = runner.instantiate_process(builder)
while not process.node.called:
    runner.run_until_complete(process.step())
# Without the reply the interpreter could end before the task has left it.
get_manager().get_process_controller().continue_process(process.pid).result(60)
print(process.node.uuid)
"""


@pytest.mark.slow
def test_a_child_that_was_submitted_to_a_stopped_broker_still_runs(cli):
    cli("setup")
    cli.call("verdi", "daemon", "start", "--timeout", 60)
    study = cli.call("python", "-c", LOSE_A_START).stdout.split()[-1]
    cli.wait_for(study)
    assert "is done" in cli.call("verdi", "process", "report", study).stdout
