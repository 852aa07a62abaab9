"""The whole WorkChain on what the real CP2K and TurboRVB wrote."""

import shlex
import sys

import pytest

from aiida_vmclagrange.errors import ProgramFailed
from aiida_vmclagrange.workflows.previous import jobs_of
from tests import playback, scenarios


def play(name, folder, **options):
    words = sys.executable, "-S", playback.__file__, scenarios.RECORDINGS / name, folder / "counter"
    command = shlex.join(map(str, words))
    return scenarios.run(scenarios.SCENARIOS[name], folder, command, command, **options)


@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_scenario(aiida_profile, tmp_path, name):
    scenarios.check(name, play(name, tmp_path))


def test_another_input_is_not_played_back(aiida_profile, tmp_path):
    node = play("water", tmp_path, xc="pbe")
    assert [job.exit_status for job in jobs_of(node, "scf")] == [ProgramFailed.status]
    assert "aiida.inp differs from the recorded input" in node.exit_message
