"""What `runtime` assumes of AiiDA and plumpy. A failure here after an upgrade names what has to follow."""

import ast
import asyncio
import gc
import importlib
import inspect
import logging
import tomllib
import weakref
from importlib import metadata
from pathlib import Path

import pytest
from aiida import orm
from aiida.common import AIIDA_LOGGER
from aiida.engine import DaemonClient, JobManager, JobsList, Process, Runner, WorkChain, calcfunction
from aiida.engine.daemon.execmanager import kill_calculation, retrieve_calculation, submit_calculation
from aiida.engine.processes.calcjobs.tasks import Waiting, task_submit_job
from aiida.manage import get_manager
from aiida.manage.configuration import create_profile
from packaging.requirements import Requirement
from sqlalchemy import text

import aiida_vmclagrange
from aiida_vmclagrange.api import ForcesWorkChain
from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.runtime import local_runner, throttle
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.database import database_failure, outlast_locks
from aiida_vmclagrange.runtime.logs import quiet_console, reports_of
from aiida_vmclagrange.workflows.inputs.codes import local_computer
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain
from tests.running import ROOT, run_forces

PACKAGE = Path(aiida_vmclagrange.__file__).parent
# AiiDA promises the names of its second-level packages. This one is in the signature that it documents.
ALSO_PUBLIC = {("aiida.common.folders", "Folder")}


def is_public(module, name):
    if module == "aiida":
        return name in ("orm", "load_profile")
    return module.count(".") == 1 and name in importlib.import_module(module).__all__


def test_only_runtime_imports_what_aiida_does_not_promise():
    private = {}
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "aiida":
                names = {(node.module, alias.name) for alias in node.names} - ALSO_PUBLIC
                if found := [name for module, name in names if not is_public(module, name)]:
                    private[path.relative_to(PACKAGE).parts] = found
    assert {parts[0] for parts in private} == {"runtime"}, private


@pytest.mark.parametrize("name", ["aiida-core", "plumpy"])
def test_no_untested_series_can_be_installed(name):
    declared = {found.name: found.specifier for found in map(Requirement, _dependencies())}
    major, minor, *_ = map(int, metadata.version(name).split(".")[:2])
    assert metadata.version(name) in declared[name]
    assert f"{major}.{minor + 1}" not in declared[name] and f"{major}.{minor - 1}.99" not in declared[name]


def _dependencies():
    return tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]


@pytest.mark.parametrize(
    ("function", "parameters"),
    [
        (JobsList.__init__, "self authinfo transport_queue last_updated"),
        (JobsList.request_job_info_update, "self authinfo job_id"),
        (JobsList.get_minimum_update_interval, "self"),
        (JobManager.__init__, "self transport_queue"),
        (JobManager.get_jobs_list, "self authinfo"),
        (Runner.instantiate_process, "self process inputs"),
        (Runner.submit, "self process inputs kwargs"),
        (Runner.call_on_process_finish, "self pk callback"),
        (Process.step_until_terminated, "self"),
        (Process.encode_input_args, "self inputs"),
        (Process.decode_input_args, "self encoded"),
        (Process.update_outputs, "self"),
        (Process.on_create, "self"),
        (Process._setup_inputs, "self"),
        (Waiting._launch_task, "self coro args kwargs"),
        (task_submit_job, "node transport_queue cancellable"),
        (submit_calculation, "calculation transport"),
        (kill_calculation, "calculation transport"),
        (retrieve_calculation, "calculation transport retrieved_temporary_folder"),
        (Process.kill, "self msg_text force_kill"),
        (WorkChain._do_step, "self"),
        (WorkChain.save_instance_state, "self out_state save_context"),
        (WorkChain.load_instance_state, "self saved_state load_context"),
        (DaemonClient.get_number_of_workers, "self timeout"),
        (DaemonClient.increase_workers, "self number timeout wait"),
    ],
    ids=lambda value: getattr(value, "__qualname__", ""),
)
def test_what_is_overridden_or_called_by_position_has_its_signature(function, parameters):
    assert list(inspect.signature(function).parameters) == parameters.split()


