"""This module has the CalcJob that computes reference energies and forces with PySCF."""

from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.pyscf import PyscfCalculation
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.model.orbitals import System


class PyscfReferenceCalculation(PyscfCalculation):
    """This job computes the energy and the forces of a molecule by several methods in one basis.

    Its `parameters` hold `methods`, `charge`, `spin`, `frozen_core` and `grid_level`.
    """

    step_name, define_ports = "reference", staticmethod(ports.define_reference)

    def check_system(self, system: System) -> None:
        if system.cell is not None:
            raise InputError("The structure is periodic, but the reference methods take only molecules.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        job = super().prepare_for_submission(folder)
        results = map(job_files.reference_file, self.inputs.parameters["methods"])
        job.retrieve_temporary_list = [*(job.retrieve_temporary_list or ()), *results]
        return job
