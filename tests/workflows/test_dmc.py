"""DMC through the WorkChains, on H2."""

import sys

import ase.io
import numpy as np
import pytest
from aiida import orm
from ase import units

from aiida_vmclagrange import errors
from aiida_vmclagrange.api import (
    ForcesWorkChain,
    InputError,
    UnbiasedVMC,
    export,
    find_runs,
    load_run,
    study_summary,
    summary,
)
from aiida_vmclagrange.calcjobs.engines import TURBORVB
from aiida_vmclagrange.calcjobs.pyscf import PyscfResponseCalculation
from aiida_vmclagrange.cli.output import result_text
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.workflows import estimate
from aiida_vmclagrange.workflows.inputs.codes import local_computer, new_code
from aiida_vmclagrange.workflows.readout.provenance import blocks_of, jobs_of, seeds_of
from aiida_vmclagrange.workflows.studies.compare import CompareWorkChain
from aiida_vmclagrange.workflows.studies.correlated_scan import CorrelatedScanWorkChain
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain
from tests import exact
from tests.faults import ENGINE, UNTIL_CHECKPOINT, faulty_code
from tests.running import H2, case_atoms, forces_builder, run_forces

pytestmark = pytest.mark.usefixtures("aiida_profile")
SHORT = {
    "optimize": {"samples": 4000},
    "sample": {"samples": 20000},
    "dmc": {"samples": 1, "time_step": 0.04},
}
OPTIONS = {"jastrow": "small", "overrides": SHORT}
# A real job, whose population counts as lost once it has left a checkpoint. On one core, since
# forked workers would miss the change.
EXPLODING = f"""'{sys.executable}' - <<END
import pathlib
from aiida_vmclagrange.engines import __main__ as engine
from aiida_vmclagrange.engines.qmc.sampling import population
save = engine.Timekeeper.save
engine.Timekeeper.save = lambda *given: (save(*given), setattr(population, "_MOST_BEYOND_CUT", -1))
engine.main(pathlib.Path.cwd())
END"""


def refined(node, **options):
    return run_here(ForcesWorkChain.get_builder_from_run(node, **options))


def steps_of(node):
    return [step for step in ("scf", "optimize", "sample", "dmc", "response") for _ in jobs_of(node, step)]


@pytest.fixture(scope="module")
def vmc(aiida_profile):
    return run_forces(**OPTIONS)


@pytest.fixture(scope="module")
def dmc(vmc):
    node = refined(vmc, method="dmc", overrides={"dmc": SHORT["dmc"]})
    assert node.is_finished_ok, node.exit_message
    return node


def test_dmc_goes_on_from_a_run_of_vmc_and_keeps_its_result(vmc, dmc):
    before, result = summary(vmc), summary(dmc)
    assert steps_of(dmc) == ["dmc", "response"]
    assert result["vmc"] == {key: before[key] for key in ("energy", "forces", "sampling", "error_bars")}
    assert (before["method"]["qmc"], result["method"]["qmc"]) == ("vmc", "dmc") and "vmc" not in before
    assert result["method"]["dmc"]["time_step"] == 0.04 and "DMC with T-moves, VD" in result_text(result)
    assert (
        dmc in find_runs(method="dmc")
        and dmc not in find_runs(method="vmc")
        and vmc in find_runs(method="vmc")
    )


def test_refining_to_an_energy_keeps_the_samples_and_reaches_full_ci(dmc):
    target = summary(dmc)["energy"]["error"] / 2
    node = refined(dmc, overrides={"force_error": None, "energy_error": target})
    result = summary(node)
    assert node.is_finished_ok and result["energy"]["error"] <= target < 4e-4
    assert set(seeds_of([dmc.outputs.blocks])) < set(seeds_of([node.outputs.blocks]))
    misses = [
        abs(own["energy"]["value"] - exact.H2_FULL_CI["energy"]) / own["energy"]["error"]
        for own in (result, result["vmc"])
    ]
    assert misses[0] < 4 < misses[1]
    assert steps_of(refined(node)) == []
    assert summary(refined(node, method="vmc"))["energy"] == result["vmc"]["energy"]


def test_another_time_step_starts_the_walk_again(dmc):
    node = refined(dmc, overrides={"dmc": {"time_step": 0.06}})
    assert steps_of(node) == ["dmc", "response"] and summary(node)["method"]["dmc"]["time_step"] == 0.06
    assert not set(seeds_of([dmc.outputs.blocks])) & set(seeds_of([node.outputs.blocks]))


