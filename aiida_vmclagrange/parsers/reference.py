"""This module has the parser of the jobs that compute reference forces."""

from pathlib import Path

from aiida_vmclagrange.data.records import ReferenceData
from aiida_vmclagrange.jobs.job_files import read_status, reference_file
from aiida_vmclagrange.jobs.records import read_record
from aiida_vmclagrange.model.reference import Reference
from aiida_vmclagrange.parsers.base import StepParser


class ReferenceParser(StepParser):
    """This parser attaches the result of each method that finished, even if a later one failed."""

    def attach(self, folder: Path) -> None:
        for method in self.node.inputs.parameters["methods"]:
            path = folder / reference_file(method)
            if not path.exists():
                read_status(folder)
            self.out(f"references.{method}", ReferenceData.holding(Reference.from_record(read_record(path))))
