"""A profile that a release made, with runs left in its daemon, goes on working after the upgrade."""

import json
import os
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
import yaml

from tests.upgrade.releases import RELEASES, WHERE, Installation, missing, short

pytestmark = pytest.mark.slow

PILOT = 4000
FIXED = ("--cores", 1, "--seed", 1)
# The pilot misses this target.
TWO_ROUNDS = ("--jastrow", "small", "--force-error", 9e-4, *FIXED)
ONE_ROUND = ("--jastrow", "none", "--force-error", 1, *FIXED)
RUN = ("run", "h2.xyz", *TWO_ROUNDS)
SAMPLE = ("sample", "h2.h5", *TWO_ROUNDS)
LABEL = ("label", "frames.xyz", "--jastrow", "small", "--force-error", 1, *FIXED)
# The second frame is turned against the first, so that its warm start has a calcfunction.
FRAMES = "".join(f"2\n\nH 0 0 0\nH {end}\n" for end in ("0.8 0 0", "0 0.78 0", "0 0.76 0", "0 0.74 0"))

# For each submission: its command, and the step whose job is held, "before" or "after" its program.
# A job that is held before it is like one in a queue: the checkout runs the release's request. Of one
# that is held after it, the checkout parses the release's output.
HELD = {
    "run": (RUN, "sample", "after"),
    "sample in its pilot": (SAMPLE, "sample", "before"),
    "sample in its second round": (SAMPLE, "sample", "after the pilot"),
    "run in its response": (("run", "h2.xyz", *ONE_ROUND), "response", "after"),
    "label": ((*LABEL, "--frames", "0,1,2"), "optimize", "before"),
}


def settings(shell, held=None, when=None):
    """Few samples. Each job notes which copy of the package it finds, each time that it starts."""
    note = f"{shlex.quote(sys.executable)} -c '{WHERE}' >> imported"
    steps = {step: {"options": {"prepend_text": note}} for step in ("scf", "optimize", "sample", "response")}
    steps["optimize"]["samples"], steps["sample"]["samples"] = 1000, PILOT
    go = shlex.quote(str(shell.folder / "go"))
    hold = f"touch held; until [ -e {go} ]; do kill -0 {os.getpid()} || exit; sleep 0.5; done"
    if held:
        steps[held]["options"] |= {
            "before": {"prepend_text": f"{hold}\n{note}"},
            "after": {"append_text": hold},
            "after the pilot": {"append_text": f"grep -qw 'samples.: {PILOT}' request.json || {{ {hold}; }}"},
        }[when]
    return "--settings", shell.write("settings.yaml", yaml.safe_dump(steps))


def jobs(processes, run=None):
    return [row for row in processes if "step" in row and (run is None or run in row["callers"])]


def steps(processes, run=None):
    return [job["step"] for job in jobs(processes, run)]


def copies(some_jobs):
    """The package that each start of each job has found."""
    return [path for job in some_jobs for path in Path(job["folder"], "imported").read_text().splitlines()]


def requests(some_jobs):
    return [json.loads(Path(job["folder"], "request.json").read_text()) for job in some_jobs]


def assert_alike(before, after):
    """A seed does not fix the numbers across releases. The error bars are a few percent of the forces."""
    pairs = [(before["energy"], after["energy"])]
    pairs += [(estimate, after["forces"][part]) for part, estimate in before["forces"].items()]
    for ours, theirs in pairs:
        errors = np.hypot(ours["error"], theirs["error"])
        assert np.max(errors) < 1.5e-2
        assert (np.abs(np.subtract(ours["value"], theirs["value"])) < 4 * errors).all()


def kinds(names):
    return list(dict.fromkeys(names))


def with_new_jobs(shell, *command):
    known = len(shell.ask("processes"))
    result = shell.result(*command)
    return result, jobs(shell.ask("processes")[known:])


def finish_some(shell):
    done = {"run": shell.result(*RUN, *settings(shell))}
    shell.ask("save_orbitals", done["run"]["uuid"], "h2.h5")
    done["sample"] = shell.result(*SAMPLE, *settings(shell))
    done["label"] = shell.result(*LABEL, "--frames", 0, *settings(shell))
    methods = ("--methods", "HF", "--reference", "HF", "--reference-basis", "cc-pvdz", "--cores", 1)
    done["compare"] = shell.result("compare", done["run"]["uuid"], *methods)
    return done


def leave_some_to_the_daemon(shell):
    submitted = {
        name: shell(*command, *settings(shell, *hold), "--submit").strip()
        for name, (command, *hold) in HELD.items()
    }
    shell.ask("wait_for_held_jobs", len(HELD))
    # Two runs and a frame now fill the daemon's cap.
    submitted["waiting"] = shell("run", "h2.xyz", *ONE_ROUND, *settings(shell), "--submit").strip()
    shell.daemon("stop")
    return submitted


@pytest.fixture(scope="module", params=RELEASES, ids=short)
def shell(request, tmp_path_factory):
    with Installation(tmp_path_factory.mktemp("upgrade"), request.param) as installation:
        installation.write("frames.xyz", FRAMES)
        yield installation


@pytest.fixture(scope="module")
def old(shell):
    """What the release did and saw. Then the checkout takes its place."""
    done = finish_some(shell)
    shown = {name: shell.result("show", result["uuid"]) for name, result in done.items()}
    submitted = leave_some_to_the_daemon(shell)
    processes, classes = shell.ask("processes"), shell.ask("opened")

    for name in ("run", "sample"):
        own = jobs(processes, done[name]["uuid"])
        assert steps(own).count("sample") > 1, "the target needs no second round"
        assert copies(own) == [shell.release] * len(own)
    for name, (_, step, _) in HELD.items():
        last = jobs(processes, submitted[name])[-1]
        assert (last["step"], last["state"]) == (step, "waiting") and Path(last["folder"], "held").exists()
    assert [row["state"] for row in processes if row["uuid"] == submitted["waiting"]] == ["created"]
    shell.upgrade()
    return SimpleNamespace(done=done, shown=shown, submitted=submitted, processes=processes, classes=classes)


