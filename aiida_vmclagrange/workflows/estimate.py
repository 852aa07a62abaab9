"""This module has the WorkChain that samples a wavefunction until its error bars meet their targets."""

import math
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, append_, if_, while_

from aiida_vmclagrange.analysis.coarse_response import HALVES, MAX_COARSE_ERROR, coarse_error
from aiida_vmclagrange.calcjobs.engines import engine_of
from aiida_vmclagrange.data.records import BlocksData, CorrectionsData, ForcesData
from aiida_vmclagrange.errors import PopulationUnstable
from aiida_vmclagrange.model.parameters import ResponseParameters
from aiida_vmclagrange.runtime.lean import LeanWorkChain
from aiida_vmclagrange.workflows.assembly import anchor_corrections, assemble_forces, join_rounds, merge_runs
from aiida_vmclagrange.workflows.foreign import estimate_biased
from aiida_vmclagrange.workflows.inputs import controls, ports, previous
from aiida_vmclagrange.workflows.inputs.sampling_plan import SamplingPlan, samples_in
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.readout.costs import core_seconds, core_seconds_left
from aiida_vmclagrange.workflows.readout.provenance import SAMPLING_STEPS, cause_of, sources_of
from aiida_vmclagrange.workflows.steps import DmcWorkChain, ResponseWorkChain, SampleWorkChain

_SAMPLERS = {"vmc": SampleWorkChain, "dmc": DmcWorkChain}
# The blocks whose B the next response job takes as its right-hand sides.
_NEW_BLOCKS, _HALVES, _EVERY_BLOCK = "new blocks", "halves", "every block"
_SCFS_FOR_HALVES = 2.5  # the cost of the tight solves for the halves, in SCFs
_MOST_BIASED_BLOCKS = 1024


