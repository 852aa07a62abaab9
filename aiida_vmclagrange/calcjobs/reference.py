"""This module has the CalcJob that computes reference energies and forces with PySCF."""

from typing import Any

from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.pyscf import PyscfCalculation
from aiida_vmclagrange.data.records import ReferenceData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.model.orbitals import System


def _define_ports(spec: Any) -> None:
    ports.define_common(spec)
    ports.define_system(spec)
    spec.output_namespace("references", valid_type=ReferenceData, dynamic=True, help="Each method's result.")


class PyscfReferenceCalculation(PyscfCalculation):
    """This job computes the energy and the forces of a molecule by several methods in one basis.

    Its `parameters` hold `methods`, `charge`, `spin`, `frozen_core` and `grid_level`.
    """

    step_name, define_ports = "reference", staticmethod(_define_ports)

    def check_system(self, system: System) -> None:
        if system.cell is not None:
            raise InputError("The structure is periodic, but the reference methods take only molecules.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        job = super().prepare_for_submission(folder)
        results = map(job_files.reference_file, self.inputs.parameters["methods"])
        job.retrieve_temporary_list = [*(job.retrieve_temporary_list or ()), *results]
        return job
