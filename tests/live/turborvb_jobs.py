"""Running TurboRVB jobs in tests."""

import tempfile
from pathlib import Path

import numpy as np
from aiida import engine, orm
from aiida.plugins import CalculationFactory

from aiida_vmclagrange.analysis.jackknife import estimate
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


def measured(blocks, quantity):
    """The energy, or its gradient by a variable, with its error."""
    values = blocks.energies() if quantity == "energy" else blocks.gradients(quantity)
    return estimate(values, blocks.sums["weight"])


def assert_agrees(name, result, expected, expected_error=0.0):
    """Within four error bars. The figures are printed for the manual."""
    errors = np.hypot(result.error, expected_error)
    worst = np.abs((result.value - expected) / errors).max()
    print(f"{name}: size {np.abs(expected).max():.5f}, error {errors.max():.5f}, worst {worst:.1f} errors")
    assert worst < 4


def assert_b_agrees(blocks, expected):
    """B has too many elements for each to be within four error bars, so their scatter is tested."""
    value, error = measured(blocks, "orbitals")
    scatter, signal = (np.sqrt(np.mean((part / error) ** 2)) for part in (value - expected, expected))
    print(f"B: rms {signal:.1f} errors from zero, {scatter:.2f} from the exact one")
    assert scatter < 1.5 < signal
