"""The script that each scheduler gets, and how its cores are counted."""

import json
import re

import pytest
from aiida import orm
from aiida.manage import get_manager
from aiida.plugins import CalculationFactory
from aiida.plugins.entry_point import get_entry_point_names

from aiida_vmclagrange.calcjobs.engines import ENGINES
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.resources import job_size
from aiida_vmclagrange.engines.pyscf.scf.mean_field import run_scf
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.parameters import SampleParameters, ScfParameters
from aiida_vmclagrange.workflows.inputs.job_options import (
    check_options,
    job_options,
    with_cores_reserved,
    with_more_memory,
)
from aiida_vmclagrange.workflows.steps import SampleWorkChain
from tests import exact
from tests.running import forces_builder
from tests.schedulers import QUEUES, code_on, computer, job_files

SCRIPT = "_aiidasubmit.sh"


@pytest.fixture(scope="module")
def orbitals(aiida_profile, tmp_path_factory):
    path = tmp_path_factory.mktemp("h2") / "orbitals.h5"
    energy = run_scf(exact.make_system(["H", "H"], [[0, 0, 0], [0.74, 0, 0]]), ScfParameters(), path)
    return OrbitalsData.from_file(path, energy).store()


@pytest.fixture
def sampling(orbitals):
    def files(code, options, **keywords):
        engine = code.default_calc_job_plugin.split(".")[1]
        parameters = orm.Dict(SampleParameters(seed=1, keywords=keywords).to_parameters())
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


def granted(scheduler, script):
    """The machines, and the cores on each, that a script gets. A count that it leaves out is one."""

    def count(name):
        return int(found[1]) if (found := re.search(rf"^#.*{name}(\d+)", script, re.MULTILINE)) else 1

    return {
        "core.slurm": (count("--nodes="), count("--ntasks-per-node=") * count("--cpus-per-task=")),
        "core.pbspro": (count("select="), count(":ncpus=")),
        "core.torque": (count("nodes="), count(":ppn=")),
        "core.sge": (1, count(r"-pe \w+ ")),
        "core.lsf": (1, count("BSUB -n ")),
    }[scheduler]


BY_MACHINES = QUEUES[:3]


def on_each(schedulers, *cases):
    return [(scheduler, *case) for scheduler in schedulers for case in cases]


