"""Computers with each scheduler that AiiDA ships, and the scripts of their jobs. None is submitted to."""

import sys
import uuid
from pathlib import Path

from aiida import orm
from aiida.common.folders import SandboxFolder
from aiida.manage import get_manager

from aiida_vmclagrange.calcjobs.engines import ENGINES
from aiida_vmclagrange.workflows.inputs.codes import new_code

QUEUES = ("core.slurm", "core.pbspro", "core.torque", "core.sge", "core.lsf")


def computer(scheduler, workdir="/scratch", cores=4):
    label = f"{scheduler.removeprefix('core.')}-{uuid.uuid4().hex[:8]}"
    made = orm.Computer(label, "localhost", "", "core.local", scheduler, str(workdir)).store()
    made.set_default_mpiprocs_per_machine(cores)
    made.set_mpirun_command(["mpirun", "-np", "{tot_num_mpiprocs}"])
    made.configure(safe_interval=0, use_login_shell=False)
    return made


def code_on(machine, engine, mpi=False, label="code"):
    return new_code(ENGINES[engine], label, machine, sys.executable, mpi).store()


def job_files(job, code, options, **inputs):
    """The text of each file that would be uploaded."""
    process = (
        get_manager()
        .get_runner()
        .instantiate_process(job, code=code, metadata={"options": options}, **inputs)
    )
    with SandboxFolder() as folder:
        process.presubmit(folder)
        return {
            path.name: path.read_text(errors="replace")
            for path in Path(folder.abspath).glob("*.*")
            if path.is_file()
        }