@pytest.fixture(scope="module")
def resumed(shell, old):
    """All processes, once the upgraded daemon has ended those that the release left to it."""
    shell.write("go", "")
    shell.daemon("start")
    try:
        shell.ask("wait_for_all")
    finally:
        shell.daemon("stop")
    return shell.ask("processes")


def test_every_node_opens_as_the_class_that_it_was(shell, old):
    held = {"ForcesData", "ReferenceData", "LabelWorkChain", "BiasedForcesWorkChain", "carry_jastrow"}
    assert held <= set(old.classes.values())
    assert missing(old.classes, shell.ask("opened")) == []


@pytest.mark.parametrize("name", ["run", "sample", "label", "compare"])
def test_show_gives_the_json_that_the_release_gave(shell, old, name):
    assert missing(old.shown[name], shell.result("show", old.shown[name]["uuid"])) == []


@pytest.mark.parametrize("name", ["run", "sample"])
def test_old_error_bars_are_said_to_be_of_the_sampling_alone(shell, old, name):
    uuid = old.done[name]["uuid"]
    assert shell.result("show", uuid)["error_bars"] == "sampling alone"
    assert "of the sampling alone" in shell("show", uuid)


@pytest.mark.parametrize("command", [RUN, SAMPLE], ids=["run", "sample"])
def test_same_command_gives_the_same_within_the_error_bars(shell, old, command):
    before = old.done[command[0]]
    result, new = with_new_jobs(shell, *command, *settings(shell))
    assert_alike(before, result)
    assert result["error_bars"] == "sampling and optimization"
    assert kinds(steps(new)) == kinds(steps(old.processes, before["uuid"]))
    assert copies(new) == [shell.checkout] * len(new)
    # So a cluster that still has the release understands them.
    first_round = len(kinds(steps(new)))
    assert (
        missing(requests(jobs(old.processes, before["uuid"])[:first_round]), requests(new[:first_round]))
        == []
    )


def test_label_computes_no_frame_again_and_adds_a_further_one(shell, old):
    (frame,) = old.done["label"]["frames"]
    again, new = with_new_jobs(shell, *LABEL, "--frames", 0, *settings(shell))
    assert steps(new) == [] and missing([frame], again["frames"]) == []

    more, new = with_new_jobs(shell, *LABEL, "--frames", "0,3", *settings(shell), "--output", "set.extxyz")
    kept, added = more["frames"]
    assert missing(frame, kept) == []
    assert steps(new) == steps(new, added["uuid"]) == ["scf", "optimize", "sample", "response"]
    written = ase.io.read(shell.folder / "set.extxyz", ":")
    assert [atoms.info["uuid"] for atoms in written] == [frame["uuid"], added["uuid"]]


def test_refine_goes_on_from_an_old_run_and_keeps_its_samples(shell, old):
    before = old.done["run"]
    target = 0.9 * np.max(before["forces"]["unbiased"]["error"])
    result, new = with_new_jobs(shell, "refine", before["uuid"], "--force-error", target, "--seed", 1)
    assert set(steps(new)) == {"sample", "response"}
    added = sum(job.get("samples", 0) for job in new)
    assert result["sampling"]["samples"] == before["sampling"]["samples"] + added
    assert np.max(result["forces"]["unbiased"]["error"]) <= target
    assert result["error_bars"] == "sampling alone"


def test_every_submitted_process_ends_well_and_no_job_starts_twice(shell, old, resumed):
    roots = set(old.submitted.values())
    ours = [row for row in resumed if roots & {row["uuid"], *row["callers"]}]
    assert [(row["type"], row["state"]) for row in ours if row["state"] != "ok"] == []
    before = {job["uuid"] for job in jobs(old.processes)}
    queued = {
        jobs(old.processes, old.submitted[name])[-1]["uuid"]
        for name, (*_, when) in HELD.items()
        if when == "before"
    }
    expected = [shell.release if job["uuid"] in before - queued else shell.checkout for job in jobs(ours)]
    assert copies(jobs(ours)) == expected


@pytest.mark.parametrize("name", ["run", "sample in its pilot", "sample in its second round"])
def test_resumed_run_is_like_the_release_s_uninterrupted_one(shell, old, resumed, name):
    uninterrupted = old.done[HELD[name][0][0]]
    assert kinds(steps(resumed, old.submitted[name])) == kinds(steps(resumed, uninterrupted["uuid"]))
    assert_alike(uninterrupted, shell.result("show", old.submitted[name]))


def test_run_that_waited_its_turn_is_like_one_whose_jobs_the_release_ran(shell, old, resumed):
    runs = old.submitted["run in its response"], old.submitted["waiting"]
    assert [steps(resumed, run) for run in runs] == [["scf", "sample", "response"]] * 2
    assert_alike(*(shell.result("show", run) for run in runs))


def test_resumed_label_computes_each_open_frame_once(shell, old, resumed):
    """At the upgrade one frame was done, one under way and one not begun."""
    study = shell.result("show", old.submitted["label"])
    assert [frame["frame"] for frame in study["frames"]] == [0, 1, 2]
    assert study["frames"][0]["uuid"] == old.done["label"]["frames"][0]["uuid"]
    assert steps(resumed, study["uuid"]) == ["scf", "optimize", "sample", "response"] * 2
    again, new = with_new_jobs(shell, *LABEL, "--frames", "0,1,2", *settings(shell))
    assert steps(new) == [] and missing(study["frames"], again["frames"]) == []