@pytest.mark.parametrize(
    ("scheduler", "resources", "machines", "ranks", "threads"),
    [
        *on_each(
            BY_MACHINES,
            ({"num_machines": 2}, 2, 8, 1),
            ({"num_machines": 2, "num_mpiprocs_per_machine": 3}, 2, 6, 1),
            ({"num_machines": 2, "num_cores_per_mpiproc": 2}, 2, 4, 2),
            ({"num_cores_per_machine": 2}, 1, 2, 1),
            ({"tot_num_mpiprocs": 12}, 3, 12, 1),
            ({"tot_num_mpiprocs": 6}, 2, 6, 1),
            ({"tot_num_mpiprocs": 2}, 1, 2, 1),
            ({"tot_num_mpiprocs": 4, "num_machines": 2, "num_cores_per_mpiproc": 3}, 2, 4, 3),
            ({"tot_num_mpiprocs": 4, "num_mpiprocs_per_machine": 2, "num_cores_per_machine": 8}, 2, 4, 4),
        ),
        ("core.sge", {"parallel_env": "orte"}, 1, 4, 1),
        ("core.lsf", {"tot_num_mpiprocs": 16}, 1, 16, 1),
    ],
)
def test_an_mpi_job_is_granted_the_cores_that_it_uses(
    sampling, scheduler, resources, machines, ranks, threads
):
    code = code_on(computer(scheduler), "turborvb", mpi=True)
    options = options_for(code, resources=resources)
    script = sampling(code, options)[SCRIPT]
    assert granted(scheduler, script) == (machines, ranks * threads // machines)
    assert f"'-np' '{ranks}'" in script and f"OMP_NUM_THREADS:-{threads}}}" in script
    assert job_size(code, options).cores == ranks * threads
    assert with_cores_reserved(code, options) == options


@pytest.mark.parametrize(
    ("scheduler", "resources", "cores"),
    [
        *on_each(
            BY_MACHINES,
            ({"num_machines": 1}, 4),
            ({"num_mpiprocs_per_machine": 3}, 3),
            ({"num_cores_per_mpiproc": 3}, 3),
            ({"num_cores_per_machine": 3}, 3),
        ),
        *on_each(QUEUES, ({"tot_num_mpiprocs": 3}, 3)),
    ],
)
def test_a_job_without_mpi_is_granted_the_cores_that_it_uses(sampling, scheduler, resources, cores):
    code = code_on(computer(scheduler), "builtin")
    files = sampling(code, options_for(code, resources=resources))
    assert granted(scheduler, files[SCRIPT]) == (1, cores)
    assert json.loads(files["request.json"])["cores"] == cores


def test_without_a_queue_the_ranks_of_a_job_without_mpi_are_its_threads(sampling):
    code = code_on(computer("core.direct", cores=1), "builtin")
    files = sampling(code, options_for(code, resources={"tot_num_mpiprocs": 3}))
    assert json.loads(files["request.json"])["cores"] == 3
    assert re.findall(r"OMP_NUM_THREADS[=:-]+(\d+)", files[SCRIPT])[0] == "3"


@pytest.mark.parametrize(
    ("scheduler", "given"),
    [
        *on_each((*BY_MACHINES, "core.direct"), ({"resources": {"num_machines": 2}},)),
        ("core.slurm", {"resources": {"tot_num_mpiprocs": 8}}),
        ("core.lsf", {"resources": {"num_machines": 2, "use_num_machines": True}}),
        (
            "core.lsf",
            {"resources": {"tot_num_mpiprocs": 4}, "custom_scheduler_commands": '#BSUB -R "span[ptile=2]"'},
        ),
    ],
)
@pytest.mark.parametrize(
    ("engine", "step", "remedy"),
    [
        ("builtin", "sample", "max_parallel_jobs"),
        ("pyscf", "response", "Ask for one machine"),
        ("turborvb", "optimize", "--mpi"),
        ("cp2k", "scf", "--mpi"),
    ],
)
def test_a_code_without_mpi_is_refused_two_machines(aiida_profile, scheduler, given, engine, step, remedy):
    code = code_on(computer(scheduler), engine)
    with pytest.raises(InputError, match=f"'{step}.options' asks for 2 machines.*{remedy}"):
        check_options(step, code, job_options(code, ENGINES[engine], None, given))


def test_so_it_is_in_a_builder_that_the_user_has_changed(new_nodes):
    builder = forces_builder()
    builder.sample.options = orm.Dict({"resources": {"num_machines": 2, "num_mpiprocs_per_machine": 1}})
    before = new_nodes()
    with pytest.raises(ValueError, match="asks for 2 machines"):
        run_here(builder)
    assert new_nodes() == before


@pytest.mark.parametrize(
    ("engine", "cause"), [("builtin", "cannot run through MPI"), ("turborvb", "contradicts")]
)
def test_the_option_withmpi_does_not_give_a_code_mpi(aiida_profile, engine, cause):
    with pytest.raises(InputError, match=cause):
        options_for(code_on(computer("core.slurm"), engine), resources={"num_machines": 2}, withmpi=True)


@pytest.mark.parametrize(
    ("scheduler", "resources", "cause"),
    [
        ("core.lsf", {"num_machines": 2}, "does not suit.*use_num_machines"),
        ("core.lsf", {"num_cores_per_mpiproc": 2}, "does not know `num_cores_per_mpiproc`"),
        ("core.pbspro", {"num_mpiprocs_per_machine": 4, "num_cores_per_machine": 2}, "4 ranks on only 2"),
        ("core.pbspro", {"num_machines": "two"}, "must be an integer"),
        ("core.torque", {"num_machines": 0}, "greater than or equal to one"),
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
    settings = SampleParameters(samples=10, seed=1)
    deck = job_files(job, code, options, orbitals=orbitals, parameters=orm.Dict(settings.to_parameters()))
    walkers, generations = (
        int(re.search(rf"\b{key} = (\d+)", deck["turborvb.in"])[1]) for key in ("nw", "ngen")
    )
    assert sum(job.smallest_job(job_size(code, options), settings)) == walkers * generations == 320_000


def test_options_that_were_set_by_hand_are_completed_too(orbitals):
    inputs = {"orbitals": orbitals, "parameters": orm.Dict(SampleParameters(seed=1).to_parameters())}
    inputs |= {"code": code_on(computer("core.pbspro"), "turborvb", mpi=True)}
    inputs["options"] = orm.Dict({"resources": {"num_machines": 2, "num_mpiprocs_per_machine": 4}})
    step = get_manager().get_runner().instantiate_process(SampleWorkChain, **inputs)
    step.setup()
    script = job_files(
        step.process_class,
        inputs.pop("code"),
        step.job_options,
        orbitals=orbitals,
        parameters=inputs["parameters"],
    )[SCRIPT]
    assert "select=2:mpiprocs=4:ncpus=4" in script
