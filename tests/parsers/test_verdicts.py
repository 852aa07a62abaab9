"""Why a job ended: what a real program wrote until it was killed, then a line of MPI or a scheduler."""

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.manage import get_manager
from aiida.plugins import CalculationFactory, ParserFactory

from aiida_vmclagrange import errors
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.formats.cp2k.log import read_log
from aiida_vmclagrange.model.parameters import SampleParameters
from tests.running import forces_builder
from tests.scenarios import unpack
from tests.schedulers import code_on, computer

UCX = "[1700000000.123456] [n012:4711 :0]  ib_mlx5_log.c:171  UCX  ERROR Transport retry count exceeded"
# What a rank may print when its peer has gone.
CRASH = "Program received signal SIGABRT: Process abort signal."
NODE_FAILURE = (
    "slurmstepd: error: *** STEP 7.0 ON n012 CANCELLED AT 2026-01-01T00:00:00 DUE TO NODE FAILURE ***"
)
ABORTED = "slurmstepd: error: *** STEP 7.0 ON n012 CANCELLED AT 2026-01-01T00:00:00 ***"
ENDINGS = {
    "MPI alone": (UCX, "", None, errors.OutputCutShort),
    "walltime in the accounts": (f"{UCX}\n{CRASH}", "", 120, errors.OutOfTime),
    "memory in the accounts": (CRASH, "", 110, errors.OutOfMemory),
    "node in the accounts": (CRASH, "", 140, errors.NodeLost),
    "node in stderr": (CRASH, NODE_FAILURE, None, errors.NodeLost),
    "node in the log": (f"{CRASH}\n{NODE_FAILURE}", "", None, errors.NodeLost),
    "memory by srun": ("srun: error: n012: task 3: Out Of Memory", "", None, errors.OutOfMemory),
    "memory by Intel": ("forrtl: severe (41): insufficient virtual memory", "", None, errors.OutOfMemory),
    "a crash that the scheduler clears up": (CRASH, ABORTED, None, errors.ProgramFailed),
}


@pytest.fixture(scope="module")
def jobs(aiida_profile, tmp_path_factory):
    """For each program: its job, its code and inputs, and the number of its recording."""
    machine, given = computer("core.slurm"), forces_builder()
    orbitals = OrbitalsData.from_file(
        unpack("cut-short", 1, tmp_path_factory.mktemp("scf")) / "cp2k.h5", -1.0
    )
    system = {name: given[name] for name in ("structure", "basis", "ecp")}
    sample = {"orbitals": orbitals, "parameters": orm.Dict(SampleParameters(seed=1).to_parameters())}
    return {
        "cp2k.scf": (system | {"parameters": given.scf.parameters, "code": code_on(machine, "cp2k")}, 0),
        "turborvb.sample": (sample | {"code": code_on(machine, "turborvb")}, 4),
    }


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("job", ["cp2k.scf", "turborvb.sample"])
def test_the_scheduler_outranks_the_log_and_finished_blocks_are_kept(jobs, tmp_path, job, ending):
    (inputs, number), (in_log, in_stderr, accounted, expected) = jobs[job], ENDINGS[ending]
    options = {"resources": {"num_machines": 1}}
    process = CalculationFactory(f"vmclagrange.{job}")
    node = (
        get_manager().get_runner().instantiate_process(process, **inputs, metadata={"options": options}).node
    )
    log = unpack("cut-short", number, tmp_path) / node.get_option("output_filename")
    log.write_text(f"{log.read_text()}\n{in_log}\n")
    (tmp_path / node.get_option("scheduler_stderr")).write_text(in_stderr)
    retrieved = orm.FolderData(tree=tmp_path)
    retrieved.base.links.add_incoming(node, LinkType.CREATE, "retrieved")
    retrieved.store()
    node.set_exit_status(accounted)

    parser = ParserFactory(f"vmclagrange.{job}")(node)
    assert parser.parse().status == expected.status
    assert ("checkpoint" in parser.outputs) == ("sample" in job and issubclass(expected, errors.Interruption))


def test_a_refusal_of_mpirun_is_quoted_without_its_rule(tmp_path):
    refusal = "prterun was unable to launch the specified application as it could not"
    (log := tmp_path / "aiida.out").write_text(f"{'-' * 74}\n{refusal}\naccess an executable:\n")
    with pytest.raises(errors.ProgramFailed, match=rf"did not start \({refusal}"):
        read_log(log)
