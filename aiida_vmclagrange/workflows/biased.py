"""The WorkChain that samples another program's determinant."""

from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_

from aiida_vmclagrange.calcjobs.engines import engine_of
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.assembly import merge_runs
from aiida_vmclagrange.workflows.foreign import estimate_biased, import_orbitals
from aiida_vmclagrange.workflows.inputs import builders, ports
from aiida_vmclagrange.workflows.inputs.checks import check_sampling
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.request import Request
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.rounds import Precision, SamplingWorkChain
from aiida_vmclagrange.workflows.steps import OptimizeWorkChain

_MOST_BLOCKS = 1024
# In a checkpoint of release 0.1 every child has this key, and `estimate` has yet to keep its blocks.
_RELEASED_KEY = "last"


class BiasedForcesWorkChain(SamplingWorkChain):
    """Jastrow optimisation and sampling. With no SCF there is no response, so the forces stay biased."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("trexio", valid_type=(orm.SinglefileData, orm.FolderData), help="HDF5, or a text folder.")
        spec.inputs.validator = ports.validator(builders.check_biased_inputs)
        spec.output("biased", valid_type=orm.Dict, help="The energy and the biased forces, with errors.")
        spec.output(
            "orbitals", valid_type=OrbitalsData, help="The determinant, in this package's conventions."
        )
        spec.output("blocks", valid_type=BlocksData, help="The merged blocks behind `biased`.")
        spec.exit_code(301, "ERROR_FILE_REFUSED", message="{reason}")
        own: Any = cls
        spec.outline(
            own.setup,
            if_(own.needs_jastrow)(own.run_optimize, own.inspect_step, own.keep_jastrow),
            own.rounds(own.estimate),
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        trexio: Path,
        protocol: str = "fast",
        *,
        seed: int | None = None,
        overrides: Overrides | None = None,
    ) -> ProcessBuilder:
        """`overrides` is the `--settings` of `aiida-vmclagrange sample`."""
        return filled(cls, builders.biased_inputs(Request.parse(protocol, seed, overrides), trexio))

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        super().load_instance_state(saved_state, load_context)
        if "runs" in self.ctx and "rounds" not in self.ctx:
            self.ctx.step, self.ctx.rounds, self.ctx.failed = _RELEASED_KEY, len(self.ctx.runs), None

    def precision(self) -> Precision | None:
        if (biased := self.ctx.estimates.get("biased")) is None:
            return None
        forces, sampled = biased["forces"]["biased"], biased["sampling"]
        largest, floor = (np.max(forces.get(name) or 0.0) for name in ("error", "optimization_error"))
        return Precision(
            largest, biased["energy"]["error"], sampled["samples"], sampled["core_seconds"], floor
        )

    def final_outputs(self) -> dict[str, orm.Data]:
        return self.ctx.wavefunction | self.ctx.estimates

    def budget_label(self, step: str) -> str:
        """Scripts rely on these, so this WorkChain has no exit code for the budget alone."""
        return "ERROR_OPTIMIZE_FAILED" if step == "optimize" else "ERROR_TARGET_MISSED"

    def sampling_seed(self, job: int) -> int:
        """A round's first job has the seed that it has in every release."""
        return self.seed_for("sample", len(self.ctx.runs), *([job] if job else []))

    def setup(self) -> ExitCode | None:
        self.ctx.wavefunction, self.ctx.estimates = {}, {}
        self.start_from([])
        try:
            self.ctx.wavefunction["orbitals"] = orbitals = import_orbitals(self.inputs.trexio)
            check_sampling(orbitals.get_model(), self.settings, engine_of(self.inputs.vmc_code, "vmc"))
        except InputError as error:
            return self.conclude(self.exit_codes.ERROR_FILE_REFUSED.format(reason=str(error)))
        return None

    def needs_jastrow(self) -> bool:
        return self.settings.optimize.has_jastrow

    def run_optimize(self) -> None:
        inputs = self.optimize_inputs(self.seed_for("optimize", 0), self.settings.optimization_target)
        self.launch(OptimizeWorkChain, inputs | self.ctx.wavefunction | self.budget_inputs())

    def keep_jastrow(self) -> None:
        self.ctx.wavefunction["jastrow"] = jastrow = self.ctx[self.ctx.step].outputs.jastrow
        self.report(reports.optimization(jastrow.get_model()))

    def estimate(self) -> None:
        if self.ctx.step == _RELEASED_KEY:
            self.ctx.runs.append(self.ctx[_RELEASED_KEY].outputs.blocks)
            self.ctx.rounds += 1
        blocks = merge_runs(self.ctx.runs, _MOST_BLOCKS)
        self.ctx.estimates = {
            "blocks": blocks,
            "biased": estimate_biased(self.ctx.wavefunction["orbitals"], blocks),
        }
