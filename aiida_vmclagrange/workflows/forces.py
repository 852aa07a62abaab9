"""The main WorkChain: from a structure to unbiased forces."""

import math
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_, while_
from ase import Atoms

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.engines import ROLES
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData, CorrectionsData, ForcesData, JastrowData
from aiida_vmclagrange.data.resources import core_seconds, cores_of
from aiida_vmclagrange.workflows import account, admission, builder, previous, steps
from aiida_vmclagrange.workflows.assembly import assemble_forces, merge_runs
from aiida_vmclagrange.workflows.codes import parallel_jobs
from aiida_vmclagrange.workflows.full_optimization import FullOptimizationWorkChain, scf_orbitals
from aiida_vmclagrange.workflows.plan import Limits, Round, excess_over, plan_round
from aiida_vmclagrange.workflows.seeds import derive_seed
from aiida_vmclagrange.workflows.settings import Settings

_FEWEST_BLOCKS_PER_JOB = 16

_STEP_CHAINS = {
    "scf": steps.ScfWorkChain,
    "optimize": steps.OptimizeWorkChain,
    "sample": steps.SampleWorkChain,
    "response": steps.ResponseWorkChain,
}
SCALAR_PORTS = {
    "protocol": (orm.Str, "The name of the protocol that filled the inputs, for queries."),
    "seed": (orm.Int, "By default it follows from the UUID."),
    "force_error": (orm.Float, "Target for the largest error bar of a force."),
    "energy_error": (orm.Float, "Target for the energy's error bar."),
    "max_core_hours": (orm.Float, "The budget for all jobs."),
    "max_rounds": (orm.Int, "Rounds of sampling to try, the pilot included."),
    "max_parallel_jobs": (orm.Int, "Sampling jobs in one round."),
    "job_hours": (orm.Float, "How long a sampling job should take."),
}


