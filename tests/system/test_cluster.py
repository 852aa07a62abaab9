"""These tests follow the how-to, and then break live runs, on the cluster that `.ci/cluster` starts."""

import json
import os
import re
import shutil
import subprocess
import sys
import uuid

import numpy as np
import psutil
import psycopg
import pytest

from tests.running import PRECISE, ROOT, Shell, assert_exact, wait_until

CLUSTER = os.environ.get("VMCLAGRANGE_CLUSTER")
pytestmark = pytest.mark.skipif(not CLUSTER, reason="VMCLAGRANGE_CLUSTER is not set")

DATABASE = {"host": "127.0.0.1", "port": 25432, "user": "aiida", "password": "aiida"}
SAMPLES = 2_000_000
# One interpreter waits for a run, and prints its JSON and what `verdi process report` would.
OUTCOME = """
import json, sys, time, aiida
from aiida.cmdline.utils.common import get_workchain_report
from aiida_vmclagrange.api import load_run, summary

aiida.load_profile()
run = load_run(sys.argv[1])
while not run.is_terminated:
    time.sleep(0.5)
print(json.dumps([summary(run), get_workchain_report(run, "REPORT")]))
"""


def cluster_shell(folder):
    """Return a terminal whose home knows the cluster, with a new database and the how-to's variables."""
    name = f"qmc_{uuid.uuid4().hex}"
    with psycopg.connect(**DATABASE, dbname="postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    shell = Shell(folder)
    shell.environment |= {
        "HOME": f"{CLUSTER}/home",
        "SLURM_CONF": f"{CLUSTER}/slurm.conf",
        "WORKDIR": str(folder / "scratch"),
        "PYTHON": sys.executable,
        "DB_NAME": name,
        "DB_PORT": str(DATABASE["port"]),
        "DB_USER": DATABASE["user"],
        "DB_PASSWORD": DATABASE["password"],
        "AMQP_PORT": "25662",
    }
    return shell


@pytest.fixture(scope="module")
def how_to(tmp_path_factory):
    setup, computer, *rest = re.findall(
        r"```bash\n(.*?)```", (ROOT / "docs/how-to/run-on-a-cluster.md").read_text(), re.DOTALL
    )
    with cluster_shell(tmp_path_factory.mktemp("cluster")) as shell:
        shutil.copytree(ROOT / "examples", shell.folder / "examples")
        # Polls as patient as a shared cluster deserves would only make the test slow.
        impatient = (
            "verdi config set transport.task_retry_initial_interval 2\n"
            "python -c 'import aiida, aiida.orm; aiida.load_profile(); "
            'aiida.orm.load_computer("cluster").set_minimum_job_poll_interval(1)\'\n'
        )
        computer = computer.replace("aiida-vmclagrange setup", impatient + "aiida-vmclagrange setup")
        yield shell, shell.call("bash", "-euc", "".join([setup, computer, *rest])).stdout


def test_how_to_gives_the_main_job_and_finds_it(how_to):
    shell, output = how_to
    result = shell.json("water.json")
    assert result["target_met"] and result["energy"]["value"] < -17.19
    assert result["method"]["vmc_code"] == "builtin@cluster"
    assert f"{result['uuid']} {result['forces']['unbiased']['value']}" in output
    assert re.search(rf"{result['uuid'][:8]} .* finished +H2O +lda/cc-pvdz/small ", output)
    scripts = [path.read_text() for path in shell.folder.glob("scratch/*/*/*/_aiidasubmit.sh")]
    assert any("--partition=long" in text and "--account=qmc" in text for text in scripts)
    assert any("--partition=short" in text and "--account" not in text for text in scripts)


def test_archive_shows_the_same_in_a_new_profile(how_to, cli):
    shell, _ = how_to
    cli.call("verdi", "presto", "--use-zeromq")
    cli.call("verdi", "archive", "import", shell.folder / "water.aiida")
    cli("show", shell.json("water.json")["uuid"], "--json", "water.json")
    assert cli.json("water.json") == shell.json("water.json")


def test_a_queue_that_does_not_exist_is_named_at_once(how_to):
    shell, _ = how_to
    settings = shell.write("nowhere.yaml", "scf: {options: {queue_name: nowhere}}")
    failed = shell("run", "h2.xyz", "--scf-code", "pyscf@cluster", "--settings", settings, check=False)
    assert failed.returncode and re.search("refused the job: .*Invalid partition name", failed.stderr)


def submit(shell, command, structure, seed, samples):
    """Submit a run or study with no Jastrow factor to the cluster, and return its UUID."""
    settings = {step: {"options": {"max_wallclock_seconds": 600}} for step in ("scf", "sample", "response")}
    settings["sample"]["samples"] = samples
    file = shell.write(f"seed-{seed}.yaml", json.dumps(settings))
    codes = "--scf-code", "pyscf@cluster", "--vmc-code", "builtin@cluster"
    how = "--jastrow", "none", "--cores", 1, "--seed", seed, "--settings", file
    return shell(command, structure, *codes, *how, "--submit").stdout.strip()


class Victim:
    """A `Victim` is a submitted run of H2, whose sampling job is held still once it has a checkpoint."""

    def __init__(self, shell, number):
        self.shell, self._samples = shell, SAMPLES + number
        self.uuid = submit(shell, "run", "h2.xyz", number, self._samples)

    def hold(self):
        (self.folder,) = wait_until(lambda: self.shell.jobs_at_work(str(self._samples)), 300)
        (self.engine,) = (
            process
            for process in psutil.process_iter(["cwd", "cmdline"])
            if process.info["cwd"] == str(self.folder) and "-m" in process.info["cmdline"]
        )
        self.engine.suspend()
        self.job = self.engine.environ()["SLURM_JOB_ID"]
        return self

    def assert_exact(self, cause=None):
        result, report = json.loads(self.shell.call("python", "-c", OUTCOME, self.uuid).stdout)
        assert_exact(result)
        # No sample was lost, and none was taken twice.
        assert self._samples <= result["sampling"]["samples"] < 1.02 * self._samples
        assert re.search(cause, report) if cause else "Next:" not in report, report


def test_walltime_hits_and_job_is_killed(how_to):
    shell, _ = how_to
    # SLURM looks at its clock twice a minute, so the other fault is done meanwhile.
    late = Victim(shell, 1).hold()
    shell.call("scontrol", "update", f"JobId={late.job}", "EndTime=now+2")
    killed = Victim(shell, 2).hold()
    shell.call("scancel", killed.job)
    killed.assert_exact("job was killed.*from its checkpoint")
    late.assert_exact("out of walltime.*(so says the scheduler|DUE TO TIME LIMIT).*from its checkpoint")


def test_node_is_lost(how_to):
    shell, _ = how_to
    victim = Victim(shell, 5).hold()
    node = f"NodeName={victim.engine.environ()['SLURMD_NODENAME']}"
    shell.call("scontrol", "update", node, "State=DOWN", "Reason=test")
    shell.call("scontrol", "update", node, "State=RESUME")
    victim.assert_exact("node was lost.*from its checkpoint")


def test_submitted_study_labels_its_frames(how_to):
    shell, _ = how_to
    shell.write("frames.xyz", (shell.folder / "h2.xyz").read_text() + "2\n\nH 0 0 0\nH 0.7 0 0\n")
    study = submit(shell, "label", "frames.xyz", 6, PRECISE["sample"]["samples"])
    shell.wait_for(study)
    shell("show", study, "--json", "study.json")
    first, second = shell.json("study.json")["frames"]
    assert_exact(first)
    assert "Removed 6 " in shell("clean", study).stdout
    shell.call("verdi", "data", "vmclagrange", "export", study, "--output", "frames.npz")
    with np.load(shell.folder / "frames.npz") as file:
        assert file["uuid"].tolist() == [first["uuid"], second["uuid"]]


def test_output_is_cut_short_while_the_daemon_is_stopped(how_to):
    shell, _ = how_to
    victim = Victim(shell, 3).hold()
    shell.call("verdi", "daemon", "stop", "--timeout", 60)
    victim.engine.resume()
    wait_until((victim.folder / "seconds.txt").exists)
    os.truncate(victim.folder / "result.npz", 3000)
    shell.call("verdi", "daemon", "start", "--timeout", 60)
    victim.assert_exact("cut short.*from its checkpoint")


def test_sshd_goes_away_and_comes_back(how_to):
    victim = Victim(how_to[0], 4).hold()
    subprocess.run([ROOT / ".ci/cluster", "stop-sshd", CLUSTER], check=True)
    try:
        victim.engine.resume()
        log = next(victim.shell.folder.glob("aiida/.aiida/daemon/log/aiida-*.log"))
        wait_until(lambda: "retrying after" in log.read_text())
    finally:
        subprocess.run([ROOT / ".ci/cluster", "start-sshd", CLUSTER], check=True)
    victim.assert_exact()
