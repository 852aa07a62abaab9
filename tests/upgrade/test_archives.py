"""These tests open an archive that each release wrote, and go on from the work in it."""

import json

import ase.io
import numpy as np
import pytest
from aiida import orm
from aiida.tools.archive import import_archive
from ase import units

from aiida_vmclagrange.api import ForcesWorkChain, find_runs, load_run
from aiida_vmclagrange.cli.launch import Launch
from aiida_vmclagrange.workflows.readout.provenance import blocks_of, jobs_of
from tests.running import InProcessShell, assert_exact, statuses
from tests.upgrade.record import COMPARE, FEW, FILES, FIXED, LABEL
from tests.upgrade.releases import FOLDER, RELEASES, missing, recorded
from tests.upgrade.surface import node_classes
from tests.workflows.inputs.test_forms import created, form_of


class Upgraded(InProcessShell):
    """This shell's profile holds the archive of a release. `shown` is the JSON that the release gave."""

    def __init__(self, folder, version):
        super().__init__(folder)
        results = recorded(version, "results")
        self.version, self.shown, self.classes = version, results["shown"], results["classes"]
        for name, text in FILES.items():
            self.write(name, text)
        import_archive(FOLDER / version / "profile.aiida")

    def result(self, *arguments, check=True):
        (self.folder / "result.json").unlink(missing_ok=True)
        self(*arguments, "--json", "result.json", check=check)
        return self.json("result.json")

    def stored(self, name):
        """Return the JSON of one kind of work, or skip the test if the release had no such kind."""
        return self.shown.get(name) or pytest.skip(f"Release {self.version} has no {name}.")


@pytest.fixture(scope="module", params=RELEASES)
def shell(request, aiida_profile, tmp_path_factory):
    aiida_profile.reset_storage()
    yield Upgraded(tmp_path_factory.mktemp("upgrade"), request.param)
    aiida_profile.reset_storage()


def steps(result):
    return set(statuses(orm.load_node(result["uuid"])))


def new_samples(result, step):
    return sum(blocks_of(job).get_model().samples for job in jobs_of(load_run(result["uuid"]), step))


def test_every_node_opens_as_the_class_that_it_was(shell):
    held = {"ForcesData", "ReferenceData", "LabelWorkChain", "BiasedForcesWorkChain", "merge_blocks"}
    assert held <= set(shell.classes.values())
    assert missing(shell.classes, node_classes()) == []


def test_show_gives_the_json_that_the_release_gave(shell):
    shown = {
        name: shell.result("show", old["uuid"], check=name != "relax") for name, old in shell.shown.items()
    }
    assert missing(shell.shown, shown) == []


@pytest.mark.parametrize("name", ["run", "sample"])
def test_error_bars_of_the_sampling_alone_are_said_to_be(shell, name):
    printed = shell("show", shell.shown[name]["uuid"]).stdout
    assert ("of the sampling alone" in printed) == (shell.version == "0.1")


@pytest.mark.parametrize("name", ["run", "label", "dmc"])
def test_export_writes_the_forces_that_the_release_gave(shell, name):
    stored = shell.stored(name)
    shell("export", stored["uuid"], "--output", f"{name}.extxyz")
    (run,) = stored.get("frames", [stored])
    expected = np.array(run["forces"]["unbiased"]["value"]) * units.Hartree / units.Bohr
    assert ase.io.read(shell.folder / f"{name}.extxyz").get_forces() == pytest.approx(expected, abs=1e-7)


def test_a_run_has_the_papers_form_and_keeps_it(shell):
    run = load_run(shell.shown["run"]["uuid"])
    assert shell.result("show", run.uuid)["method"]["jastrow_form"] == "paper"
    assert "Jastrow factor small, charge" in shell("show", run.uuid).stdout
    assert run in find_runs(jastrow_form="paper") and run not in find_runs(jastrow_form="dtn")
    assert "lda/cc-pvdz/small " in shell("list", "--jastrow-form", "paper").stdout
    assert "  form: paper\n" in shell("run", "h2.xyz", "--jastrow-from", run.uuid, "--dry-run").stdout
    for earlier in run, load_run("interrupted"):
        assert ForcesWorkChain.get_builder_from_run(earlier).optimize.parameters["form"] == "paper"


