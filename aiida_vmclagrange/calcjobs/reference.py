"""Reference forces with PySCF."""

from typing import Any

from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.embedded import EmbeddedCalculation
from aiida_vmclagrange.calcjobs.pyscf import system_request
from aiida_vmclagrange.data.basis import build_system
from aiida_vmclagrange.data.records import ReferenceData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.model.record import Json


class PyscfReferenceCalculation(EmbeddedCalculation):
    """Energies and forces of several methods in one basis.

    `parameters` holds `methods`, `charge`, `spin`, `frozen_core` and `grid_level`.
    """

    engine, step_name, title = "pyscf", "reference", "the PySCF engine"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_common(spec)
        ports.define_system(spec)
        spec.output_namespace(
            "references", valid_type=ReferenceData, dynamic=True, help="Each method that finished."
        )

    def request(self) -> Json:
        system = build_system(self.inputs.structure, self.inputs.basis, self.inputs.ecp)
        if system.cell is not None:
            raise InputError("The structure is periodic, but the reference methods take only molecules.")
        return super().request() | system_request(system, self.inputs)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        job = super().prepare_for_submission(folder)
        results = map(job_files.reference_file, self.inputs.parameters["methods"])
        job.retrieve_temporary_list = [*(job.retrieve_temporary_list or ()), *results]
        return job
