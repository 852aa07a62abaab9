"""This module has the CalcJobs of the built-in sampler: the Jastrow optimisation, VMC and DMC."""

from collections.abc import Mapping
from typing import Any

from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_vmclagrange.analysis.round_plan import SmallestJob
from aiida_vmclagrange.calcjobs import jastrow_origin, ports
from aiida_vmclagrange.calcjobs.embedded import EmbeddedCalculation
from aiida_vmclagrange.data.resources import JobSize
from aiida_vmclagrange.engines.qmc.basis.harmonics import MAX_MOMENTUM
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.jobs import job_files
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import DmcParameters, SampleParameters, require_settled
from aiida_vmclagrange.model.record import Json


class _BuiltinCalculation(EmbeddedCalculation):
    engine, title = "builtin", "the built-in sampler"

    @classmethod
    def check_job(cls, system: System, keywords: Mapping[str, Any] | None) -> None:
        super().check_job(system, keywords)
        if max(shell.momentum for shell in system.shells) > MAX_MOMENTUM:
            raise InputError(f"The basis goes beyond l = {MAX_MOMENTUM}, the most that {cls.title} takes.")

    def check_jastrow(self, jastrow: Jastrow, system: System) -> None:
        """Raise `InputError` if the job cannot use the Jastrow factor that it was given."""
        jastrow_origin.require_same_atoms(jastrow, system.symbols, system.cell is not None)

    def request(self) -> Json:
        orbitals = self.inputs.orbitals.get_model()
        self.check_job(orbitals.system, self.inputs.parameters.get("keywords"))
        orbitals.system.require_neutral_cell(orbitals.charge)
        if "jastrow" in self.inputs:
            self.check_jastrow(self.inputs.jastrow.get_model(), orbitals.system)
            if orbitals.system.cell is not None:
                jastrow_origin.require_same_periodic_form(self.inputs.jastrow, self.engine)
        return super().request()


class BuiltinOptimizeCalculation(_BuiltinCalculation):
    """This job optimises the Jastrow factor by Newton's method."""

    step_name, define_ports = "optimize", staticmethod(ports.define_optimize)

    def check_jastrow(self, jastrow: Jastrow, system: System) -> None:
        if self.inputs.parameters.get("resume"):
            super().check_jastrow(jastrow, system)
        else:
            jastrow_origin.require_fitting_start(jastrow, system.symbols)

    def request(self) -> Json:
        require_settled(self.inputs.parameters.get_dict())
        return super().request()


class _MeasuringCalculation(_BuiltinCalculation):
    define_ports = staticmethod(ports.define_sample)

    @classmethod
    def smallest_job(cls, size: JobSize, settings: SampleParameters | DmcParameters) -> SmallestJob:
        """Return the fewest samples that a job can take. The built-in sampler has no such minimum."""
        return SmallestJob()


class BuiltinDmcCalculation(_MeasuringCalculation):
    """This job measures the energy, the forces and B by fixed-node diffusion Monte Carlo.

    B is the derivative of the energy with respect to the orbital coefficients.
    """

    step_name = "dmc"


class BuiltinSampleCalculation(_MeasuringCalculation):
    """This job measures the energy, the forces and B by variational Monte Carlo.

    B is the derivative of the energy with respect to the orbital coefficients.
    """

    step_name = "sample"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_neighbours(spec)

    def _neighbours(self) -> dict[str, Any]:
        """Return the neighbours' orbitals by the names of their files, in the order of their labels."""
        given = sorted(self.inputs.get("neighbours", {}).items())
        return {job_files.neighbour_file(index): node for index, (_, node) in enumerate(given)}

    def request(self) -> Json:
        return super().request() | {"neighbours": list(self._neighbours())}

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        job = super().prepare_for_submission(folder)
        copies = [(node.uuid, node.filename, name) for name, node in self._neighbours().items()]
        job.local_copy_list = [*(job.local_copy_list or ()), *copies]
        return job
