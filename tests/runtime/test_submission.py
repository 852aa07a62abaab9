"""A refusal by the scheduler, whose command is a script here. `tests/system` has one by the real SLURM."""

import os

import pytest

from aiida_vmclagrange.calcjobs.engines import PYSCF
from aiida_vmclagrange.client import trial
from aiida_vmclagrange.errors import InputError, SubmissionRefused
from aiida_vmclagrange.jobs.refusals import is_final
from aiida_vmclagrange.workflows.readout.provenance import jobs_of
from tests.running import run_forces
from tests.schedulers import code_on, computer

WRONG_QUEUE = "sbatch: error: Batch job submission failed: Invalid partition name specified"
WRONG_ACCOUNT = "sbatch: error: Batch job submission failed: Invalid account or account/partition combination"


@pytest.fixture
def refusing(aiida_profile, tmp_path, monkeypatch):
    """A code on a computer whose submit command gives these answers in turn, and counts its calls."""

    def code(scheduler, command, *answers):
        cases = "".join(
            f"{n}) echo '{text}' >&2; exit {status};;\n" for n, (status, text) in enumerate(answers, 1)
        )
        calls = tmp_path / "calls"
        (tmp_path / command).write_text(
            f"#!/bin/sh\necho >> {calls}\ncase $(wc -l < {calls}) in\n{cases}esac\n"
        )
        (tmp_path / command).chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        return code_on(computer(scheduler, tmp_path / "scratch"), "pyscf")

    return code


@pytest.mark.parametrize(
    ("scheduler", "command", "status", "words", "exit_status"),
    [
        ("core.slurm", "sbatch", 1, WRONG_ACCOUNT, 131),
        ("core.sge", "qsub", 1, 'job rejected: the requested parallel environment "smp" does not exist', 312),
        ("core.lsf", "bsub", 255, "long: No such queue. Job not submitted", 312),
    ],
    ids=["slurm", "sge", "lsf"],
)
def test_a_refusal_ends_the_run_with_the_schedulers_words(
    refusing, tmp_path, scheduler, command, status, words, exit_status
):
    node = run_forces(scf_code=refusing(scheduler, command, (status, words)))
    assert node.exit_message == f"{SubmissionRefused.summary}: {words}."
    assert [job.exit_status for job in jobs_of(node, "scf")] == [exit_status]
    assert (tmp_path / "calls").read_text() == "\n"


def test_setup_does_not_blame_the_program(refusing):
    with pytest.raises(InputError, match=f"^{SubmissionRefused.summary}: {WRONG_QUEUE}.*--settings"):
        trial.prove_and_register(
            PYSCF, refusing("core.slurm", "sbatch", (1, WRONG_QUEUE)), trial.trial_settings(None, False)
        )


@pytest.mark.parametrize(
    ("status", "words"),
    [
        (1, "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"),
        (1, "sbatch: error: QOSMaxSubmitJobPerUserLimit"),
        (38, "qsub: would exceed queue generic's per-user limit"),
        (255, "ssh: Could not resolve hostname"),
    ],
)
def test_what_may_pass_is_no_refusal(status, words):
    assert not is_final(status, words) and is_final(1, WRONG_QUEUE)
