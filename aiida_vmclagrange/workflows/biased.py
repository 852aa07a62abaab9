"""This module has the WorkChain that samples a determinant from another program."""

from functools import cached_property
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_

from aiida_vmclagrange.calcjobs.engines import engine_of
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.throttle import ThrottledWorkChain
from aiida_vmclagrange.workflows.estimate import EstimateWorkChain
from aiida_vmclagrange.workflows.foreign import import_orbitals
from aiida_vmclagrange.workflows.inputs import builders, children, controls, ports
from aiida_vmclagrange.workflows.inputs.checks import check_sampling
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.request import Request
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.readout.failures import failure_of
from aiida_vmclagrange.workflows.readout.provenance import outputs_of
from aiida_vmclagrange.workflows.steps import OptimizeWorkChain, SampleWorkChain


class BiasedForcesWorkChain(ThrottledWorkChain):
    """Optimise a Jastrow factor for the determinant in a TREXIO file, and estimate its energy and forces.

    The SCF that gave the determinant is not at hand, so there is no response, and the forces stay biased.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        own: Any = cls
        spec.outline(
            own.read_orbitals,
            if_(own.should_run_optimization)(own.run_optimization, own.inspect_optimization),
            own.run_vmc,
            own.results,
        )
        spec.input(
            "trexio",
            valid_type=(orm.SinglefileData, orm.FolderData),
            help="The TREXIO file with the determinant: an HDF5 file, or a folder of text files.",
        )
        ports.define_sampling_run(spec)
        controls.define_cleaning(spec)
        for chain in (OptimizeWorkChain, SampleWorkChain):
            controls.expose_step(spec, chain)
        spec.inputs.validator = ports.validator(builders.check_biased_inputs)
        spec.output("orbitals", valid_type=OrbitalsData, help="The orbitals, in this package's conventions.")
        for name in ("biased", "blocks"):
            port = EstimateWorkChain.spec().outputs[name]
            spec.output(name, valid_type=port.valid_type, help=port.help)
        spec.exit_code(301, "ERROR_FILE_REFUSED", message="{reason}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        trexio: Path,
        protocol: str = "fast",
        *,
        seed: int | None = None,
        overrides: Overrides | None = None,
    ) -> ProcessBuilder:
        """Return a builder for a TREXIO file. The other arguments are those of `ForcesWorkChain`."""
        return filled(cls, builders.biased_inputs(Request.parse(protocol, seed, overrides), trexio))

    @cached_property
    def settings(self) -> Settings:
        """The settings that the inputs stand for."""
        return ports.settings_of(self.inputs)

    def demand(self) -> tuple[orm.Computer, int]:
        return children.sampling_demand(self.inputs)

    def read_orbitals(self) -> ExitCode | None:
        """Read the determinant into `ctx.wavefunction`, and check that the sampler can take it."""
        try:
            self.out("orbitals", orbitals := import_orbitals(self.inputs.trexio))
            sampler = engine_of(self.inputs.vmc_code, "vmc")
            check_sampling(orbitals.get_model(), self.settings, sampler)
        except InputError as error:
            return self.conclude(self.exit_codes.ERROR_FILE_REFUSED.format(reason=str(error)))
        self.ctx.wavefunction = {"orbitals": orbitals}
        return None

    def should_run_optimization(self) -> bool:
        """Return whether the wavefunction has a Jastrow factor."""
        return self.settings.optimize.has_jastrow

    def run_optimization(self) -> None:
        """Optimise the Jastrow factor."""
        inputs = children.optimization_inputs(self, self.settings.optimization_target, [0])
        self.to_context(optimization=self.submit(OptimizeWorkChain, **inputs, **self.ctx.wavefunction))

    def inspect_optimization(self) -> ExitCode | None:
        """Keep the optimised Jastrow factor."""
        if exit_code := failure_of(self, self.ctx.optimization, budget="ERROR_OPTIMIZE_FAILED"):
            return self.conclude(exit_code)
        self.ctx.wavefunction["jastrow"] = jastrow = self.ctx.optimization.outputs.jastrow
        self.out("jastrow", jastrow)
        self.report(reports.optimization(jastrow.get_model()))
        return None

    def run_vmc(self) -> None:
        """Estimate the energy and the biased forces by variational Monte Carlo."""
        wavefunction = self.ctx.wavefunction
        inputs = children.estimate_inputs(self, "vmc", wavefunction, optimized="jastrow" in wavefunction)
        self.to_context(estimate=self.submit(EstimateWorkChain, **inputs))

    def results(self) -> ExitCode | None:
        """Return the estimate, even if it has missed its target."""
        self.out_many(outputs_of(self.ctx.estimate))
        return self.conclude(failure_of(self, self.ctx.estimate, budget="ERROR_TARGET_MISSED"))

    def conclude(self, exit_code: ExitCode | None) -> ExitCode | None:
        """Report how the run ends, and return its exit code."""
        self.report(reports.ending(self.node, exit_code))
        return exit_code
