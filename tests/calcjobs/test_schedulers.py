"""The script that each scheduler gets, and how its cores are counted."""

import json
import re

import pytest
from aiida import orm
from aiida.plugins import CalculationFactory
from aiida.plugins.entry_point import get_entry_point_names

from aiida_vmclagrange.calcjobs.engines import ENGINES
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.resources import job_size
from aiida_vmclagrange.engines.pyscf.scf import run_scf
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.settings import SampleSettings, ScfSettings
from aiida_vmclagrange.workflows.inputs.job_options import check_options, job_options, with_more_memory
from tests import exact
from tests.schedulers import QUEUES, code_on, computer, job_files

SCRIPT = "_aiidasubmit.sh"


@pytest.fixture(scope="module")
def orbitals(aiida_profile, tmp_path_factory):
    path = tmp_path_factory.mktemp("h2") / "orbitals.h5"
    energy = run_scf(exact.make_system(["H", "H"], [[0, 0, 0], [0.74, 0, 0]]), ScfSettings(), path)
    return OrbitalsData.from_file(path, energy).store()


@pytest.fixture
def sampling(orbitals):
    def files(code, options, **keywords):
        engine = code.default_calc_job_plugin.split(".")[1]
        parameters = orm.Dict(SampleSettings(seed=1, keywords=keywords).to_parameters())
        job = CalculationFactory(f"vmclagrange.{engine}.sample")
        return job_files(job, code, options, orbitals=orbitals, parameters=parameters)

    return files


def options_for(code, cores=None, **given):
    options = job_options(code, ENGINES[code.default_calc_job_plugin.split(".")[1]], cores, given)
    check_options("sample", code, options)
    return options


def test_these_are_all_the_schedulers():
    assert {name for name in get_entry_point_names("aiida.schedulers") if "core." in name} == {
        *QUEUES,
        "core.direct",
    }


@pytest.mark.parametrize(
    ("scheduler", "threaded", "parallel"),
    [
        (
            "core.slurm",
            "--ntasks-per-node=1\n#SBATCH --cpus-per-task=6",
            "--nodes=1\n#SBATCH --ntasks-per-node=6",
        ),
        ("core.pbspro", "select=1:mpiprocs=1:ncpus=6", "select=1:mpiprocs=6:ncpus=6"),
        ("core.torque", "nodes=1:ppn=6", "nodes=1:ppn=6"),
        ("core.sge", "#$ -pe smp 6", "#$ -pe mpi 6"),
        ("core.lsf", '#BSUB -R "span[hosts=1]"', "#BSUB -n 6"),
        ("core.direct", "OMP_NUM_THREADS=6", "OMP_NUM_THREADS=1"),
    ],
)
def test_default_script(sampling, scheduler, threaded, parallel):
    machine = computer(scheduler)
    builtin, turborvb = code_on(machine, "builtin"), code_on(machine, "turborvb", mpi=True)
    files = sampling(builtin, options_for(builtin, 6))
    assert threaded in files[SCRIPT] and "mpirun" not in files[SCRIPT]
    assert json.loads(files["request.json"])["cores"] == 6
    script = sampling(turborvb, options_for(turborvb, 6))[SCRIPT]
    assert parallel in script and "'mpirun' '-np' '6'" in script and "OMP_NUM_THREADS:-1}" in script


