"""These tests use the command line as a user meets it, with a process for each command."""

import signal
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest

from aiida_vmclagrange.cli.main import main
from tests.running import H2, ROOT, Shell, assert_exact, wait_until

HOSTILE = 'it\'s "$(touch pwned)" `touch pwned` ; x'


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    with Shell(tmp_path_factory.mktemp("first run")) as shell:
        file = shell.case_file(H2, f"{HOSTILE}.xyz")
        options = (
            "--jastrow",
            "none",
            "--force-error",
            3e-4,
            "--seed",
            1,
            "--label",
            HOSTILE,
            "--group",
            HOSTILE,
        )
        yield shell, shell("run", file, *options, "--json", "out.json")


def test_first_run_makes_a_profile_and_gives_the_exact_forces(first_run):
    shell, run = first_run
    result = shell.json("out.json")
    assert "Made the AiiDA profile" in run.stderr
    assert result["symbols"] == ["H", "H"]
    assert result["units"] == {"energy": "hartree", "forces": "hartree/bohr"}
    assert result["sampling"]["samples"] >= 60000 and result["sampling"]["core_seconds"] > 0
    assert np.max(result["forces"]["unbiased"]["error"]) <= 3e-4
    np.testing.assert_allclose(np.sum(result["forces"]["unbiased"]["value"], axis=0), 0, atol=1e-10)
    assert_exact(result)


def test_results_go_to_standard_output_and_progress_does_not(first_run):
    _, run = first_run
    assert run.stdout.startswith("Energy:") and "unbiased" in run.stdout
    assert "Sampling (job" in run.stderr and "job" not in run.stdout


def test_show_and_list_find_the_run_again(first_run):
    shell, run = first_run
    uuid = shell.json("out.json")["uuid"]
    assert shell("show", uuid, "--json", "again.json").stdout == run.stdout
    assert shell.json("again.json") == shell.json("out.json")
    assert shell.call("verdi", "data", "vmclagrange", "show", uuid).stdout == run.stdout
    assert uuid[:8] in shell("list", "--formula", "HH", "--group", HOSTILE).stdout
    assert uuid[:8] not in shell.call("verdi", "data", "vmclagrange", "list", "--xc", "pbe").stdout


def test_users_text_stays_text(first_run):
    shell, _ = first_run
    assert HOSTILE in shell("list").stdout
    assert not list(shell.folder.rglob("pwned"))


def test_program_in_a_hostile_path_is_set_up_and_a_broken_one_is_not(first_run):
    shell, _ = first_run
    python = shell.folder / f"python {HOSTILE}"
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    assert "builtin-mine@localhost" in shell("setup", "--python", python, "--suffix", "mine").stdout
    assert not list(shell.folder.rglob("pwned"))
    failed = shell("setup", "--cp2k", "ls", check=False)
    assert failed.returncode and "does not work as cp2k" in failed.stderr
    assert "no code 'cp2k'" in shell("run", "h2.xyz", "--scf-code", "cp2k", check=False).stderr


def test_interrupt_ends_the_job_and_names_the_way_on(first_run):
    shell, _ = first_run
    settings = shell.write("long.yaml", "sample: {samples: 100000001}")
    options = "--jastrow", "none", "--cores", 1, "--settings", settings
    with shell.start("aiida-vmclagrange", "run", "h2.xyz", *options) as run:
        try:
            (job,) = wait_until(lambda: shell.jobs_at_work("100000001"), 300)
            run.send_signal(signal.SIGINT)
            _, errors = run.communicate(timeout=90)
        finally:
            run.kill()
    assert run.returncode == 130 and "aiida-vmclagrange refine" in errors and "Traceback" not in errors
    wait_until(lambda: not any(p.info["cwd"] == str(job) for p in psutil.process_iter(["cwd"])), 20)
    assert "Total results: 0" in shell.call("verdi", "process", "list").stdout


def test_run_outlasts_a_locked_database(first_run):
    shell, _ = first_run
    (database,) = shell.folder.rglob("database.sqlite")
    options = "--jastrow", "none", "--cores", 1, "--seed", 1, *shell.precise(), "--json", "locked.json"
    with shell.start("aiida-vmclagrange", "run", "h2.xyz", *options) as run:
        assert any("Sampling (job" in line for line in run.stderr)
        with closing(sqlite3.connect(database, timeout=60)) as other:
            other.execute("BEGIN EXCLUSIVE")
            time.sleep(8)  # longer than SQLite waits by itself
        _, errors = run.communicate(timeout=300)
    assert run.returncode == 0 and "Traceback" not in errors
    assert_exact(shell.json("locked.json"))


