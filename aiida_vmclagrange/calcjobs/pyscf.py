"""SCF and response with PySCF."""

from typing import Any

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.embedded import EmbeddedCalculation
from aiida_vmclagrange.data.basis import build_system
from aiida_vmclagrange.formats import job_files
from aiida_vmclagrange.model.basis import basis_to_json, ecps_to_json
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Json


def molecule_request(system: System, inputs: Any) -> Json:
    return {
        "symbols": system.symbols,
        "positions": system.positions.tolist(),
        "basis": basis_to_json(inputs.basis.get_model()),
        "ecp": ecps_to_json(inputs.ecp.get_model()),
    }


class PyscfScfCalculation(EmbeddedCalculation):
    """Converge the orbitals and write them as a TREXIO file."""

    engine, step_name, title = "pyscf", "scf", "the PySCF engine"
    result_file = job_files.ORBITALS

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_scf(spec)

    def request(self) -> Json:
        system = build_system(self.inputs.structure, self.inputs.basis, self.inputs.ecp)
        self.check_job(system, self.inputs.parameters.get("keywords"))
        return super().request() | molecule_request(system, self.inputs)


class PyscfResponseCalculation(EmbeddedCalculation):
    """Solve the Z-vector equations for all blocks together."""

    engine, step_name, title = "pyscf", "response", "the PySCF engine"
    max_blocks = 256
    # Below that, tight solves for every block cost less than a second job.
    coarse_from_atoms = 6

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_response(spec)

    def request(self) -> Json:
        return super().request() | {"scf_parameters": self.inputs.scf_parameters.get_dict()}