@pytest.mark.parametrize(
    ("scheduler", "resources", "machines", "ranks", "cores"),
    [
        ("core.slurm", {"num_machines": 2}, 2, 8, 8),
        ("core.slurm", {"tot_num_mpiprocs": 12}, 3, 12, 12),
        ("core.slurm", {"tot_num_mpiprocs": 2}, 1, 2, 2),
        ("core.slurm", {"tot_num_mpiprocs": 4, "num_machines": 2, "num_cores_per_mpiproc": 3}, 2, 4, 12),
        (
            "core.pbspro",
            {"tot_num_mpiprocs": 4, "num_mpiprocs_per_machine": 2, "num_cores_per_machine": 8},
            2,
            4,
            16,
        ),
        ("core.sge", {"parallel_env": "orte"}, 1, 4, 4),
        ("core.lsf", {"tot_num_mpiprocs": 16}, 1, 16, 16),
    ],
)
def test_a_users_resources_are_counted(aiida_profile, scheduler, resources, machines, ranks, cores):
    machine = computer(scheduler)
    parallel, threaded = code_on(machine, "turborvb", mpi=True), code_on(machine, "builtin")
    size = job_size(parallel, options_for(parallel, resources=resources))
    assert (size.processes, size.threads, size.cores) == (ranks, cores // ranks, cores)
    size = job_size(threaded, options_for(threaded, resources=resources))
    assert (size.processes, size.threads, size.cores) == (1, cores // machines, cores)


@pytest.mark.parametrize(
    ("scheduler", "resources", "cause"),
    [
        ("core.lsf", {"num_machines": 2}, "does not suit.*use_num_machines"),
        ("core.sge", {"num_machines": 2}, "does not suit"),
        ("core.sge", {"parallel_env": "mpi\nrm x"}, "must be one word"),
        ("core.slurm", {"num_machines": 2, "tot_num_mpiprocs": 5}, "does not suit"),
    ],
)
def test_resources_that_a_scheduler_cannot_take(aiida_profile, scheduler, resources, cause):
    with pytest.raises(InputError, match=cause):
        options_for(code_on(computer(scheduler), "turborvb", mpi=True), resources=resources)


def retried(code, options):
    options = options | with_more_memory(code, options)[1]
    check_options("sample", code, options)
    return options


def test_each_retry_on_slurm_asks_for_more_memory_for_each_rank(sampling):
    code = code_on(computer("core.slurm"), "turborvb", mpi=True)
    resources = {"num_machines": 2, "tot_num_mpiprocs": 8}
    first = options_for(code, resources=resources, custom_scheduler_commands="#SBATCH -C fast")
    second = retried(code, first)
    assert "--mem" not in sampling(code, first)[SCRIPT]
    assert "#SBATCH -C fast\n#SBATCH --mem=0\n" in sampling(code, second)[SCRIPT]
    script = sampling(code, retried(code, second))[SCRIPT]
    assert "--nodes=2\n#SBATCH --ntasks-per-node=2\n#SBATCH --cpus-per-task=2" in script
    assert script.count("--mem=0") == 1 and "'-np' '4'" in script


def test_the_computers_usual_memory_is_doubled(sampling):
    machine = computer("core.slurm")
    machine.set_default_memory_per_machine(2048 * 1024)
    code = code_on(machine, "builtin")
    assert "--mem=4096" in sampling(code, retried(code, options_for(code)))[SCRIPT]


@pytest.mark.parametrize("scheduler", QUEUES[1:])
def test_other_schedulers_get_half_the_processes_until_one_is_left(sampling, scheduler):
    machine = computer(scheduler)
    parallel, threaded = code_on(machine, "turborvb", mpi=True), code_on(machine, "builtin")
    assert "'-np' '2'" in sampling(parallel, retried(parallel, options_for(parallel)))[SCRIPT]
    options = retried(threaded, options_for(threaded))
    assert json.loads(sampling(threaded, options)["request.json"])["cores"] == 2
    assert with_more_memory(threaded, retried(threaded, options)) is None


@pytest.mark.parametrize(("given", "walkers"), [(10, 12), (8, 8), (1, 4)])
def test_a_users_walkers_are_a_multiple_of_the_ranks(sampling, given, walkers):
    code = code_on(computer("core.slurm"), "turborvb", mpi=True)
    deck = sampling(code, options_for(code), simulation={"nw": given})["turborvb.in"]
    assert re.findall(r"\bnw = (\d+)", deck) == [str(walkers)]


def test_the_smallest_job_is_the_one_that_turborvb_is_given(orbitals):
    code = code_on(computer("core.slurm"), "turborvb", mpi=True)
    job, options = CalculationFactory("vmclagrange.turborvb.sample"), options_for(code, 1000)
    settings = SampleSettings(samples=10, seed=1)
    deck = job_files(job, code, options, orbitals=orbitals, parameters=orm.Dict(settings.to_parameters()))
    walkers, generations = (
        int(re.search(rf"\b{key} = (\d+)", deck["turborvb.in"])[1]) for key in ("nw", "ngen")
    )
    assert sum(job.smallest_job(job_size(code, options), settings)) == walkers * generations == 320_000
