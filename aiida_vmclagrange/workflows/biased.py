"""The WorkChain that samples another program's determinant."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, WorkChain, if_, while_

from aiida_vmclagrange.calcjobs.engines import STEPS, engine_of
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData, JastrowData
from aiida_vmclagrange.data.resources import core_seconds, cores_of
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows import account, builder, foreign, steps
from aiida_vmclagrange.workflows.assembly import merge_runs
from aiida_vmclagrange.workflows.codes import find_code
from aiida_vmclagrange.workflows.forces import SCALAR_PORTS, seed_of
from aiida_vmclagrange.workflows.plan import Limits, Round, excess_over, plan_round
from aiida_vmclagrange.workflows.seeds import derive_seed
from aiida_vmclagrange.workflows.settings import Settings, resolve

_LIMITS = ("force_error", "energy_error", "max_core_hours", "max_rounds")
_MOST_BLOCKS = 1024


def _settings_of(inputs: Mapping[str, Any]) -> Settings:
    given: Settings = {"force_error": None} | {name: inputs[name].value for name in _LIMITS if name in inputs}
    return resolve("fast", given | {step: inputs[step]["parameters"].get_dict() for step in STEPS["vmc"]})


class BiasedForcesWorkChain(WorkChain):
    """Jastrow optimisation and sampling. With no SCF there is no response, so the forces stay biased."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("trexio", valid_type=(orm.SinglefileData, orm.FolderData), help="HDF5, or a text folder.")
        spec.input("vmc_code", valid_type=orm.AbstractCode, help="Runs the optimisation and the sampling.")
        for step in STEPS["vmc"]:
            spec.input(f"{step}.parameters", valid_type=orm.Dict, help="This step's section of the protocol.")
            spec.input(f"{step}.options", valid_type=orm.Dict, help="The `metadata.options` of its jobs.")
        for name in ("seed", *_LIMITS):
            kind, text = SCALAR_PORTS[name]
            spec.input(name, valid_type=kind, help=text, required=False, serializer=orm.to_aiida_type)
        spec.output("biased", valid_type=orm.Dict, help="The energy and the biased forces, with errors.")
        spec.output(
            "orbitals", valid_type=OrbitalsData, help="The determinant, in this package's conventions."
        )
        spec.output("jastrow", valid_type=JastrowData, required=False, help="The optimised Jastrow factor.")
        spec.output("blocks", valid_type=BlocksData, help="The merged blocks behind `biased`.")
        spec.exit_code(301, "ERROR_FILE_REFUSED", message="{reason}")
        spec.exit_code(402, "ERROR_OPTIMIZE_FAILED", message="{reason}")
        spec.exit_code(403, "ERROR_SAMPLE_FAILED", message="{reason}")
        spec.exit_code(
            501, "ERROR_TARGET_MISSED", message="The error bars are {excess:.2f} times their target."
        )
        own: Any = cls
        spec.outline(
            own.setup,
            if_(own.needs_jastrow)(own.run_optimize, own.inspect_step, own.keep_jastrow),
            while_(own.needs_samples)(own.run_sample, own.inspect_step, own.estimate),
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        trexio: Path,
        protocol: str = "fast",
        *,
        seed: int | None = None,
        overrides: Settings | None = None,
    ) -> ProcessBuilder:
        """`overrides` is the `--settings` of `aiida-vmclagrange sample`."""
        settings = resolve(protocol, overrides)
        code = find_code(settings["vmc_code"], "vmc")
        inputs: dict[str, Any] = {name: settings[name] for name in _LIMITS} | {"seed": seed, "vmc_code": code}
        for step in STEPS["vmc"]:
            inputs[step] = builder.step_inputs(step, settings, code)
            builder.check_options(step, code, inputs[step]["options"].get_dict())
        filled = cls.get_builder()
        filled._update({k: v for k, v in inputs.items() if v is not None}, trexio=foreign.to_node(trexio))
        return filled

    def _launch(self, chain: Any, changes: Settings, **inputs: Any) -> None:
        step = chain.step_name
        parameters = _settings_of(self.inputs)[step] | changes
        parameters["seed"] = derive_seed(seed_of(self.node), step, len(self.ctx.runs))
        del parameters["options"]
        inputs |= {"parameters": orm.Dict(parameters), "options": self.inputs[step].options}
        inputs |= {"code": self.inputs.vmc_code, "metadata": {"call_link_label": step}}
        self.to_context(last=self.submit(chain, **inputs, **self.ctx.wavefunction))

    def _core_seconds_left(self) -> float:
        return 3600 * (_settings_of(self.inputs)["max_core_hours"] or math.inf) - core_seconds(self.node)

    def _end(self, exit_code: ExitCode | None) -> ExitCode | None:
        self.out_many(self.ctx.wavefunction | self.ctx.estimates)
        self.report(account.ending(exit_code, core_seconds(self.node)))
        return exit_code

    def setup(self) -> ExitCode | None:
        self.ctx.wavefunction, self.ctx.estimates, self.ctx.runs = {}, {}, []
        try:
            self.ctx.wavefunction["orbitals"] = orbitals = foreign.import_orbitals(self.inputs.trexio)
            engine = engine_of(self.inputs.vmc_code, "vmc")
            foreign.check_sampling(orbitals.get_model(), _settings_of(self.inputs), engine)
        except InputError as error:
            return self._end(self.exit_codes.ERROR_FILE_REFUSED.format(reason=str(error)))
        return None

    def inspect_step(self) -> ExitCode | None:
        if (chain := self.ctx.last).is_finished_ok:
            return None
        failure = self.exit_codes[f"ERROR_{chain.process_class.step_name.upper()}_FAILED"]
        return self._end(
            failure.format(reason=chain.exit_message or f"See `verdi process report {chain.pk}`.")
        )

    def needs_jastrow(self) -> bool:
        return _settings_of(self.inputs)["optimize"]["size"] != "none"

    def run_optimize(self) -> None:
        budget = {"max_core_hours": self.inputs.max_core_hours} if "max_core_hours" in self.inputs else {}
        self._launch(steps.OptimizeWorkChain, {}, **budget)

    def keep_jastrow(self) -> None:
        self.ctx.wavefunction["jastrow"] = jastrow = self.ctx.last.outputs.jastrow
        self.report(account.optimization(jastrow.get_model()))

    def _excess(self) -> float:
        biased = self.ctx.estimates["biased"]
        return excess_over(
            self.inputs, np.max(biased["forces"]["biased"]["error"]), biased["energy"]["error"]
        )

    def _next_round(self) -> Round | None:
        """One job at a time; one that meets its walltime goes on from its checkpoint."""
        settings = _settings_of(self.inputs)
        if not self.ctx.runs:
            return Round(1, settings["sample"]["samples"], None)
        if self._excess() <= 1 or len(self.ctx.runs) >= settings["max_rounds"]:
            return None
        cores = cores_of(self.inputs.vmc_code.computer, self.inputs.sample.options["resources"])
        sampled = self.ctx.estimates["biased"]["sampling"]
        limits = Limits(cores, 1, 3600 * settings["job_hours"], None, self._core_seconds_left())
        return plan_round(sampled["samples"], sampled["core_seconds"], self._excess(), limits)

    def needs_samples(self) -> bool:
        return self._next_round() is not None

    def run_sample(self) -> None:
        plan = self._next_round()
        assert plan is not None
        self.report(account.sampling(plan, pilot=not self.ctx.runs))
        self._launch(steps.SampleWorkChain, {"samples": plan.samples})

    def estimate(self) -> None:
        self.ctx.runs.append(self.ctx.last.outputs.blocks)
        blocks = merge_runs(self.ctx.runs, _MOST_BLOCKS)
        biased = foreign.estimate_biased(self.ctx.wavefunction["orbitals"], blocks)
        self.ctx.estimates = {"blocks": blocks, "biased": biased}

    def results(self) -> ExitCode | None:
        excess = self._excess()
        return self._end(self.exit_codes.ERROR_TARGET_MISSED.format(excess=excess) if excess > 1 else None)