@pytest.mark.slow
def test_submit_uses_the_default_profile_and_leaves_it_the_default(cli):
    for name in ("mine", "other"):
        cli.call("verdi", "presto", "--use-zeromq", "--profile-name", name)
    cli.call("verdi", "profile", "set-default", "mine")
    options = "--jastrow", "none", "--cores", 1, "--seed", 1, *cli.precise()
    uuid = cli("run", "h2.xyz", *options, "--submit").stdout.strip()
    cli.wait_for(uuid)
    cli("show", uuid, "--json", "out.json")
    assert_exact(cli.json("out.json"))
    assert "No runs" in cli("list", "--profile", "other").stdout
    assert cli.json("aiida/.aiida/config.json")["default_profile"] == "mine"


def test_dry_run_prints_the_same_each_time_and_makes_no_profile(cli):
    first, second = (cli("run", ROOT / "examples/water.xyz", "--xc", "PBE", "--dry-run") for _ in range(2))
    assert first.stdout == second.stdout
    assert "0.79000000" in first.stdout and "xc: pbe" in first.stdout
    assert not list(cli.folder.rglob("*.sqlite"))


H2_TEXT = "2\n\nH 0 0 0\nH 0.7 0 0\n"
BOXED_H2 = '2\nLattice="5 0 0 0 5 0 0 0 5"\nH 0 0 0\nH 0.7 0 0\n'
REFUSALS = [
    ("2\n\nXx 0 0 0\nH 0.7 0 0\n", [], "Xx"),
    ("1\n\nOg 0 0 0\n", [], "Og"),
    (H2_TEXT, ["--basis", "cc-pvxz"], "Unknown basis 'cc-pvxz'"),
    (H2_TEXT, ["--xc", "pbe7"], "Unknown functional 'pbe7'"),
    (H2_TEXT, ["--protocol", "slow"], "Unknown protocol"),
    (H2_TEXT, ["--jastrow", "huge"], "Unknown Jastrow size"),
    (H2_TEXT, ["--charge", "2"], "no valence electrons"),
    (H2_TEXT, ["--charge", "-30"], "more orbitals"),
    (H2_TEXT, ["--spin", "1"], "spin of 1 is impossible"),
    (H2_TEXT, ["--spin", "4"], "spin of 4 is impossible"),
    ("2\ntriplet\nH 0 0 0\nH 0.7 0 0\n", [], "speaks of a triplet. Give it with --spin"),
    (H2_TEXT, ["--force-error", "0"], "positive"),
    (H2_TEXT, ["--force-error", "nan"], "number"),
    (H2_TEXT, ["--json", "nowhere/out.json"], "cannot be written"),
    (H2_TEXT, ["--json", "in.xyz"], "--json would overwrite in.xyz, which this command reads"),
    (H2_TEXT, ["--scf-code", "elsewhere"], "no code 'elsewhere'"),
    ("2\n\nH 0 0 0\nH 0.01 0 0\n", [], "overlap"),
    (BOXED_H2, ["--charge", "1", "--spin", "1"], "must be neutral"),
    (BOXED_H2, ["--xc", "pbe0"], "no exact exchange in a crystal"),
    (BOXED_H2, ["--supercell", "2", "0", "1"], "0 is not in the range"),
    (BOXED_H2, ["--supercell", "99", "99", "99"], "no engine can sample"),
    (H2_TEXT, ["--supercell", "2", "1", "1"], "supercell needs a crystal"),
]


@pytest.mark.parametrize(("text", "options", "cause"), REFUSALS, ids=[case[2] for case in REFUSALS])
def test_bad_input_is_one_sentence_and_no_job(text, options, cause, tmp_path, monkeypatch, capsys, new_nodes):
    monkeypatch.chdir(tmp_path)
    Path("in.xyz").write_text(text)
    monkeypatch.setattr(sys, "argv", ["aiida-vmclagrange", "run", "in.xyz", *options])
    with pytest.raises(SystemExit) as stop:
        main()
    out, errors = capsys.readouterr()
    assert stop.value.code == 2 and not out and not new_nodes()
    assert cause in errors and errors.count("\n") == 1


def test_a_home_that_cannot_be_written_is_one_sentence(cli):
    # Even root can make no folder inside a file.
    cli.environment["AIIDA_PATH"] = str(cli.folder / "h2.xyz" / "aiida")
    refusal = cli("run", "h2.xyz", check=False)
    assert refusal.returncode == 1 and refusal.stderr.count("\n") == 1 and "Set AIIDA_PATH" in refusal.stderr