class ForcesWorkChain(admission.TakesTurns):
    """SCF, Jastrow optimisation, then sampling, response and assembly until the error bars are met."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_system(spec)
        spec.input("scf_code", valid_type=orm.AbstractCode, help="Runs the SCF and the response.")
        spec.input("vmc_code", valid_type=orm.AbstractCode, help="Runs the optimisation and the sampling.")
        for step in _STEP_CHAINS:
            spec.input(f"{step}.parameters", valid_type=orm.Dict, help="This step's section of the protocol.")
            spec.input(f"{step}.options", valid_type=orm.Dict, help="The `metadata.options` of its jobs.")
        for name, (kind, text) in SCALAR_PORTS.items():
            spec.input(name, valid_type=kind, help=text, required=False, serializer=orm.to_aiida_type)
        previous.define_ports(spec)
        spec.inputs.validator = builder.validator(builder.check_inputs)

        spec.output("forces", valid_type=ForcesData, help="Energy, forces and pressure, with errors.")
        spec.output("orbitals", valid_type=OrbitalsData, help="The determinant.")
        spec.output("jastrow", valid_type=JastrowData, required=False, help="The optimised Jastrow factor.")
        spec.output("blocks", valid_type=BlocksData, help="The merged blocks behind `forces`.")
        spec.output("corrections", valid_type=CorrectionsData, help="The response to each of those blocks.")
        for status, step in enumerate(_STEP_CHAINS, start=401):
            spec.exit_code(status, f"ERROR_{step.upper()}_FAILED", message="{reason}")
        missed = "The target was missed: {state} after {limit}."
        spec.exit_code(501, "ERROR_TARGET_MISSED", message=missed)
        spec.exit_code(502, "ERROR_BUDGET_SPENT", message=missed)

        own: Any = cls
        respond = own.run_response, own.inspect_step, own.assemble
        spec.outline(
            own.setup,
            if_(own.needs_orbitals)(own.run_scf, own.inspect_step, own.keep_orbitals),
            if_(own.needs_optimization)(own.run_optimize, own.inspect_step, own.keep_optimized),
            if_(own.has_unassembled_samples)(*respond),
            while_(own.needs_samples)(own.run_sample, own.keep_samples, *respond),
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | Atoms,
        protocol: str = "fast",
        *,
        seed: int | None = None,
        initial_jastrow: JastrowData | None = None,
        overrides: Settings | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """A builder that is ready to run; raises `InputError` for what could not.

        `options` are those of `aiida-vmclagrange run`: `xc`, `basis`, `ecp`, `charge`, `spin`, `jastrow`,
        `optimize_orbitals`, `force_error`, `max_core_hours`, `cores`, `scf_code` and `vmc_code`.
        `overrides` is its `--settings`.
        """
        inputs = builder.protocol_inputs(structure, protocol, overrides, options, initial_jastrow)
        return builder.filled(cls, inputs, seed)

    @classmethod
    def get_builder_from_run(
        cls,
        run: orm.WorkChainNode,
        *,
        seed: int | None = None,
        overrides: Settings | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """A builder that goes on from a run that has ended, and repeats nothing that it had finished.

        `options` may be `force_error`, `max_core_hours`, `cores`, `scf_code` and `vmc_code`.
        """
        return builder.filled(cls, builder.continued_inputs(run, overrides, options), seed)

    def demand(self) -> tuple[orm.Computer, int]:
        return self.inputs.vmc_code.computer, self._parallel_jobs()

    @property
    def _settings(self) -> Settings:
        return builder.settings_of(self.inputs)

    def _parallel_jobs(self) -> int:
        return parallel_jobs(self.inputs.vmc_code, self._settings["max_parallel_jobs"])

    def _parameters(self, step: str, changes: Settings) -> orm.Dict:
        given, complete = self.inputs[step].parameters, self._settings[step] | changes
        del complete["options"]
        return given if complete == given.get_dict() else orm.Dict(complete)

    def _launch(self, step: str, changes: Settings, key: str | None = None, **inputs: Any) -> None:
        defaults = {
            "parameters": self._parameters(step, changes),
            "options": self.inputs[step].options,
            "code": self.inputs[f"{ROLES[step]}_code"],
            "metadata": {"call_link_label": step},
        }
        self.ctx.step = step
        chain = FullOptimizationWorkChain if "sample" in inputs else _STEP_CHAINS[step]
        self.to_context(**{key or step: self.submit(chain, **defaults | inputs)})

    def _system(self) -> dict[str, Any]:
        return {name: self.inputs[name] for name in ("structure", "basis", "ecp")}

    def _seed(self, *purpose: int | str) -> int:
        return derive_seed(seed_of(self.node), *purpose)

    def _core_seconds_left(self) -> float:
        budget = self._settings["max_core_hours"]
        return math.inf if budget is None else 3600 * budget - core_seconds(self.node)

    def _end(self, exit_code: ExitCode | None) -> ExitCode | None:
        """However the run ends, it gives the last forces that it has."""
        if self.ctx.forces is not None:
            sources = self.ctx.forces.creator.inputs
            self.out_many({"forces": self.ctx.forces, "blocks": sources.blocks})
            self.out("corrections", sources.corrections)
        self.report(account.ending(exit_code, core_seconds(self.node)))
        return exit_code

    def _failure(self, chain: Any) -> ExitCode:
        if chain.exit_status == self.exit_codes.ERROR_BUDGET_SPENT.status:
            return self._budget_spent("the optimisation had not converged")
        state = f"The step was {chain.process_state.value} (see `verdi process report {chain.pk}`)."
        step = chain.process_class.step_name
        return self.exit_codes[f"ERROR_{step.upper()}_FAILED"].format(reason=chain.exit_message or state)

    def _budget_spent(self, state: str) -> ExitCode:
        limit = f"the budget of {self._settings['max_core_hours']:g} core-hours"
        return self.exit_codes.ERROR_BUDGET_SPENT.format(state=state, limit=limit)

    def inspect_step(self) -> ExitCode | None:
        chain = self.ctx[self.ctx.step]
        return None if chain.is_finished_ok else self._end(self._failure(chain))

    def setup(self) -> None:
        earlier = self.inputs.get("previous", {})
        self.ctx.wavefunction = {name: earlier[name] for name in ("orbitals", "jastrow") if name in earlier}
        self.ctx.runs = [blocks for _, blocks in sorted(earlier.get("blocks", {}).items())]
        self.ctx.forces, self.ctx.rounds, self.ctx.failed = earlier.get("forces"), 0, None
        self.out_many(self.ctx.wavefunction)
        self.report(account.opening(self.inputs, self._settings))

    def needs_orbitals(self) -> bool:
        return "orbitals" not in self.ctx.wavefunction

    def run_scf(self) -> None:
        self._launch("scf", {}, **self._system())

    def keep_orbitals(self) -> None:
        self.ctx.wavefunction["orbitals"] = orbitals = self.ctx.scf.outputs.orbitals
        if not self._settings["optimize"]["orbitals"]:
            self.out("orbitals", orbitals)
        self.report(account.scf(orbitals))

    def needs_optimization(self) -> bool:
        if self._settings["optimize"]["orbitals"]:
            return "orbitals" not in self.inputs.get("previous", {})
        return self._settings["optimize"]["size"] != "none" and "jastrow" not in self.ctx.wavefunction

    def run_optimize(self) -> None:
        inputs = dict(self.ctx.wavefunction)
        if "initial_jastrow" in self.inputs:
            inputs["jastrow"] = self.inputs.initial_jastrow
        if "max_core_hours" in self.inputs:
            inputs["max_core_hours"] = orm.Float(self._core_seconds_left() / 3600)
        if self._settings["optimize"]["orbitals"]:
            inputs["sample"] = {
                "parameters": self._parameters("sample", {}),
                "options": self.inputs.sample.options,
            }
        self._launch("optimize", {"seed": self._seed("optimize")}, **inputs)

    def keep_optimized(self) -> None:
        outputs = self.ctx.optimize.outputs
        optimized = {name: outputs[name] for name in ("orbitals", "jastrow") if name in outputs}
        self.ctx.wavefunction |= optimized
        self.out_many(optimized)
        if "jastrow" in optimized:
            self.report(account.optimization(optimized["jastrow"].get_model()))

    def has_unassembled_samples(self) -> bool:
        return bool(self.ctx.runs) and self.ctx.forces is None

    def _excess(self) -> float:
        forces = self.ctx.forces.get_model()
        return excess_over(self.inputs, forces.largest_error, forces.energy.error)

    def _next_round(self) -> Round | None:
        """The first round is the pilot, which measures the error bars and the cost of a sample."""
        settings, options = self._settings, self.inputs.sample.options.get_dict()
        walltime = options.get("max_wallclock_seconds")
        if self.ctx.forces is None:
            return Round(1, settings["sample"]["samples"], walltime)
        forces = self.ctx.forces.get_model()
        # The response to the new samples is paid from the budget too.
        reserve = core_seconds(self.ctx.response) if "response" in self.ctx else 0.0
        cores = cores_of(self.inputs.vmc_code.computer, options["resources"])
        left = self._core_seconds_left() - reserve
        limits = Limits(cores, self._parallel_jobs(), 3600 * settings["job_hours"], walltime, left)
        return plan_round(forces.samples, forces.core_seconds, self._excess(), limits)

    def needs_samples(self) -> bool:
        if self.ctx.forces is None:
            return True
        allowed = self.ctx.failed is None and self.ctx.rounds < self._settings["max_rounds"]
        return allowed and self._excess() > 1 and self._next_round() is not None

    def run_sample(self) -> None:
        plan = self._next_round()
        assert plan is not None
        self.ctx.rounds, self.ctx.jobs = self.ctx.rounds + 1, plan.jobs
        self.report(account.sampling(plan, pilot=self.ctx.forces is None))
        options = self.inputs.sample.options
        if plan.walltime != options.get("max_wallclock_seconds"):
            options = orm.Dict(options.get_dict() | {"max_wallclock_seconds": plan.walltime}).store()
        blocks = max(math.ceil(self._settings["sample"]["blocks"] / plan.jobs), _FEWEST_BLOCKS_PER_JOB)
        # Told apart by the seeds used so far, which holds also when a run is continued with its own seed.
        used = previous.seeds_of(self.ctx.runs)
        for job in range(plan.jobs):
            changes = {"seed": self._seed("sample", *used, job), "samples": plan.samples, "blocks": blocks}
            self._launch("sample", changes, f"sample_{job}", options=options, **self.ctx.wavefunction)

    def keep_samples(self) -> ExitCode | None:
        """Jobs that failed for good end the sampling only if they are most of their round."""
        chains = [self.ctx.pop(f"sample_{job}") for job in range(self.ctx.jobs)]
        sampled = [chain.outputs.blocks for chain in chains if "blocks" in chain.outputs]
        self.ctx.runs += sampled
        failed = [chain for chain in chains if not chain.is_finished_ok]
        if 2 * len(failed) > len(chains):
            self.ctx.failed = failed[-1]
        return None if sampled else self._end(self._failure(failed[-1]))

    def run_response(self) -> None:
        most = builder.engines_of(self.inputs)[0].calculation("response").max_blocks
        self.ctx.blocks, orbitals = (
            merge_runs(self.ctx.runs, most),
            scf_orbitals(self.ctx.wavefunction["orbitals"]),
        )
        inputs = {"orbitals": orbitals, "scf_parameters": orbitals.creator.inputs.parameters}
        self._launch("response", {}, blocks=self.ctx.blocks, **inputs, **self._system())

    def assemble(self) -> None:
        corrections = self.ctx.response.outputs.corrections
        self.ctx.forces = assemble_forces(self.inputs.structure, self.ctx.blocks, corrections)
        self.report(account.assembly(self.ctx.forces.get_model()))

    def results(self) -> ExitCode | None:
        if self._excess() <= 1:
            return self._end(None)
        state = f"the error bars are still {self._excess():.2f} times too large"
        if self.ctx.failed is not None:
            return self._end(self._failure(self.ctx.failed))
        if self._next_round() is None:
            return self._end(self._budget_spent(state))
        rounds = f"{self.ctx.rounds} round(s) of sampling"
        return self._end(self.exit_codes.ERROR_TARGET_MISSED.format(state=state, limit=rounds))


def seed_of(node: orm.ProcessNode) -> int:
    """The seed that repeats a run."""
    return node.inputs.seed.value if "seed" in node.inputs else derive_seed(node.uuid)
