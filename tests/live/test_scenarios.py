"""The recorded scenarios on the real programs. With VMCLAGRANGE_RENEW set, those that pass are recorded."""

import os
import shlex

import pytest

from tests import scenarios
from tests.live.programs import program

pytestmark = pytest.mark.live


def commands(scenario, executable, counter):
    faults = "".join(f"{number}) {fault} ;;\n" for number, fault in scenario.faults.items())
    return (
        f'run() {{ exec {shlex.quote(executable)} "${{ARGUMENTS[@]}}"; }}\nARGUMENTS=("$@")\n'
        f"touch {counter}; JOB=$(wc -l < {counter}); echo >> {counter}\n"
        f"case $JOB in\n{faults}*) run ;;\nesac"
    )


@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_scenario(aiida_profile, tmp_path, name):
    scenario = scenarios.SCENARIOS[name]
    programs = program(scenario.cp2k), program("VMCLAGRANGE_TURBORVB")
    node = scenarios.run(scenario, tmp_path, *(commands(scenario, p, tmp_path / "counter") for p in programs))
    scenarios.check(name, node)
    if os.environ.get("VMCLAGRANGE_RENEW"):
        scenarios.record(name, node)
