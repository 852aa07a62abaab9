"""A command is ended from outside, in each way once, and its work is gone on with.

The job that is interrupted is asked for endless samples, and the command that follows for few.
"""

import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.manage import get_manager
from aiida.tools.graph.graph_traversers import traverse_graph
from ase.io import read, write

from aiida_vmclagrange.api import ForcesWorkChain, InputError, UnbiasedVMC, load_run
from aiida_vmclagrange.jobs.job_files import CHECKPOINT
from aiida_vmclagrange.jobs.records import read_record
from aiida_vmclagrange.workflows.readout.provenance import PROCESS_TYPE, blocks_of, jobs_of, run_of
from tests.running import H2, PRECISE, Shell, assert_exact, case_atoms, wait_until

pytestmark = pytest.mark.slow

ENDLESS = 10**10
BARE = "--jastrow", "none", "--cores", 1, "--force-error", 1


@pytest.fixture
def shell(aiida_profile, tmp_path):
    """A terminal on the profile of the test."""
    config = get_manager().get_config()
    config.store()
    with Shell(tmp_path) as shell:
        shell.environment["AIIDA_PATH"] = str(config.dirpath)
        yield shell


def samples(shell, vmc, dmc=None):
    content = {"sample": {"samples": vmc}} | ({"dmc": {"samples": dmc}} if dmc else {})
    return "--settings", shell.write("samples.yaml", json.dumps(content))


def processes_in(folder):
    return [process for process in psutil.process_iter(["cwd"]) if process.info["cwd"] == folder]


def latest(kind, **filters):
    query = orm.QueryBuilder().append(kind, filters=filters).order_by({kind: {"id": "desc"}})
    return query.first(flat=True)


class Victim:
    """A command, and the job of it that is to be interrupted."""

    def __init__(self, command, before):
        self.command, self._before, self.folder = command, before, None

    def await_checkpoint(self, step, array):
        def checkpoint():
            assert self.command.poll() is None, self.command.communicate()
            filters = {"id": {">": self._before}, "process_type": {"like": f"%builtin.{step}"}}
            self.job = latest(orm.CalcJobNode, **filters)
            self.folder = self.job and self.job.get_remote_workdir()
            path = self.folder and Path(self.folder) / CHECKPOINT
            return path and path.exists() and self.job.get_job_id() and array in read_record(path).arrays

        wait_until(checkpoint, 600)
        self.run = self.job.caller
        while self.run.process_type != PROCESS_TYPE:
            self.run = self.run.caller

    def saved_samples(self):
        return read_record(Path(self.folder) / CHECKPOINT).arrays["samples"].sum()

    def end(self, number):
        """Signal the whole process group, as a terminal does, and return what the command printed."""
        os.killpg(self.command.pid, number)
        out, errors = self.command.communicate(timeout=300)
        assert "Traceback" not in errors or self.command.args[0] == "python"
        return out + errors


@contextlib.contextmanager
def at_work(shell, step, *words, array="samples", program="aiida-vmclagrange"):
    with shell.start(program, *words, start_new_session=True) as command:
        victim = Victim(command, orm.Int(0).store().pk)
        try:
            victim.await_checkpoint(step, array)
            yield victim
        except BaseException:
            for process in processes_in(victim.folder) if victim.folder else ():
                process.kill()
            raise
        finally:
            command.kill()


def assert_wound_up(victim):
    top = victim.run.caller or victim.run
    assert top.is_killed and all(node.is_sealed for node in (top, *top.called_descendants))
    assert not processes_in(victim.folder)


def assert_kept_once(victim, forces, step="sample"):
    """The forces descend from the job, and hold its samples and those of the new run, each once."""
    assert_wound_up(victim)
    links = [LinkType.CREATE, LinkType.INPUT_CALC]
    assert victim.job.pk in traverse_graph([forces.pk], links_backward=links)["nodes"]
    jobs = [victim.job, *jobs_of(run_of(forces), step)]
    seeds = forces.creator.inputs.blocks.get_model().seeds
    assert sorted(seeds) == sorted({job.inputs.parameters["seed"] for job in jobs}) and len(seeds) == len(
        jobs
    )
    assert forces.get_model().samples == sum(blocks_of(job).get_model().samples for job in jobs)


def test_a_run_goes_on_after_a_signal_in_each_of_its_steps(shell):
    # With `--clean-workdir`, a folder could be removed before its job is salvaged.
    first = "run", "h2.xyz", "--force-error", 1e-9, "--cores", 1, "--seed", 1, "--clean-workdir"
    with at_work(shell, "optimize", *first, array="unfinished_samples") as optimizing:
        optimizing.end(signal.SIGTERM)
    assert optimizing.command.returncode == 143
    assert_wound_up(optimizing)

    second = "refine", optimizing.run.pk, "--force-error", 1, "--seed", 1, *samples(shell, ENDLESS)
    with at_work(shell, "sample", *second) as sampling:
        with pytest.raises(InputError, match="still at work"):
            ForcesWorkChain.get_builder_from_run(sampling.run)
        saved, printed = sampling.saved_samples(), sampling.end(signal.SIGINT)
    assert sampling.command.returncode == 130 and f"refine {sampling.run.pk}" in printed
    assert blocks_of(sampling.job).get_model().samples >= saved
    begun, whole = optimizing.job.outputs.checkpoint.get_model(), sampling.run.outputs.jastrow.get_model()
    done = len(begun.trace["energy"])
    np.testing.assert_array_equal(whole.trace["energy"][:done], begun.trace["energy"])
    assert whole.trace["samples"][done] > begun.unfinished["samples"].sum()
    assert not jobs_of(sampling.run, "scf")

    third = "refine", sampling.run.pk, "--method", "dmc", "--seed", 1, *samples(shell, 1000, ENDLESS)
    with at_work(shell, "dmc", *third) as diffusing:
        diffusing.end(signal.SIGHUP)
    assert diffusing.command.returncode == 129
    assert_kept_once(sampling, diffusing.run.outputs.vmc.forces)

    more = blocks_of(diffusing.job).get_model().samples + 1
    shell("refine", diffusing.run.pk, "--seed", 1, *samples(shell, 1000, more), "--json", "out.json")
    last = load_run(shell.json("out.json")["uuid"])
    assert len(jobs_of(last, "dmc")) == 1
    assert_kept_once(diffusing, last.outputs.forces, "dmc")


