"""These tests replay what the real CP2K and TurboRVB wrote, through a whole run or a single step."""

import shlex
import sys

import pytest

from aiida_vmclagrange.errors import ProgramFailed
from aiida_vmclagrange.runtime.logs import reports_of
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from tests import playback, scenarios


def play(name, folder, **options):
    words = sys.executable, "-S", playback.__file__, scenarios.RECORDINGS / name, folder / "counter"
    command = shlex.join(map(str, words))
    return scenarios.run(scenarios.SCENARIOS[name], folder, command, command, **options)


@pytest.mark.parametrize("name", [name for name in scenarios.SCENARIOS if not name.startswith("coarse")])
def test_scenario(aiida_profile, tmp_path, name):
    scenarios.check(name, play(name, tmp_path))


@pytest.mark.parametrize(("name", "reason"), [("fail", "a net force"), ("are-off", "are off by")])
def test_after_bad_coarse_solves_every_block_gets_a_tight_one(aiida_profile, tmp_path, name, reason):
    node = play(f"coarse-solves-{name}", tmp_path)
    scenarios.check(f"coarse-solves-{name}", node)
    last = jobs_of(node, "response")[-1]
    assert node.outputs.corrections == last.outputs.corrections and "coarse" not in last.inputs.parameters
    assert any(reason in text for _, text in reports_of(node, *node.called))


def test_another_input_is_not_played_back(aiida_profile, tmp_path):
    node = play("water", tmp_path, xc="pbe")
    assert [job.exit_status for job in jobs_of(node, "scf")] == [ProgramFailed.status]
    assert "aiida.inp differs from the recorded input" in node.exit_message
