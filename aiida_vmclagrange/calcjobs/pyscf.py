"""This module has the CalcJobs of PySCF: the SCF, the Z-vector response and the DFT Hessian."""

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.embedded import EmbeddedCalculation
from aiida_vmclagrange.data.basis import build_system
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.model.basis import basis_to_json, ecps_to_json
from aiida_vmclagrange.model.hessian import HessianParameters
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ScfParameters
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.settings import ScfSettings, Settings

CRYSTAL_FUNCTIONALS = "lda", "pbe"


def _check_crystal(system: System, parameters: ScfSettings) -> None:
    system.require_neutral_cell(parameters.charge)
    if system.cell is not None and parameters.xc not in CRYSTAL_FUNCTIONALS:
        raise InputError(
            f"The PySCF engine has no exact exchange in a crystal, which {parameters.xc} needs: "
            f"choose {' or '.join(CRYSTAL_FUNCTIONALS)}."
        )


class PyscfCalculation(EmbeddedCalculation):
    """This base class is for the PySCF jobs that start from a structure, a basis and core potentials."""

    engine, title = "pyscf", "the PySCF engine"
    _parameters_type = ScfParameters

    def check_system(self, system: System) -> None:
        """Raise `InputError` if the job cannot run this system with its `parameters`."""
        self.check_job(system, self.inputs.parameters.get("keywords"))
        _check_crystal(system, self._parameters_type.from_parameters(self.inputs.parameters.get_dict()))

    def request(self) -> Json:
        system = build_system(self.inputs.structure, self.inputs.basis, self.inputs.ecp)
        self.check_system(system)
        described = {
            "symbols": system.symbols,
            "positions": system.positions.tolist(),
            "basis": basis_to_json(self.inputs.basis.get_model()),
            "ecp": ecps_to_json(self.inputs.ecp.get_model()),
        }
        return super().request() | ({} if system.cell is None else {"cell": system.cell.tolist()}) | described


class PyscfScfCalculation(PyscfCalculation):
    """This job converges the orbitals in PySCF and writes them to a TREXIO file."""

    step_name, define_ports = "scf", staticmethod(ports.define_scf)
    result_file = job_files.ORBITALS

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        super().check(system, settings)
        _check_crystal(system, settings.scf)


class PyscfHessianCalculation(PyscfCalculation):
    """This job computes the Hessian of the SCF energy, for a relaxation or for vibrations."""

    step_name, define_ports = "hessian", staticmethod(ports.define_hessian)
    _parameters_type = HessianParameters


class PyscfResponseCalculation(EmbeddedCalculation):
    """This job solves the Z-vector equations for all blocks of samples together, in PySCF.

    Attributes:
        max_blocks: The most blocks that one job takes.
        coarse_from_atoms: The number of atoms from which coarse solves for the error bars save time. With
            fewer, tight solves for every block cost less than a second job.
    """

    engine, step_name, title = "pyscf", "response", "the PySCF engine"
    define_ports = staticmethod(ports.define_response)
    max_blocks, coarse_from_atoms = 256, 6

    def request(self) -> Json:
        return super().request() | {"scf_parameters": self.inputs.scf_parameters.get_dict()}
