"""SCF, response and Hessian with PySCF."""

from typing import Any

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.embedded import EmbeddedCalculation
from aiida_vmclagrange.data.basis import build_system
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.model.basis import basis_to_json, ecps_to_json
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.settings import ScfSettings, Settings

CRYSTAL_FUNCTIONALS = "lda", "pbe"


def system_request(system: System, inputs: Any) -> Json:
    crystal = {} if system.cell is None else {"cell": system.cell.tolist()}
    return crystal | {
        "symbols": system.symbols,
        "positions": system.positions.tolist(),
        "basis": basis_to_json(inputs.basis.get_model()),
        "ecp": ecps_to_json(inputs.ecp.get_model()),
    }


def _check_crystal(system: System, parameters: ScfSettings) -> None:
    system.require_neutral_cell(parameters.charge)
    if system.cell is not None and parameters.xc not in CRYSTAL_FUNCTIONALS:
        raise InputError(
            f"The PySCF engine has no exact exchange in a crystal, which {parameters.xc} needs: "
            f"choose {' or '.join(CRYSTAL_FUNCTIONALS)}."
        )


class PyscfScfCalculation(EmbeddedCalculation):
    """Converge the orbitals and write them as a TREXIO file."""

    engine, step_name, title = "pyscf", "scf", "the PySCF engine"
    result_file = job_files.ORBITALS

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_scf(spec)

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        super().check(system, settings)
        _check_crystal(system, settings.scf)

    def request(self) -> Json:
        system = build_system(self.inputs.structure, self.inputs.basis, self.inputs.ecp)
        self.check_job(system, self.inputs.parameters.get("keywords"))
        _check_crystal(system, ScfParameters.from_parameters(self.inputs.parameters.get_dict()))
        return super().request() | system_request(system, self.inputs)


class PyscfHessianCalculation(EmbeddedCalculation):
    """The Hessian of the SCF energy, for a relaxation or for vibrations."""

    engine, step_name, title = "pyscf", "hessian", "the PySCF engine"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_hessian(spec)

    def request(self) -> Json:
        system = build_system(self.inputs.structure, self.inputs.basis, self.inputs.ecp)
        _check_crystal(system, ScfParameters.from_parameters(self.inputs.parameters.get_dict()))
        return super().request() | system_request(system, self.inputs)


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
