"""This module has the main WorkChain, which goes from a structure to unbiased forces."""

from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_, while_
from ase import Atoms

from aiida_vmclagrange.calcjobs.ports import define_neighbours, define_system
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.model.parameters import DmcParameters
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.throttle import ThrottledWorkChain
from aiida_vmclagrange.workflows import steps
from aiida_vmclagrange.workflows.estimate import EstimateWorkChain
from aiida_vmclagrange.workflows.full_optimization import FullOptimizationWorkChain
from aiida_vmclagrange.workflows.inputs import builders, children, controls, ports, previous
from aiida_vmclagrange.workflows.inputs.forms import SettlesForm
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.request import requested_run
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.readout.failures import failure_of
from aiida_vmclagrange.workflows.readout.provenance import outputs_of, scf_orbitals

_STEPS = steps.ScfWorkChain, steps.OptimizeWorkChain, steps.SampleWorkChain, steps.ResponseWorkChain
_RESULTS = ("forces", "blocks", "corrections")
# DMC needs several times the cost of VMC for the same error bars.
_DMC_SHARE_OF_BUDGET = 0.8


class ForcesWorkChain(SettlesForm, ThrottledWorkChain):
    """Compute unbiased forces: run the SCF, optimise the Jastrow factor, and estimate the forces by VMC.

    If the inputs `dmc` are given, diffusion Monte Carlo then estimates them again. Its result goes to
    `forces`, and that of VMC to `vmc.forces`.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        own: Any = cls
        spec.outline(
            own.setup,
            if_(own.should_run_scf)(own.run_scf, own.inspect_scf),
            if_(own.should_run_optimization)(own.run_optimization, own.inspect_optimization),
            own.run_vmc,
            own.inspect_vmc,
            # This repeats only if populations are lost, and then with half the time step.
            while_(own.should_run_dmc)(own.run_dmc, own.inspect_dmc),
            own.results,
        )

        define_system(spec)
        ports.define_sampling_run(spec)
        controls.define_cleaning(spec)
        ports.define_code(spec, "scf", "the SCF and the response")
        for chain in _STEPS:
            controls.expose_step(spec, chain)
        controls.expose_step(spec, steps.DmcWorkChain, required=False)
        ports.define_scalar(spec, "protocol", orm.Str, "The protocol that filled the inputs, for queries.")
        previous.define_ports(spec)
        define_neighbours(spec)
        spec.expose_inputs(EstimateWorkChain, include=("similar_forces",))
        spec.inputs.validator = ports.validator(builders.check_forces_inputs)

        spec.output("orbitals", valid_type=OrbitalsData, help="The orbitals of the determinant.")
        spec.output_namespace("vmc", required=False, help="The result of the VMC that precedes a DMC.")
        for name in _RESULTS:
            port = EstimateWorkChain.spec().outputs[name]
            spec.output(name, valid_type=port.valid_type, help=port.help)
            text = f"The `{name}` of the VMC that precedes a DMC."
            spec.output(f"vmc.{name}", valid_type=port.valid_type, required=False, help=text)
        spec.exit_code(401, "ERROR_SCF_FAILED", message="{reason}")
        spec.exit_code(404, "ERROR_RESPONSE_FAILED", message="{reason}")
        spec.exit_code(405, "ERROR_DMC_FAILED", message="{reason}")
        spec.exit_code(502, "ERROR_BUDGET_SPENT", message="{reason}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | Atoms,
        protocol: str = "fast",
        *,
        seed: int | None = None,
        initial_jastrow: JastrowData | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """Return a builder that is ready to run.

        Args:
            structure: The molecule or crystal. Its own charge and spin hold unless others are given here.
            protocol: The name of the protocol that the settings start from.
            seed: The seed of the run. By default it follows from the run's UUID.
            initial_jastrow: A Jastrow factor from which the optimisation starts.
            overrides: Changes to the protocol, nested as in a `--settings` file.
            **options: The options of `aiida-vmclagrange run`: `method`, `xc`, `basis`, `ecp`, `charge`,
                `spin`, `jastrow`, `optimize_orbitals`, `force_error`, `max_core_hours`, `cores`, `scf_code`
                and `vmc_code`. They win over `overrides`.

        Raises:
            InputError: The run could not succeed with these inputs.
        """
        run = requested_run(structure, protocol, seed, initial_jastrow, overrides, **options)
        return filled(cls, builders.forces_inputs(run, initial_jastrow))

    @classmethod
    def get_builder_from_run(
        cls,
        run: orm.WorkChainNode,
        *,
        seed: int | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """Return a builder that goes on from a run that has ended, and repeats nothing that it had finished.

        Args:
            run: The earlier run, whether it succeeded, failed or was interrupted.
            seed: The seed of the new run. By default it follows from the new run's UUID.
            overrides: Changes to the earlier run's settings, nested as in a `--settings` file.
            **options: Any of `method`, `force_error`, `max_core_hours`, `cores`, `scf_code` and `vmc_code`.
        """
        return filled(cls, builders.continued_inputs(run, seed, overrides, **options))

    @cached_property
    def settings(self) -> Settings:
        """The settings that the inputs stand for."""
        return ports.settings_of(self.inputs)

    def demand(self) -> tuple[orm.Computer, int]:
        return children.sampling_demand(self.inputs)

    def setup(self) -> None:
        """Take over the work of an earlier run.

        `ctx.earlier` holds what is still of use of that work, `ctx.wavefunction` the orbitals and the Jastrow
        factor as far as they are known, and `ctx.scf_parameters` the parameters with which the SCF converged.
        """
        earlier = dict(self.inputs.get("previous", {}))
        self.ctx.scf_parameters = earlier.get("scf_parameters", self.inputs.scf.parameters)
        self.ctx.initial_jastrow = self.inputs.get("initial_jastrow")
        self.ctx.optimization_target = self.settings.optimization_target
        if tighter := previous.tighter_optimization(earlier, self.settings):
            self.report("The earlier Jastrow factor is too noisy for this target. It is optimised further.")
            self.ctx.initial_jastrow, self.ctx.optimization_target = earlier["jastrow"], tighter
            earlier = {"orbitals": earlier["orbitals"]}
        self.ctx.earlier = {name: earlier[name] for name in ("forces",) if name in earlier}
        self.ctx.earlier["blocks"] = dict(earlier.get("blocks", {}))
        self.ctx.wavefunction = {name: earlier[name] for name in ("orbitals", "jastrow") if name in earlier}
        self.out_many(self.ctx.wavefunction)
        if "unsettled_orbitals" in earlier:
            self.ctx.wavefunction.setdefault("orbitals", earlier["unsettled_orbitals"])
        self.report(reports.opening(self.inputs, self.settings))
        if not self.should_run_scf():
            for text in reports.scf_warnings(scf_orbitals(self.ctx.wavefunction["orbitals"])):
                self.report(text)

    def should_run_scf(self) -> bool:
        """Return whether the orbitals have yet to be computed."""
        return "orbitals" not in self.ctx.wavefunction

    def run_scf(self) -> None:
        """Converge the orbitals of the determinant."""
        inputs = children.step_inputs(self, "scf") | ports.system_of(self.inputs)
        self.to_context(scf=self.submit(steps.ScfWorkChain, **inputs))

    def inspect_scf(self) -> ExitCode | None:
        """Keep the orbitals, and report what the checks of the SCF have found."""
        if not self.ctx.scf.is_finished_ok:
            return self.conclude(self.ctx.scf)
        self.ctx.wavefunction["orbitals"] = orbitals = self.ctx.scf.outputs.orbitals
        self.ctx.scf_parameters = self.ctx.scf.outputs.parameters
        if not self.settings.optimize.orbitals:
            self.out("orbitals", orbitals)
        for text in (reports.scf(orbitals), *reports.scf_warnings(orbitals)):
            self.report(text)
        return None

    def should_run_optimization(self) -> bool:
        """Return whether the Jastrow factor or the orbitals have yet to be optimised."""
        if self.settings.optimize.orbitals:
            return "orbitals" not in self.inputs.get("previous", {})
        return self.settings.optimize.has_jastrow and "jastrow" not in self.ctx.wavefunction

    def run_optimization(self) -> None:
        """Optimise the Jastrow factor, and the orbitals too if that is asked for."""
        earlier = self.inputs.get("previous", {})
        # A continued optimisation may have the seed of the first, and must not repeat its samples.
        stops = [earlier[name].uuid for name in ("checkpoint", "unsettled_orbitals") if name in earlier]
        inputs = self.ctx.wavefunction | children.optimization_inputs(
            self, self.ctx.optimization_target, stops, resume="checkpoint" in earlier
        )
        if (start := earlier.get("checkpoint", self.ctx.initial_jastrow)) is not None:
            inputs["jastrow"] = start
        if self.settings.optimize.orbitals:
            sample = {name: node for name, node in self.inputs.sample.items() if name != "metadata"}
            self.to_context(optimization=self.submit(FullOptimizationWorkChain, **inputs, sample=sample))
        else:
            self.to_context(optimization=self.submit(steps.OptimizeWorkChain, **inputs))

    def inspect_optimization(self) -> ExitCode | None:
        """Keep the optimised wavefunction."""
        if not self.ctx.optimization.is_finished_ok:
            return self.conclude(self.ctx.optimization)
        optimized = outputs_of(self.ctx.optimization)
        self.ctx.wavefunction |= optimized
        self.out_many(optimized)
        if "jastrow" in optimized:
            self.report(reports.optimization(optimized["jastrow"].get_model()))
        return None

    def run_vmc(self) -> None:
        """Estimate the forces by variational Monte Carlo."""
        # Blocks that have no correction for the Jastrow factor's noise can only be joined by others without.
        # Neighbours keep the factor as it is, and so must the forces that are compared with their energies.
        corrects_noise = (
            "jastrow" in self.ctx.wavefunction
            and all(map(previous.has_jastrow_noise, self.ctx.earlier["blocks"].values()))
            and not self.inputs.get("neighbours")
        )
        reserve = _DMC_SHARE_OF_BUDGET if "dmc" in self.inputs else 0.0
        inputs = children.estimate_inputs(
            self, "vmc", self.ctx.wavefunction, reserve, optimized=corrects_noise
        )
        self._estimate(inputs, self.ctx.earlier)

    def inspect_vmc(self) -> ExitCode | None:
        """Decide whether DMC follows. It needs only the wavefunction, so VMC may have missed its target."""
        vmc = self.ctx.estimate
        self.ctx.halvings = None
        if "dmc" not in self.inputs:
            return None
        self.out_many({f"vmc.{name}": node for name, node in outputs_of(vmc).items()})
        if "forces" not in vmc.outputs or vmc.exit_status == self.exit_codes.ERROR_RESPONSE_FAILED.status:
            return self.conclude(vmc)
        self.ctx.halvings = max(self._earlier_dmc(), default=0)
        return None

    def should_run_dmc(self) -> bool:
        """Return whether a DMC is due. If so, `ctx.halvings` says how often its time step is halved."""
        return self.ctx.halvings is not None

    def run_dmc(self) -> None:
        """Estimate the forces by diffusion Monte Carlo."""
        halvings = self.ctx.halvings
        earlier = self._earlier_dmc().get(halvings, {"blocks": {}})
        offered = len(self.inputs.get("previous", {}).get("dmc", {}).get("blocks", {}))
        parameters = DmcParameters.of(self.settings.dmc, halvings=halvings)
        self.report(reports.dmc_opening(parameters, len(earlier["blocks"]), offered))
        inputs = children.estimate_inputs(self, "dmc", self.ctx.wavefunction, halvings=halvings)
        self._estimate(inputs, earlier)

    def inspect_dmc(self) -> None:
        """Halve the time step if the estimate asks for that, since even larger populations were lost."""
        dmc = self.ctx.estimate
        if dmc.exit_status == EstimateWorkChain.exit_codes.ERROR_POPULATIONS_LOST.status:
            self.ctx.halvings += 1
            self.report(f"{dmc.exit_message} DMC starts again, with half the time step.")
        else:
            self.ctx.halvings = None

    def results(self) -> ExitCode | None:
        """Return the last estimate, even if it has missed its target."""
        self.out_many(outputs_of(self.ctx.estimate))
        return self.conclude(self.ctx.estimate)

    def conclude(self, child: orm.WorkChainNode) -> ExitCode | None:
        """Report how the run ends, given the child that it ends with, and return its exit code."""
        exit_code = failure_of(self, child)
        self.report(reports.ending(self.node, exit_code))
        return exit_code

    def _earlier_dmc(self) -> dict[int, Inputs]:
        offered = self.inputs.get("previous", {}).get("dmc", {})
        return previous.usable_dmc(offered, self.ctx.wavefunction, self.settings.dmc)

    def _estimate(self, inputs: Inputs, earlier: Inputs) -> None:
        # The response is that of the SCF, even where the orbitals have been optimised since.
        orbitals = scf_orbitals(self.ctx.wavefunction["orbitals"])
        response = children.step_inputs(self, "response") | ports.system_of(self.inputs)
        response |= {"orbitals": orbitals, "scf_parameters": self.ctx.scf_parameters}
        estimate = self.submit(EstimateWorkChain, **inputs, response=response, previous=earlier)
        self.to_context(estimate=estimate)