def test_a_killed_job_keeps_its_samples(dmc, vmc, tmp_path):
    code = faulty_code(tmp_path, "dmc", f"{UNTIL_CHECKPOINT}; kill -9 $! $$")
    node = refined(vmc, method="dmc", vmc_code=code, overrides={"dmc": {"samples": 2_000_000}})
    first, second = jobs_of(node, "dmc")
    assert node.is_finished_ok and first.exit_status == errors.JobKilled.status
    kept = blocks_of(first).get_model().samples
    assert second.inputs.parameters["samples"] == 2_000_000 - kept < 2_000_000
    assert summary(node)["sampling"]["samples"] == kept + second.outputs.blocks.get_model().samples


@pytest.mark.slow
def test_lost_populations_are_enlarged_and_then_get_a_smaller_time_step(vmc, tmp_path):
    code = faulty_code(tmp_path, "dmc", EXPLODING, times=3)
    node = refined(vmc, method="dmc", vmc_code=code, cores=1, overrides={"dmc": SHORT["dmc"]})
    jobs = jobs_of(node, "dmc")
    assert [job.exit_status for job in jobs] == [errors.PopulationUnstable.status] * 3 + [0]
    assert [job.inputs.parameters["population"] for job in jobs] == [None, 512, 1024, None]
    assert [blocks_of(job) for job in jobs[:3]] == [None] * 3
    assert node.is_finished_ok and summary(node)["method"]["dmc"]["time_step"] == 0.02
    assert steps_of(refined(node)) == []


@pytest.mark.slow
def test_populations_lost_at_the_smallest_time_step_leave_earlier_forces(vmc, dmc, tmp_path, monkeypatch):
    monkeypatch.setattr(estimate, "_MOST_HALVINGS", 0)
    monkeypatch.setattr(PyscfResponseCalculation, "coarse_from_atoms", 1)
    after_the_pilot = f"[ $(wc -l < {tmp_path / 'count'}) = 1 ] && exec {ENGINE}\n{EXPLODING}"
    code = faulty_code(tmp_path, "dmc", after_the_pilot, times=2)
    target = dmc.outputs.forces.get_model().largest_error / 2.5  # too tight for a pilot like that run's
    builder = ForcesWorkChain.get_builder_from_run(
        vmc, method="dmc", force_error=target, vmc_code=code, cores=1, overrides={"dmc": SHORT["dmc"]}
    )
    builder.dmc.max_iterations = 1
    node = run_here(builder)
    pilot, lost = jobs_of(node, "dmc")
    assert lost.exit_status == errors.PopulationUnstable.status
    assert node.exit_status == ForcesWorkChain.exit_codes.ERROR_DMC_FAILED.status
    assert summary(node)["sampling"]["samples"] == pilot.outputs.blocks.get_model().samples
    assert "coarse" not in jobs_of(node, "response")[-1].inputs.parameters


def test_the_handler_of_lost_populations_can_be_turned_off(vmc, tmp_path):
    code = faulty_code(tmp_path, "dmc", "echo Traceback; exit 1")
    builder = ForcesWorkChain.get_builder_from_run(vmc, method="dmc", vmc_code=code)
    builder.dmc.handler_overrides = overrides = orm.Dict({"handle_population_unstable": {"enabled": False}})
    (job,) = jobs_of(run_here(builder), "dmc")
    assert job.caller.inputs.handler_overrides.uuid == overrides.uuid


def test_a_run_whose_dmc_fails_has_no_forces_but_those_under_vmc(vmc, tmp_path):
    node = refined(vmc, method="dmc", vmc_code=faulty_code(tmp_path, "dmc", "echo Traceback; exit 1"))
    assert node.exit_status == ForcesWorkChain.exit_codes.ERROR_DMC_FAILED.status
    assert "forces" not in node.outputs and node.outputs.vmc.forces == vmc.outputs.forces


def test_a_data_set_says_which_labels_are_dmc_and_mixes_none_unasked(vmc, dmc, tmp_path):
    path = tmp_path / "set.extxyz"
    with pytest.raises(InputError, match=r"differ in the kind of QMC \(VMC against DMC\)"):
        export([vmc, dmc], path)
    assert not path.exists()
    export([vmc, dmc], path, mixed=True)
    first, second = ase.io.read(path, ":")
    assert first.info["method"].startswith("VMC") and second.info["method"].startswith("DMC")
    assert second.get_potential_energy() == pytest.approx(summary(dmc)["energy"]["value"] * units.Hartree)


