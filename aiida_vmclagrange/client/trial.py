"""This module tests a new code with a short job on H2, and registers it only if that succeeds."""

import tempfile
from pathlib import Path

from aiida import orm
from aiida.engine import CalcJob
from aiida.manage import disable_caching
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import Engine
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.errors import InputError, SubmissionRefused
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows import steps
from aiida_vmclagrange.workflows.inputs.builders import system_inputs
from aiida_vmclagrange.workflows.inputs.checks import checked_system, load_basis_and_ecp
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import Inputs, step_inputs
from aiida_vmclagrange.workflows.inputs.protocols import resolve

_H2 = Atoms("H2", [[0, 0, 0], [0.74, 0, 0]])
_SMALL: Overrides = {"scf": {"cutoff": 200, "tolerance": 1e-5}, "sample": {"samples": 2000, "blocks": 16}}
_WALLTIME = 600


def trial_settings(overrides: Overrides | None, mpi: bool) -> Settings:
    """Return the settings of the trial jobs, which take only `options` and `cores` from the `overrides`.

    With `mpi`, a job has two ranks by default, which shows whether MPI works.
    """
    given = resolve("fast", overrides)
    options = {step: {"options": given.of_step(step).options} for step in _SMALL}
    return resolve("fast", _SMALL, options, {"cores": given.cores or (2 if mpi else 1)})


def _inputs(engine: Engine, settings: Settings) -> Inputs:
    basis, ecps = load_basis_and_ecp(["H"], settings)
    if engine.role == "scf":
        return system_inputs(_H2, basis, ecps, settings)
    from aiida_vmclagrange.engines.pyscf.scf.mean_field import run_scf  # PySCF is slow to import

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "orbitals.h5"
        energy = run_scf(checked_system(_H2, basis, ecps), ScfParameters.of(settings.scf), path)
        return {"orbitals": OrbitalsData.from_file(path, energy)}


def _prove(engine: Engine, code: orm.InstalledCode, settings: Settings) -> None:
    chain = steps.ScfWorkChain if engine.role == "scf" else steps.SampleWorkChain
    seed = {} if engine.role == "scf" else {"seed": 1}
    step = step_inputs(chain.step_name, settings, code, **seed)
    options = step["options"]
    options["max_wallclock_seconds"] = min(options.get("max_wallclock_seconds", _WALLTIME), _WALLTIME)
    inputs = _inputs(engine, settings) | step | {"code": code, "max_iterations": orm.Int(1)}
    # A cached job would prove nothing of what is installed now.
    with disable_caching():
        node = run_here(filled(chain, inputs))
    if node.exit_status in (
        SubmissionRefused.status,
        CalcJob.exit_codes.ERROR_SCHEDULER_INVALID_ACCOUNT.status,
    ):
        raise InputError(f"{node.exit_message} Give the queue and the account as `options` in --settings.")
    if not node.is_finished_ok:
        cause = node.exit_message or f"See `verdi process report {node.pk}`."
        raise InputError(f"{code.filepath_executable} does not work as {engine.name}. {cause}")


def _retire(code: orm.AbstractCode) -> None:
    """Rename and hide a code. It cannot be deleted, since runs refer to it."""
    code.label, code.is_hidden = f"{code.label}-{code.pk}", True


def prove_and_register(engine: Engine, code: orm.InstalledCode, settings: Settings) -> None:
    """Run a trial job with the code, which then replaces any code with its label on its computer.

    Raises:
        InputError: If the job fails. An older code with that label then stays in use.
    """
    if code.is_stored:
        _prove(engine, code, settings)
        return
    label, code.label = code.label, f"{code.label}-untried"
    code.store()
    try:
        _prove(engine, code, settings)
    except BaseException:
        _retire(code)
        raise
    filters = {"label": label, "dbcomputer_id": code.computer.pk}
    for namesake in orm.QueryBuilder().append(orm.AbstractCode, filters=filters).all(flat=True):
        _retire(namesake)
    code.label = label