def test_a_new_builder_takes_the_form_of_the_earlier_work_that_is_put_on_it(shell):
    run = load_run(shell.shown["run"]["uuid"])
    builder = ForcesWorkChain.get_builder_from_protocol(run.inputs.structure)
    builder.basis, builder.ecp = run.inputs.basis, run.inputs.ecp
    builder.previous = {name: run.outputs[name] for name in ("orbitals", "jastrow")}
    assert (form_of(builder), form_of(created(builder).inputs)) == (("dtn", True), ("paper", True))


def test_label_in_the_new_form_starts_afresh_and_says_how_to_go_on(shell, monkeypatch):
    launched = []
    monkeypatch.setattr(Launch, "run", lambda _, builder: launched.append(builder))
    printed = shell(*LABEL, "--frames", 0).stderr
    assert not launched[0].finished and "previous" not in launched[0].frames["frame_000000"]
    assert ("Warning: 1 of 1 runs start afresh" in printed) == (shell.version == "0.2")


def test_a_relaxed_node_has_the_state_of_its_relaxation(shell):
    relaxed = shell.stored("relax")
    plan = shell("relax", relaxed["structure"], "--dry-run").stdout
    assert "Fixed: H1." in plan and "charge: 1\n  spin: 1\n" in plan
    shell("show", relaxed["uuid"], "--output", "relaxed.xyz", check=False)
    assert ase.io.read(shell.folder / "relaxed.xyz").info["multiplicity"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(("name", "step"), [("run", "sample"), ("dmc", "dmc")])
def test_refine_goes_on_from_a_finished_run_and_keeps_its_samples(shell, name, step):
    before = shell.stored(name)
    target = 0.9 * np.max(before["forces"]["unbiased"]["error"])
    result = shell.result("refine", before["uuid"], "--force-error", target, *FIXED)
    assert {step, "response"} <= steps(result) <= {step, "sample", "response"}
    assert result["sampling"]["samples"] == before["sampling"]["samples"] + new_samples(result, step)
    assert np.max(result["forces"]["unbiased"]["error"]) <= target
    assert result["error_bars"] == before.get("error_bars", "sampling alone")


@pytest.mark.slow
def test_refine_goes_on_from_a_run_whose_response_failed(shell):
    (sampling,) = jobs_of(load_run("failed"), "sample")
    result = shell.result("refine", "failed", *FIXED)
    assert steps(result) == {"response"} and result["target_met"]
    assert result["sampling"]["samples"] == sampling.outputs.blocks.get_model().samples


@pytest.mark.slow
def test_refine_goes_on_from_the_orbitals_of_an_interrupted_run_and_is_exact(shell):
    result = shell.result("refine", "interrupted", *FIXED, *shell.precise())
    assert steps(result) == {"sample", "response"}
    assert_exact(result)


@pytest.mark.slow
def test_label_takes_over_a_frame_only_if_it_is_of_the_same_method(shell):
    (frame,) = shell.shown["label"]["frames"]
    paper = shell.write("paper.yaml", json.dumps(FEW | {"optimize": FEW["optimize"] | {"form": "paper"}}))
    result = shell.result(*LABEL, "--settings", paper, "--frames", 0)
    if shell.version == "0.1":
        assert steps(result) == {"scf", "optimize", "sample", "response"}
        refusal = shell("export", frame["uuid"], result["uuid"], "--output", "both.npz", check=False)
        assert "small with optimised exponents against small" in refusal.stderr
    else:
        assert not steps(result) and missing([frame], result["frames"]) == []


@pytest.mark.slow
def test_a_reference_is_taken_over_only_if_its_scf_was_checked(shell):
    result = shell.result("compare", shell.shown["run"]["uuid"], *COMPARE)
    assert steps(result) == ({"reference"} if shell.version == "0.1" else set())