def test_label_goes_on_from_an_orphan_that_is_still_sampling(shell):
    frames = [case_atoms(H2) for _ in range(4)]
    for index, frame in enumerate(frames):
        frame.positions *= 1 + 0.01 * index
    write(shell.folder / "frames.xyz", frames)
    write(shell.folder / "first.xyz", frames[:1])
    with at_work(
        shell, "sample", "label", "frames.xyz", *BARE, "--seed", 2, *samples(shell, ENDLESS)
    ) as victim:
        victim.command.kill()
        victim.command.wait()
        study, saved = victim.run.caller, victim.saved_samples()
        assert "stranded" in next(
            row for row in shell("list").stdout.split("\n") if victim.run.uuid[:8] in row
        )
        shown = shell("show", study.pk, check=False)
        assert "3 frame(s) did not start" in shown.stdout and "The same command goes on" in shown.stderr
        wait_until(lambda: victim.saved_samples() > max(saved, PRECISE["sample"]["samples"]))
        saved = victim.saved_samples()
        shell("label", "first.xyz", *BARE, "--seed", 2, *samples(shell, 1000), "--json", "out.json")
    (result,) = shell.json("out.json")["frames"]
    assert blocks_of(victim.job).get_model().samples >= saved
    assert_kept_once(victim, load_run(result["uuid"]).outputs.forces)
    assert_exact(result)


def test_relax_goes_on_after_a_reboot(shell):
    command = "relax", "h2.xyz", *BARE, "--seed", 3, "--max-steps", 1
    with at_work(shell, "sample", *command, *samples(shell, ENDLESS)) as victim:
        for process in (victim.command, *processes_in(victim.folder)):
            process.kill()
    wait_until(lambda: not processes_in(victim.folder))
    saved = victim.saved_samples()
    # Another program has got the job's process id, and even stands in its folder.
    with subprocess.Popen(["sleep", "3600"], cwd=victim.folder) as stranger:
        try:
            victim.job.set_job_id(stranger.pid)
            # The pilot lacks one sample, so a job has to follow, and the study's seed is the same.
            shell(*command, *samples(shell, int(saved) + 1), check=False)
            assert stranger.poll() is None
        finally:
            stranger.kill()
    forces = latest(orm.WorkChainNode, process_type={"like": "%.relax"}).outputs.forces.step_001
    assert blocks_of(victim.job).get_model().samples == saved and len(jobs_of(run_of(forces), "sample")) == 1
    assert_kept_once(victim, forces)


def test_vibrations_go_on_although_the_stranded_study_was_cleaned(shell):
    command = "vibrations", "h2.xyz", *BARE, "--seed", 4
    with at_work(shell, "sample", *command, *samples(shell, ENDLESS)) as victim:
        victim.end(signal.SIGKILL)
        shell("clean", victim.run.caller.pk)
    assert not Path(victim.folder).exists()
    shell(*command, *samples(shell, 1000))
    assert_kept_once(
        victim, latest(orm.WorkChainNode, process_type={"like": "%.vibrations"}).outputs.forces.centre
    )


def test_the_calculator_ends_its_script_and_goes_on_the_next_time(shell):
    options = {"jastrow": "none", "cores": 1, "force_error": 1}
    script = (
        "from ase.io import read; from aiida_vmclagrange.api import UnbiasedVMC\n"
        f"calculator = UnbiasedVMC(**{options}, overrides={{'sample': {{'samples': {ENDLESS}}}}})\n"
        "try: calculator.get_forces(read('h2.xyz'))\n"
        "except Exception: print('went on')"
    )
    with at_work(shell, "sample", "-c", script, program="python") as victim:
        printed = victim.end(signal.SIGTERM)
    assert victim.command.returncode and "interrupted by SIGTERM" in printed and "went on\n" not in printed
    calculator = UnbiasedVMC(**options, overrides={"sample": {"samples": 1000}})
    calculator.get_forces(read(shell.folder / "h2.xyz"))
    assert_kept_once(victim, load_run(calculator.results["uuid"]).outputs.forces)


def test_an_optimisation_of_the_orbitals_goes_on_from_its_checkpoint(shell):
    command = "run", "h2.xyz", "--optimize-orbitals", "--force-error", 1e-9, "--cores", 1
    with at_work(shell, "optimize", *command, array="pair") as first:
        first.end(signal.SIGINT)
    with at_work(shell, "optimize", "refine", first.run.pk, array="pair") as second:
        second.end(signal.SIGINT)
    inputs = second.job.inputs
    assert inputs.jastrow.pk == first.job.outputs.checkpoint.pk and inputs.parameters["resume"]
    assert inputs.orbitals.pk == first.job.inputs.orbitals.pk and "orbitals" not in second.run.outputs
