"""Optimisation and sampling with the built-in sampler."""

from collections.abc import Mapping
from typing import Any

from aiida_vmclagrange.analysis.round_plan import SmallestJob
from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.embedded import EmbeddedCalculation
from aiida_vmclagrange.data.resources import JobSize
from aiida_vmclagrange.engines.vmc.basis.harmonics import MAX_MOMENTUM
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.settings import SampleSettings


class _BuiltinCalculation(EmbeddedCalculation):
    engine, title = "builtin", "the built-in sampler"

    @classmethod
    def check_job(cls, system: System, keywords: Mapping[str, Any] | None) -> None:
        super().check_job(system, keywords)
        if max(shell.momentum for shell in system.shells) > MAX_MOMENTUM:
            raise InputError(f"The basis goes beyond l = {MAX_MOMENTUM}, the most that {cls.title} takes.")

    def request(self) -> Json:
        self.check_job(self.inputs.orbitals.get_model().system, self.inputs.parameters.get("keywords"))
        return super().request()


class BuiltinOptimizeCalculation(_BuiltinCalculation):
    """Optimise the Jastrow factor by Newton's method."""

    step_name = "optimize"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_optimize(spec)


class BuiltinSampleCalculation(_BuiltinCalculation):
    """Measure energy, forces and B."""

    step_name = "sample"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_sample(spec)

    @classmethod
    def smallest_job(cls, size: JobSize, settings: SampleSettings) -> SmallestJob:
        return SmallestJob()
