"""This module has the base of the jobs that run this package's own engines."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder

from aiida_vmclagrange import __version__
from aiida_vmclagrange.calcjobs.script import with_bookkeeping
from aiida_vmclagrange.data.resources import size_of
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.jobs.ending import time_limit
from aiida_vmclagrange.jobs.records import write_record
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.submission import RefusableCalcJob


class EmbeddedCalculation(RefusableCalcJob):
    """This job runs `python -m aiida_vmclagrange.engines` on a request that it writes as JSON.

    Its code is a Python interpreter that has the same release of this package installed.

    Attributes:
        engine: The engine's name in the entry points, `pyscf` or `builtin`.
        step_name: The step that the engine runs, such as `scf` or `sample`.
        title: What messages call the engine.
        define_ports: The function of `calcjobs.ports` that declares the step's ports.
        result_file: The file in which the engine leaves its result.
    """

    engine: ClassVar[str]
    step_name: ClassVar[str]
    title: ClassVar[str]
    define_ports: ClassVar[Any]
    result_file: ClassVar[str] = job_files.RESULT

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        cls.define_ports(spec)
        options = spec.inputs["metadata"]["options"]
        options["parser_name"].default = f"vmclagrange.{cls.engine}.{cls.step_name}"
        options["input_filename"].default = job_files.REQUEST
        options["output_filename"].default = job_files.LOG
        options["resources"].default = lambda: {"num_machines": 1, "num_mpiprocs_per_machine": 1}

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        """Raise `InputError` if the engine cannot run this step for this system with these settings."""
        cls.check_job(system, getattr(settings.of_step(cls.step_name), "keywords", None))

    @classmethod
    def check_job(cls, system: System, keywords: Mapping[str, Any] | None) -> None:
        """Raise `InputError` for a system, or for expert keywords, that the engine does not take.

        Unlike `check`, this needs only the job's own inputs, so it is repeated when the job is written.
        """
        if keywords:
            raise InputError(f"'{cls.step_name}.keywords' is set, but {cls.title} takes no keywords.")

    def request(self) -> Json:
        """Return the content of the job's `request.json`, to which a subclass adds what its step needs."""
        return {
            "version": __version__,
            "step": self.step_name,
            "cores": size_of(self.node).threads,
            "seconds": time_limit(self.options),
            "parameters": self.inputs.parameters.get_dict(),
        }

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        path = Path(folder.abspath)
        (path / job_files.REQUEST).write_text(json.dumps(self.request(), indent=1))
        records = {"jastrow": job_files.JASTROW, "blocks": job_files.BLOCKS}
        written = [name for port, name in records.items() if port in self.inputs]
        for port in records.keys() & self.inputs.keys():
            write_record(path / records[port], self.inputs[port].get_model().to_record())

        run = CodeInfo()
        run.code_uuid, run.withmpi = self.inputs.code.uuid, False
        run.cmdline_params = ["-m", "aiida_vmclagrange.engines"]
        run.stdout_name, run.join_files = job_files.LOG, True
        job = CalcInfo()
        job.codes_info = [run]
        if "orbitals" in self.inputs:
            job.local_copy_list = [
                (self.inputs.orbitals.uuid, self.inputs.orbitals.filename, job_files.ORBITALS)
            ]
        # What a node already holds, or will hold, is not stored a second time.
        job.provenance_exclude_list = written
        job.retrieve_temporary_list = [self.result_file, job_files.CHECKPOINT]
        job.retrieve_list = [job_files.LOG, job_files.STATUS]
        return with_bookkeeping(job, self.node)
