"""Sampling to a target, for every WorkChain that does it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

from aiida import orm
from aiida.engine import ExitCode, while_

from aiida_vmclagrange.analysis.round_plan import (
    Limits,
    Round,
    SmallestJob,
    error_to_plan_with,
    plan_first_round,
    plan_round,
)
from aiida_vmclagrange.calcjobs.engines import ROLES, engine_of
from aiida_vmclagrange.data.records import BlocksData, JastrowData
from aiida_vmclagrange.data.resources import job_size
from aiida_vmclagrange.model.parameters import PARAMETERS
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.runtime.throttle import ThrottledWorkChain
from aiida_vmclagrange.workflows.inputs import controls, ports
from aiida_vmclagrange.workflows.inputs.job_options import parallel_jobs
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.readout.costs import core_seconds, core_seconds_by_step, jobs_under
from aiida_vmclagrange.workflows.readout.provenance import seed_of, seeds_of
from aiida_vmclagrange.workflows.steps import MeasuringWorkChain, OptimizeWorkChain, SampleWorkChain

MISSED = "The target was missed: {state} after {limit}."
_FEWEST_BLOCKS_PER_JOB = 16


class Precision(NamedTuple):
    """How far the samples so far have got, and what they cost."""

    force_error: float
    energy_error: float
    samples: int
    core_seconds: float
    optimization_error: float  # the part of `force_error` that no sampling removes


def samples_in(runs: list[BlocksData]) -> int:
    return sum(int(run.samples_by_block().sum()) for run in runs)


class SamplingWorkChain(ThrottledWorkChain):
    """Samples a wavefunction in rounds, until its error bars meet their targets or a limit is reached.

    A subclass puts the wavefunction in `ctx.wavefunction`, gives `rounds` the steps that turn the blocks in
    `ctx.runs` into an estimate, and says in `precision` how good that is.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_code(spec, "vmc")
        for chain in (OptimizeWorkChain, SampleWorkChain):
            controls.expose_step(spec, chain, chain.step_name)
        controls.define_cleaning(spec)
        ports.define_scalar(spec, "seed", orm.Int, "By default it follows from the UUID.")
        ports.define_limits(spec)
        spec.output("jastrow", valid_type=JastrowData, required=False, help="The optimised Jastrow factor.")
        spec.exit_code(402, "ERROR_OPTIMIZE_FAILED", message="{reason}")
        spec.exit_code(403, "ERROR_SAMPLE_FAILED", message="{reason}")
        spec.exit_code(501, "ERROR_TARGET_MISSED", message=MISSED)

    @classmethod
    def rounds(cls, *estimate: Any) -> Any:
        """The part of an outline that samples. `results` follows it."""
        own: Any = cls
        return while_(own.goes_on)(own.run_sample, own.keep_samples, *estimate)

    def precision(self) -> Precision | None:
        """None until there is an estimate."""
        raise NotImplementedError

    def expected_precision(self) -> Precision | None:
        """That of a like run, which saves the pilot."""
        return None

    def final_outputs(self) -> dict[str, orm.Data]:
        """What is attached however the run ends."""
        raise NotImplementedError

    def budget_label(self, step: str) -> str:
        """The exit code for a budget that has run out in this step."""
        raise NotImplementedError

    def estimate_core_seconds(self) -> float:
        """What the budget must keep for the estimate that follows a round."""
        return 0.0

    def is_provisional(self) -> bool:
        """If so when the sampling ends, the steps of the estimate run once more, on no new samples."""
        return False

    @property
    def sampler(self) -> type[MeasuringWorkChain]:
        """What a round runs."""
        return SampleWorkChain

    def sampling_changes(self) -> dict[str, Any]:
        """To the sampler's parameters, beside the seed and the size of a job."""
        return {"optimized": self._counts_jastrow_noise()}

    def sampling_seed(self, job: int) -> int:
        """Told apart by the seeds used so far, which holds also when a run is continued with its own seed."""
        return self.seed_for(self.sampler.step_name, *seeds_of(self.ctx.runs), job)

    @cached_property
    def settings(self) -> Settings:
        return ports.settings_of(self.inputs)

    def demand(self) -> tuple[orm.Computer, int]:
        return self.inputs.vmc_code.computer, self._parallel_jobs()

    def _parallel_jobs(self) -> int:
        return parallel_jobs(self.inputs.vmc_code, self.settings.max_parallel_jobs)

    def seed_for(self, *purpose: int | str) -> int:
        return derive_seed(seed_of(self.node), *purpose)

    def _core_seconds_left(self) -> float:
        budget = self.settings.max_core_hours
        return math.inf if budget is None else 3600 * budget - core_seconds(self.node)

    def budget_inputs(self) -> Inputs:
        """For a step that may spend all that is left."""
        left = self._core_seconds_left()
        return {} if left == math.inf else {"max_core_hours": orm.Float(left / 3600)}

    def step_inputs(self, step: str, **changes: Any) -> Inputs:
        """Parameters that are as they were given stay the same node."""
        given = self.inputs[step].parameters
        complete = PARAMETERS[step].of(self.settings.of_step(step), **changes).to_parameters()
        parameters = given if complete == given.get_dict() else orm.Dict(complete)
        return {"parameters": parameters, "options": self.inputs[step].options}

    def optimize_inputs(self, seed: int, force_error: float | None, **changes: Any) -> Inputs:
        aim = self.settings.optimize.aim(force_error)
        return self.step_inputs("optimize", seed=seed, force_error=aim, **changes)

    def launch(self, chain: Any, inputs: Inputs, key: str | None = None) -> None:
        """`ctx.step` becomes the key of the child, which is by default its step."""
        step = chain.step_name
        self.ctx.step = key or step
        common = {"code": self.inputs[f"{ROLES[step]}_code"]} | controls.for_step(
            self.inputs, self.inputs[step], step
        )
        self.to_context(**{self.ctx.step: self.submit(chain, **inputs, **common)})

    def inspect_step(self) -> ExitCode | None:
        chain = self.ctx[self.ctx.step]
        return None if chain.is_finished_ok else self.conclude(self._failure(chain))

    def _failure(self, chain: Any, progress: str | None = None) -> ExitCode:
        step = chain.process_class.step_name
        if chain.exit_status == chain.process_class.exit_codes.ERROR_BUDGET_SPENT.status:
            unfinished = (
                "the optimisation had not converged"
                if step == "optimize"
                else "the last round kept no sample"
            )
            return self._budget_spent(step, progress or (unfinished if jobs_under(chain) else None))
        state = f"The step was {chain.process_state.value} (see `verdi process report {chain.pk}`)."
        return self.exit_codes[f"ERROR_{step.upper()}_FAILED"].format(reason=chain.exit_message or state)

    def _budget_spent(self, step: str, state: str | None) -> ExitCode:
        """`state` says how far the run has got. It is None if the step never ran a job."""
        limit = f"the budget of {self.settings.max_core_hours:g} core-hours"
        verdict = MISSED.format(state=state, limit=limit) if state else reports.never_begun(step, limit)
        spending = reports.spending(core_seconds_by_step(self.node))
        return ExitCode(self.exit_codes[self.budget_label(step)].status, f"{verdict} {spending}".rstrip())

    def conclude(self, exit_code: ExitCode | None) -> ExitCode | None:
        self.out_many(self.final_outputs())
        self.report(reports.ending(exit_code, core_seconds(self.node)))
        return exit_code

    def start_from(self, runs: list[Any]) -> None:
        """For `setup`: the blocks that there are before the first round."""
        self.ctx.runs, self.ctx.rounds, self.ctx.failed = runs, 0, None

    def _excess(self, precision: Precision) -> float:
        """What the sampling has yet to gain."""
        force_error = error_to_plan_with(
            precision.force_error, self.settings.force_error, precision.optimization_error
        )
        return self.settings.excess(force_error, precision.energy_error)

    def _counts_jastrow_noise(self) -> bool:
        """Blocks of release 0.1 lack the correction, and those that join them must measure the same.

        Neighbours keep the Jastrow factor as it is, and so must the forces that are held to their energies.
        """
        known = (run.base.attributes.get("jastrow_noise", None) is not None for run in self.ctx.runs)
        return "jastrow" in self.ctx.wavefunction and all(known) and not self.inputs.get("neighbours")

    @property
    def _sampling(self) -> Any:
        """The sampler's section of the settings."""
        return self.settings.of_step(self.sampler.step_name)

    @property
    def _options(self) -> orm.Dict:
        return self.inputs[self.sampler.step_name].options

    @property
    def _smallest_job(self) -> SmallestJob:
        code = self.inputs.vmc_code
        size = job_size(code, self._options.get_dict())
        return engine_of(code, "vmc").calculation(self.sampler.step_name).smallest_job(size, self._sampling)

    def _left_for_sampling(self) -> float:
        return self._core_seconds_left() - self.estimate_core_seconds()

    def _limits(self) -> Limits:
        options = self._options.get_dict()
        size, walltime = job_size(self.inputs.vmc_code, options), options.get("max_wallclock_seconds")
        # The budget pays for idle cores too, and the cost of a sample counts only those that work.
        left = self._left_for_sampling() * size.working_cores / size.cores
        job_seconds = 3600 * self.settings.job_hours
        return Limits(
            size.working_cores, self._parallel_jobs(), job_seconds, walltime, left, self._smallest_job
        )

    def has_whole_pilot(self) -> bool:
        """The first moments of an interrupted pilot are too few to give an error bar that can be trusted."""
        blocks = sum(len(run.samples_by_block()) for run in self.ctx.runs)
        return samples_in(self.ctx.runs) >= self._sampling.samples and blocks >= _FEWEST_BLOCKS_PER_JOB

    def _pilot(self) -> Round:
        """It measures the error bars and the cost of a sample. It takes only what an earlier one has left."""
        samples = max(self._sampling.samples - samples_in(self.ctx.runs), self._smallest_job.samples, 1)
        return Round(1, samples, self._options.get_dict().get("max_wallclock_seconds"))

    def _next_round(self, precision: Precision | None) -> Round | None:
        if precision is not None:
            return plan_round(
                precision.samples, precision.core_seconds, self._excess(precision), self._limits()
            )
        pilot = self._pilot()
        if (like := self.expected_precision()) is None:
            return pilot
        return (
            plan_first_round(
                like.samples, like.core_seconds, self._excess(like), self._limits(), pilot.samples
            )
            or pilot
        )

    def needs_samples(self) -> bool:
        if (precision := self.precision()) is None:
            return True
        allowed = self.ctx.failed is None and self.ctx.rounds < self.settings.max_rounds
        return allowed and self._excess(precision) > 1 and self._next_round(precision) is not None

    def goes_on(self) -> bool:
        return self.is_provisional() or self.needs_samples()

    def run_sample(self) -> None:
        if self.is_provisional() and not self.needs_samples():
            self.ctx.jobs = 0
            return
        precision = self.precision()
        plan = self._next_round(precision)
        assert plan is not None
        self.ctx.rounds, self.ctx.jobs = self.ctx.rounds + 1, plan.jobs
        is_pilot = precision is None and plan == self._pilot()
        self.report(reports.sampling(plan, pilot=is_pilot))
        options = self._options
        if plan.walltime != options.get("max_wallclock_seconds"):
            options = orm.Dict(options.get_dict() | {"max_wallclock_seconds": plan.walltime}).store()
        blocks = max(math.ceil(self._sampling.blocks / plan.jobs), _FEWEST_BLOCKS_PER_JOB)
        # A pilot is let finish, unless the engine has made it larger than was asked for.
        is_free = is_pilot and plan.samples <= self._sampling.samples
        share = math.inf if is_free else self._left_for_sampling() / plan.jobs
        common: Inputs = {"options": options} | (
            {} if share == math.inf else {"max_core_hours": orm.Float(share / 3600)}
        )
        if neighbours := self.inputs.get("neighbours"):
            common["neighbours"] = dict(neighbours)
        changes = {"samples": plan.samples, "blocks": blocks, **self.sampling_changes()}
        for job in range(plan.jobs):
            inputs = self.step_inputs(self.sampler.step_name, seed=self.sampling_seed(job), **changes)
            self.launch(self.sampler, inputs | common | self.ctx.wavefunction, f"sample_{job}")

    def keep_samples(self) -> ExitCode | None:
        """Jobs that failed for good end the sampling only if they are most of their round."""
        chains = [self.ctx.pop(f"sample_{job}") for job in range(self.ctx.jobs)]
        sampled = [chain.outputs.blocks for chain in chains if "blocks" in chain.outputs]
        self.ctx.runs += sampled
        failed = [chain for chain in chains if not chain.is_finished_ok]
        if 2 * len(failed) > len(chains):
            self.ctx.failed = failed[-1]
        return None if sampled or self.is_provisional() else self.conclude(self._failure(failed[-1]))

    def results(self) -> ExitCode | None:
        precision = self.precision()
        assert precision is not None
        if (excess := self.settings.excess(precision.force_error, precision.energy_error)) <= 1:
            return self.conclude(None)
        state = f"the error bars are still {excess:.2f} times too large"
        if self.ctx.failed is not None:
            return self.conclude(self._failure(self.ctx.failed, state))
        if self._excess(precision) <= 1:
            limit = reports.brief_optimization(
                precision.optimization_error, self.settings.optimize.fixed_samples
            )
            return self.conclude(self.exit_codes.ERROR_TARGET_MISSED.format(state=state, limit=limit))
        if self._next_round(precision) is None:
            return self.conclude(self._budget_spent("sample", state))
        rounds = f"{self.ctx.rounds} round(s) of sampling"
        return self.conclude(self.exit_codes.ERROR_TARGET_MISSED.format(state=state, limit=rounds))