@pytest.mark.slow
def test_labels_and_the_calculator_are_of_dmc_and_are_not_taken_for_vmc():
    options = {"cores": 1, "seed": 1, "force_error": 1.0, **OPTIONS}
    atoms = case_atoms(H2)
    study = run_here(LabelWorkChain.get_builder_from_protocol([atoms], method="dmc", **options))
    assert study_summary(study)["frames"][0]["method"]["qmc"] == "dmc"
    assert LabelWorkChain.get_builder_from_protocol([atoms], method="dmc", **options).finished
    assert not LabelWorkChain.get_builder_from_protocol([atoms], **options).finished
    atoms.calc = UnbiasedVMC(method="dmc", **options)
    energy, result = atoms.get_potential_energy(), summary(load_run(atoms.calc.results["uuid"]))
    assert "vmc" in result and energy == pytest.approx(result["energy"]["value"] * units.Hartree)


def test_the_jobs_of_dmc_go_to_the_queue_of_the_sampling():
    options = {
        "sample": {"options": {"queue_name": "long", "account": "a"}},
        "dmc": {"options": {"account": "b"}},
    }
    found = forces_builder(method="dmc", overrides=options).dmc.options
    assert (found["queue_name"], found["account"]) == ("long", "b")


def test_what_dmc_cannot_do_is_refused_before_any_job(vmc):
    turborvb = new_code(TURBORVB, "unused", local_computer(), "/bin/false").store()
    for build in forces_builder, lambda **options: ForcesWorkChain.get_builder_from_run(vmc, **options):
        with pytest.raises(InputError, match="DMC needs the built-in sampler, and TurboRVB"):
            build(method="dmc", vmc_code=turborvb)
    with pytest.raises(InputError, match="orbitals that follow an SCF"):
        forces_builder(method="dmc", optimize_orbitals=True)
    with pytest.raises(InputError, match="Correlated sampling is for VMC"):
        CorrelatedScanWorkChain.get_builder_from_protocol(
            case_atoms(H2), kind="bond", numbers=(1, 2), method="dmc"
        )
    with pytest.raises(InputError, match="Unknown method 'gfmc'"):
        forces_builder(method="gfmc")


def full_ci_file(path, factor=units.Hartree / units.Bohr, shift=0.0):
    """As PhysNet has its data: the unit is not stated. The frame of the runs is the second."""
    atoms, force = case_atoms(H2), factor * exact.H2_FULL_CI["force"]
    positions = [1.1 * atoms.positions, atoms.positions + shift]
    forces = [np.ones((2, 3)), [[-force, 0, 0], [force, 0, 0]]]
    np.savez(path, Z=[[1, 1]] * 2, R=np.float32(positions), E=[0.0, 0.0], F=forces)
    return path


def test_compare_takes_the_forces_of_a_file(dmc, tmp_path):
    node = run_here(CompareWorkChain.get_builder_from_runs([dmc], full_ci_file(tmp_path / "ci.npz")))
    result, run = study_summary(node), summary(dmc)
    rows = {row["method"]: row["rmse"]["value"] for row in result["molecules"][0]["rows"]}
    assert result["reference"] == "ci.npz" and result["runs"][0] == dmc.uuid and not result["bases"]
    assert list(rows) == ["VMC(biased)", "VMC(unbiased)", "DMC(biased)", "DMC(unbiased)"]
    known = np.outer([-1, 1], [exact.H2_FULL_CI["force"], 0, 0])
    for name, own in ("DMC(unbiased)", run), ("VMC(unbiased)", run["vmc"]):
        assert rows[name] == pytest.approx(
            np.sqrt(np.mean((own["forces"]["unbiased"]["value"] - known) ** 2))
        )


def test_a_file_in_another_unit_or_on_other_frames_is_refused(dmc, tmp_path):
    def compare(unit=None, **changes):
        path = full_ci_file(tmp_path / "ci.npz", **changes)
        return CompareWorkChain.get_builder_from_runs([dmc], path, reference_unit=unit)

    with pytest.raises(InputError, match="give --reference-unit hartree/bohr"):
        compare(factor=1.0)
    assert (
        compare("hartree/bohr", factor=1.0).given["structure_000001"].get_array("forces")[1, 0]
        == exact.H2_FULL_CI["force"]
    )
    with pytest.raises(InputError, match="look like gradients"):
        compare("hartree/bohr", factor=-1.0)
    with pytest.raises(InputError, match="no frame with the atoms and positions"):
        compare(shift=0.01)
    with pytest.raises(InputError, match="no unit of force"):
        compare("furlong")
