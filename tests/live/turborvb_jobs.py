"""Running TurboRVB jobs in tests."""

import tempfile
from pathlib import Path

from aiida import engine, orm
from aiida.plugins import CalculationFactory

from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.model.parameters import PARAMETERS
from tests.live.turborvb_crystal import write_orbitals


def make_code(computer, executable, with_mpi=False):
    computer.set_minimum_job_poll_interval(0.1)
    computer.set_mpirun_command(["mpirun", "-np", "{tot_num_mpiprocs}"])
    return orm.InstalledCode(computer, str(executable), with_mpi=with_mpi).store()


def run_job(step, code, orbitals, parameters, jastrow=None, ranks=1, dry_run=False, **options):
    """Run the `optimize` or `sample` job, and return its node."""
    with tempfile.TemporaryDirectory() as folder:
        write_orbitals(Path(folder) / "orbitals.h5", orbitals)
        inputs = {"orbitals": OrbitalsData.from_file(Path(folder) / "orbitals.h5", 0.0)}
    if jastrow:
        inputs["jastrow"] = JastrowData.holding(jastrow)
    resources = {"num_machines": 1, "num_mpiprocs_per_machine": ranks}
    return engine.run_get_node(
        CalculationFactory(f"vmclagrange.turborvb.{step}"),
        code=code,
        parameters=orm.Dict(PARAMETERS[step]().to_parameters() | {"seed": 1} | parameters),
        metadata={"dry_run": dry_run, "options": {"resources": resources, **options}},
        **inputs,
    ).node
