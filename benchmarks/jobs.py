"""This module runs one job of either VMC engine on one core, as a WorkChain would, and times it."""

import functools
import json
import shlex
import sys
from pathlib import Path
from typing import Any

from aiida import engine, load_profile, orm
from aiida.manage.configuration import get_config
from aiida.plugins import CalculationFactory
from aiida.storage.sqlite_temp import SqliteTempBackend

from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.jobs.records import read_record, write_record
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import StepParameters
from aiida_vmclagrange.model.record import Record

METERED = [sys.executable, str(Path(__file__).with_name("metered.py").absolute())]


@functools.cache
def _computer(work: Path) -> orm.Computer:
    """Return the local computer, in a profile that lives only in memory."""
    get_config(create=True)
    load_profile(SqliteTempBackend.create_profile(options={"warnings.development_version": False}))
    computer = orm.Computer(
        "here", "localhost", "", "core.local", "core.direct", str(work / "scratch")
    ).store()
    computer.set_minimum_job_poll_interval(2)
    computer.configure(safe_interval=0, use_login_shell=False)
    return computer


def run_job(
    stem: Path, plugin: str, program: str, orbitals: Path, parameters: StepParameters, jastrow: Jastrow | None
) -> tuple[Record, dict[str, Any]]:
    """Return the result of a job, and the cost that `metered.py` reports for its program.

    Args:
        stem: The path, without a suffix, at which both are kept. A job whose result is there is not rerun.
        plugin: The CalcJob's entry point without `vmclagrange.`, such as `builtin.sample`.
        program: The executable of the engine.
        orbitals: A TREXIO file.
        parameters: The parameters of the job.
        jastrow: The Jastrow factor to sample or to start from, if there is one.
    """
    result, report, script = (stem.absolute().with_suffix(suffix) for suffix in (".npz", ".json", ".sh"))
    if not result.exists():
        script.write_text(f'#!/bin/sh\nexec {shlex.join([*METERED, str(report), program])} "$@"\n')
        script.chmod(0o755)
        code = orm.InstalledCode(_computer(script.parent), str(script), with_mpi=False).store()
        outputs, node = engine.run_get_node(
            CalculationFactory(f"vmclagrange.{plugin}"),
            code=code,
            orbitals=OrbitalsData.from_file(orbitals.absolute(), 0.0),
            parameters=orm.Dict(parameters.to_parameters()),
            metadata={"options": {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 1}}},
            **({"jastrow": JastrowData.holding(jastrow)} if jastrow else {}),
        )
        found = [outputs[port] for port in ("blocks", "jastrow", "checkpoint") if port in outputs]
        if not found:
            raise SystemExit(f"{plugin} gave no result: {node.exit_message}")
        report.write_text(json.dumps(json.loads(report.read_text()) | {"finished": node.is_finished_ok}))
        write_record(result, found[0].get_model().to_record())
    return read_record(result), json.loads(report.read_text())