class EstimateWorkChain(LeanWorkChain):
    """Sample a wavefunction by VMC or DMC, in rounds, until the error bars meet their targets.

    A pilot measures the error bars and the cost of a sample, and each further round is planned from those so
    far. The response follows each round. Where it is costly, a round solves only coarsely, which gives the
    error bars, and at the end tight solves for the two halves of all blocks give the value. Without the
    inputs `response`, the forces stay biased.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        own: Any = cls
        spec.outline(
            own.setup,
            while_(own.should_continue)(
                if_(own.should_sample)(own.run_sampling, own.inspect_sampling),
                if_(own.should_run_response)(own.run_response, own.inspect_response),
            ),
            own.results,
        )

        spec.input("method", valid_type=orm.Str, help="The sampler to use, which is `vmc` or `dmc`.")
        spec.input("seed", valid_type=orm.Int, help="The seed from which those of the jobs follow.")
        ports.define_limits(spec)
        controls.define_cleaning(spec)
        controls.expose_step(spec, SampleWorkChain, "code", "orbitals", "jastrow", "neighbours")
        scf = "structure", "basis", "ecp", "orbitals", "scf_parameters"
        controls.expose_step(spec, ResponseWorkChain, "code", *scf, required=False)
        previous.define_samples(spec, "previous", "this method")
        spec.input(
            "similar_forces",
            valid_type=ForcesData,
            required=False,
            help="The result of a similar run. Its error bars and cost plan the first round without a pilot.",
        )

        for name, kind, text in (
            ("forces", ForcesData, "The energy, forces, pressure and stress, with their error bars."),
            ("biased", orm.Dict, "The energy and the biased forces, with their error bars."),
            ("blocks", BlocksData, "The merged blocks of samples from which the result was assembled."),
            ("corrections", CorrectionsData, "The Z-vector correction of each of those blocks."),
        ):
            spec.output(name, valid_type=kind, required=False, help=text)
        for status, label in (
            (403, "ERROR_SAMPLE_FAILED"),
            (404, "ERROR_RESPONSE_FAILED"),
            (405, "ERROR_DMC_FAILED"),
            (406, "ERROR_POPULATIONS_LOST"),
            (501, "ERROR_TARGET_MISSED"),
        ):
            spec.exit_code(status, label, message="{reason}")
        spec.exit_code(502, "ERROR_BUDGET_SPENT", message="The budget ran out before the target was met.")

    def setup(self) -> None:
        """Start from the earlier samples, if there are any.

        `ctx.runs` lists the blocks of each sampling job, and `ctx.estimate` holds the outputs that they have
        given so far. `ctx.solves` names the response job that is due before those outputs are final, and
        `ctx.solved_runs` counts the runs that have their coarse solves. `ctx.failed` is the step whose
        failure has ended the sampling.
        """
        earlier = self.inputs.get("previous", {})
        self.ctx.runs = [blocks for _, blocks in sorted(earlier.get("blocks", {}).items())]
        self.ctx.estimate = (
            {"forces": earlier["forces"], **sources_of(earlier["forces"])} if "forces" in earlier else {}
        )
        self.ctx.rounds, self.ctx.solved_runs, self.ctx.response_seconds = 0, 0, 0.0
        self.ctx.solves = self.ctx.failed = None
        self.ctx.coarse = "response" in self.inputs and self._coarse_solves_pay()
        if not self.ctx.estimate and self._plan().has_whole_pilot():
            self._take_in_samples()

    def should_continue(self) -> bool:
        """Return whether a response or another round of sampling is due."""
        return self.should_run_response() or self.should_sample()

    def should_sample(self) -> bool:
        """Return whether the target is not met yet, and another round is allowed."""
        # The tight solves for the halves wait for the last round. Any other response comes first.
        if self.ctx.solves not in (None, _HALVES) or self.ctx.failed is not None:
            return False
        plan = self._plan()
        return (
            self.ctx.rounds < plan.targets.max_rounds
            and plan.needs_samples()
            and plan.next_round() is not None
        )

    def run_sampling(self) -> None:
        """Start the sampling jobs of one round."""
        jobs, announcement = self._plan().next_jobs()
        self.ctx.rounds += 1
        self.report(announcement)
        for inputs in jobs:
            self.to_context(sampling=append_(self.submit(_SAMPLERS[self.inputs.method.value], **inputs)))

    def inspect_sampling(self) -> ExitCode | None:
        """Keep all samples, even of steps that have failed. The sampling ends if most of the round has."""
        chains = self.ctx.pop("sampling")
        lost = [chain for chain in chains if chain.exit_status == PopulationUnstable.status]
        if 2 * len(lost) > len(chains):
            self._attach_estimate()
            return self.exit_codes.ERROR_POPULATIONS_LOST.format(reason=lost[-1].exit_message)
        failed = [chain for chain in chains if not chain.is_finished_ok]
        if 2 * len(failed) > len(chains):
            self.ctx.failed = failed[-1]
        if sampled := [chain.outputs.blocks for chain in chains if "blocks" in chain.outputs]:
            self.ctx.runs += sampled
            self._take_in_samples()
        return None

    def should_run_response(self) -> bool:
        """Return whether a response job is due."""
        return self.ctx.solves is not None

    def run_response(self) -> None:
        """Solve the Z-vector equations for the blocks that `ctx.solves` names."""
        most, runs = self._response_job.max_blocks, self.ctx.runs
        if self.ctx.solves == _NEW_BLOCKS:
            new = runs[self.ctx.solved_runs :]
            blocks = merge_runs(new, math.ceil(most * samples_in(new) / samples_in(runs)))
        elif self.ctx.solves == _HALVES:
            blocks = merge_runs([self.ctx.estimate["blocks"]], HALVES)
        else:
            blocks = merge_runs(runs, most)
        inputs = controls.step_call(self.inputs, "response")
        if self.ctx.solves == _NEW_BLOCKS:
            inputs["parameters"] = orm.Dict(inputs["parameters"].get_dict() | {"coarse": True})
        self.to_context(response=self.submit(ResponseWorkChain, blocks=blocks, **inputs))

    def inspect_response(self) -> ExitCode | None:
        """Assemble the forces. If the coarse solves fail or are too far off, every block gets a tight one."""
        chain = self.ctx.response
        self.ctx.response_seconds = core_seconds(chain)
        if self.ctx.solves == _NEW_BLOCKS and chain.is_failed:
            self._give_up_coarse_solves(f"failed: {cause_of(chain)}")
        elif not chain.is_finished_ok:
            return self.exit_codes.ERROR_RESPONSE_FAILED.format(reason=cause_of(chain))
        elif self.ctx.solves == _HALVES:
            self._anchor_to(chain.outputs.corrections)
        else:
            self._add_round({"blocks": chain.inputs.blocks, "corrections": chain.outputs.corrections})
        return None

    def results(self) -> ExitCode | None:
        """Return the estimate, and say what has ended the sampling if the target is missed."""
        self._attach_estimate()
        plan, failed, codes = self._plan(), self.ctx.failed, self.exit_codes
        if plan.is_met():
            return None
        if failed is not None and failed.exit_status != codes.ERROR_BUDGET_SPENT.status:
            step = SAMPLING_STEPS[self.inputs.method.value]
            return codes[f"ERROR_{step.upper()}_FAILED"].format(reason=cause_of(failed))
        if failed is not None or (plan.needs_samples() and plan.next_round() is None):
            return codes.ERROR_BUDGET_SPENT
        return codes.ERROR_TARGET_MISSED.format(reason=plan.shortfall(self.ctx.rounds))

    @property
    def _response_job(self) -> Any:
        return engine_of(self.inputs.response.code, "scf").calculation("response")

    def _coarse_solves_pay(self) -> bool:
        response = self.inputs.response
        parameters = ResponseParameters.from_parameters(response.parameters.get_dict())
        return (
            len(response.structure.sites) >= self._response_job.coarse_from_atoms
            and not parameters.every_block
        )

    def _plan(self) -> SamplingPlan:
        """Plan from the samples so far. The budget keeps back what the responses are expected to cost."""
        left = core_seconds_left(self.node) - self.ctx.response_seconds
        if self.ctx.coarse and left < math.inf:
            left -= _SCFS_FOR_HALVES * core_seconds(self.inputs.response.orbitals.creator)
        return SamplingPlan(self.inputs, self.ctx.runs, self.ctx.estimate, left)

    def _take_in_samples(self) -> None:
        """Make a response due, or estimate the biased forces at once if there is none."""
        if "response" in self.inputs:
            self.ctx.solves = _NEW_BLOCKS if self.ctx.coarse else _EVERY_BLOCK
        else:
            blocks = merge_runs(self.ctx.runs, _MOST_BIASED_BLOCKS)
            self.ctx.estimate = {
                "blocks": blocks,
                "biased": estimate_biased(self.inputs.sample.orbitals, blocks),
            }

    def _assemble(self, solved: dict[str, Any]) -> None:
        self.ctx.estimate = {"forces": assemble_forces(self.inputs.response.structure, **solved), **solved}

    def _add_round(self, solved: dict[str, Any]) -> None:
        was_coarse = self.ctx.solves == _NEW_BLOCKS
        if was_coarse and self.ctx.solved_runs:
            earlier = {name: self.ctx.estimate[name] for name in solved}
            solved = join_rounds(orm.Int(self._response_job.max_blocks), earlier=earlier, new=solved)
        self._assemble(solved)
        self.ctx.solved_runs, self.ctx.solves = len(self.ctx.runs), _HALVES if was_coarse else None
        self.report(reports.assembly(self.ctx.estimate["forces"].get_model()))

    def _anchor_to(self, tight: CorrectionsData) -> None:
        forces, blocks, coarse = (self.ctx.estimate[name] for name in ("forces", "blocks", "corrections"))
        size = coarse_error(blocks.get_model(), coarse.get_model(), tight.get_model(), forces.get_model())
        if not size <= MAX_COARSE_ERROR:
            self._give_up_coarse_solves(f"are off by {size:.2f} of them")
            return
        self._assemble({"blocks": blocks, "corrections": anchor_corrections(blocks, coarse, tight)})
        # These corrections cannot join coarse ones, so after more samples all blocks are solved again.
        self.ctx.solved_runs, self.ctx.solves = 0, None
        self.report(f"Tight solves give the value. The coarse ones were off by {size:.2f} of the error bars.")

    def _give_up_coarse_solves(self, reason: str) -> None:
        self.ctx.coarse, self.ctx.solves = False, _EVERY_BLOCK
        self.report(
            f"The coarse solves for the error bars {reason.rstrip('.')}. Every block gets a tight one."
        )

    def _attach_estimate(self) -> None:
        """Attach the estimate, unless its value comes from coarse solves."""
        if self.ctx.solves is None:
            self.out_many(self.ctx.estimate)
