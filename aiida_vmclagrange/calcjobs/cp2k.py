"""This module has the CalcJobs of CP2K: the SCF and the Z-vector response."""

from pathlib import Path
from typing import Any, ClassVar

from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.engines import NO_AIIDA_CP2K
from aiida_vmclagrange.calcjobs.script import with_bookkeeping
from aiida_vmclagrange.data.basis import build_system
from aiida_vmclagrange.formats.cp2k import data_files, deck, limits, names, potentials, sources
from aiida_vmclagrange.formats.cp2k.keywords import Section
from aiida_vmclagrange.jobs.ending import time_limit
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.submission import RefusableCalcJob

try:
    from aiida_cp2k.calculations import Cp2kCalculation
    from aiida_cp2k.utils import Cp2kInput
except ModuleNotFoundError as missing:
    if missing.name != "aiida_cp2k":
        raise
    raise ModuleNotFoundError(NO_AIIDA_CP2K, name=missing.name) from None

# These ports of aiida-cp2k would bypass the stored basis and ECP, or the checks on keywords.
_UNUSED_INPUTS = (
    "basissets",
    "file",
    "kpoints",
    "parent_calc_folder",
    "pseudos",
    "pseudos_upf",
    "settings",
    "trajectory",
)


class _Cp2kStep(RefusableCalcJob, Cp2kCalculation):
    """This base class runs CP2K on an input file that it builds from the ports that all engines share."""

    define_ports: ClassVar[Any]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        for name in _UNUSED_INPUTS:
            del spec.inputs[name]
        for name in ("output_parameters", "output_structure", "output_trajectory", "output_bands"):
            del spec.outputs[name]
        # Without a default here, the code's `with_mpi` decides.
        spec.input("metadata.options.withmpi", valid_type=bool, required=False, help="Whether MPI is used.")
        cls.define_ports(spec)

    def _system(self) -> System:
        return build_system(self.inputs.structure, self.inputs.basis, self.inputs.ecp)

    def _write_job(
        self, folder: Path, system: System, scf_parameters: ScfParameters, sections: Section
    ) -> CalcInfo:
        (folder / self._DEFAULT_INPUT_FILE).write_text(Cp2kInput(sections).render() + "\n")
        (folder / names.BASIS).write_text(data_files.basis_text(system))
        (folder / names.ECP).write_text(potentials.potentials_text(system, scf_parameters))
        run = CodeInfo()
        run.code_uuid = self.inputs.code.uuid
        run.cmdline_params = ["-i", self._DEFAULT_INPUT_FILE]
        run.stdout_name, run.join_files = names.LOG, True
        job = CalcInfo()
        job.codes_info = [run]
        job.retrieve_list = [names.LOG]
        job.retrieve_temporary_list = [names.TREXIO]
        return with_bookkeeping(job, self.node)


class Cp2kScfCalculation(_Cp2kStep):
    """This job converges the orbitals in CP2K and writes them to a TREXIO file."""

    _DEFAULT_PARSER, define_ports = "vmclagrange.cp2k.scf", staticmethod(ports.define_scf)

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        """Raise `InputError` if CP2K cannot run the SCF of this system with these settings."""
        limits.check_scf(system, settings.scf)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        system, parameters = self._system(), ScfParameters.from_parameters(self.inputs.parameters.get_dict())
        limits.check_scf(system, parameters)
        sections = deck.scf_deck(system, parameters, time_limit(self.options))
        return self._write_job(Path(folder.abspath), system, parameters, sections)


class Cp2kResponseCalculation(_Cp2kStep):
    """This job solves the Z-vector equations for all blocks of samples in one run of CP2K.

    Attributes:
        max_blocks: The most blocks that one job takes. Each costs a solve and an evaluation of the forces.
        coarse_from_atoms: The number of atoms from which coarse solves for the error bars save time.
    """

    _DEFAULT_PARSER, define_ports = "vmclagrange.cp2k.response", staticmethod(ports.define_response)

    max_blocks: ClassVar[int] = 32
    coarse_from_atoms: ClassVar[int] = 1

    @classmethod
    def check(cls, system: System, settings: Settings) -> None:
        """Raise `InputError` if CP2K cannot compute the response of this system with these settings."""
        limits.check_response(system, settings.scf, settings.response)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        system, path = self._system(), Path(folder.abspath)
        scf_parameters = ScfParameters.from_parameters(self.inputs.scf_parameters.get_dict())
        parameters = ResponseParameters.from_parameters(self.inputs.parameters.get_dict())
        orbitals = self.inputs.orbitals.get_model()
        gradients = self.inputs.blocks.get_model().gradients("orbitals")
        limits.check_response(system, scf_parameters, parameters)
        limits.check_sources(system, orbitals, gradients)
        scf_parameters = deck.scf_of_response(scf_parameters, parameters)
        (path / names.GUESS).write_bytes(data_files.wavefunction_bytes(system, orbitals))
        sources.write_sources(path, orbitals, gradients)
        sections = deck.response_deck(system, scf_parameters, parameters, time_limit(self.options))
        job = self._write_job(path, system, scf_parameters, sections)
        job.retrieve_list = [names.LOG, names.RESULT]
        # These files are large, and only repeat the stored inputs in another format.
        job.provenance_exclude_list = [names.GUESS, names.FIRST_MATRIX, names.OTHER_MATRICES]
        return job
