"""This test shows that a job never runs on another release than the one that submitted it."""

import sys

from aiida_vmclagrange import __version__, errors
from tests.running import forces_builder, run_step, statuses


def test_a_computer_with_another_release_is_refused_by_a_job_and_by_setup(quick_cli):
    stale = f"""sed -i 's/"version": "{__version__}"/"version": "0.0.1"/' request.json"""
    node = run_step("scf", forces_builder(overrides={"scf": {"options": {"prepend_text": stale}}}))
    assert statuses(node) == {"scf": [errors.ProgramUnsuitable.status]}
    refusal = quick_cli("setup", "--python", sys.executable, "--prepend-text", stale, check=False)
    assert refusal.returncode
    for text in (node.exit_message, refusal.stderr):
        assert "another release of aiida-vmclagrange" in text