def test_a_profile_is_made_with_these_arguments():
    wanted = {"name", "email", "storage_backend", "storage_config", "broker_backend", "broker_config"}
    assert wanted <= set(inspect.signature(create_profile).parameters)


def test_aiida_calls_every_method_that_the_local_runner_overrides(aiida_profile, monkeypatch):
    """An override that AiiDA has stopped calling would fail in silence."""
    overrides = {
        local_runner._PatientJobsList: ("request_job_info_update", "get_minimum_update_interval"),
        local_runner._PatientJobManager: ("get_jobs_list",),
        local_runner.LocalRunner: ("instantiate_process", "submit", "call_on_process_finish"),
    }
    called = set()

    def spy(method):
        def spied(*arguments, **keywords):
            called.add(method.__name__)
            return method(*arguments, **keywords)

        return spied

    for owner, names in overrides.items():
        for name in names:
            monkeypatch.setattr(owner, name, spy(getattr(owner, name)))
    run_forces(overrides={"sample": {"samples": 1000}})
    assert called == {name for names in overrides.values() for name in names}


@calcfunction
def double(number):
    return 2 * number


class Doubling(throttle.ThrottledWorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.input("number", valid_type=orm.Int)
        spec.output("twice", valid_type=orm.Int)
        spec.outline(cls.work)

    def demand(self):
        return local_computer(), 1

    def work(self):
        self.out("twice", double(self.inputs.number))
        self.report("Done: [a|b]: c")


def test_a_run_over_the_cap_waits_without_its_nodes_and_then_gets_them_back(aiida_profile):
    runner, number = get_manager().get_runner(), orm.Int(21)
    process, held = runner.instantiate_process(Doubling, number=number), weakref.ref(number)
    del number

    async def wait_behind_a_full_gate():
        gate, places = throttle._gate(*process.demand()), 0
        while not gate.locked():
            places += await gate.acquire()
        stepping = asyncio.create_task(process.step_until_terminated())
        await asyncio.sleep(0)
        gc.collect()
        waiting = process.node.process_state.value, held()
        for _ in range(places):
            gate.release()
        await stepping
        return waiting

    assert runner.run_until_complete(wait_behind_a_full_gate()) == ("created", None)
    assert process.node.outputs.twice == 42


def test_reports_are_read_back_with_the_method_that_made_them(aiida_profile):
    assert reports_of(run_here(filled(Doubling, {"number": orm.Int(1)}))) == [("work", "Done: [a|b]: c")]


def test_the_console_is_quiet_only_meanwhile(aiida_profile):
    loggers = AIIDA_LOGGER, logging.getLogger("plumpy")

    def consoles():
        return [h.level for log in loggers for h in log.handlers if isinstance(h, logging.StreamHandler)]

    before = consoles()
    with quiet_console():
        assert min(consoles()) > logging.CRITICAL
    assert consoles() == before and min(before) <= logging.WARNING


@pytest.mark.parametrize("chain", [ForcesWorkChain, LabelWorkChain])
def test_a_filled_namespace_still_has_its_ports(aiida_profile, chain):
    parameters = orm.Dict()
    builder = filled(chain, {"sample": {"parameters": parameters}})
    assert builder.sample.parameters is parameters
    with pytest.raises(AttributeError, match="Unknown builder parameter"):
        builder.sample.no_such_port = parameters


def test_sqlite_waits_for_a_lock_and_its_failures_are_named(aiida_profile):
    outlast_locks()
    session = get_manager().get_profile_storage().get_session()
    assert session.execute(text("PRAGMA busy_timeout")).scalar() == 300_000
    with pytest.raises(Exception) as failure:
        session.execute(text("SELECT * FROM nothing_there"))
    session.rollback()
    assert database_failure(failure.value) == "no such table: nothing_there"
    assert database_failure(OSError()) is None
