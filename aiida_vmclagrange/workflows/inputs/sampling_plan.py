"""This module turns the error bars that an estimate has so far into the inputs of its next sampling jobs."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_vmclagrange.analysis.round_plan import (
    Limits,
    Round,
    error_to_plan_with,
    plan_first_round,
    plan_round,
)
from aiida_vmclagrange.calcjobs.engines import engine_of
from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.data.resources import job_size
from aiida_vmclagrange.model.parameters import PARAMETERS
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.workflows.inputs import controls, ports
from aiida_vmclagrange.workflows.inputs.job_options import parallel_jobs
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.readout.error_bars import ErrorsAndCost, errors_and_cost
from aiida_vmclagrange.workflows.readout.provenance import SAMPLING_STEPS, seeds_of

_FEWEST_BLOCKS_PER_JOB = 16


def samples_in(runs: list[BlocksData]) -> int:
    """Return the number of samples in the blocks of all these jobs."""
    return sum(int(run.samples_by_block().sum()) for run in runs)


class SamplingPlan:
    """A `SamplingPlan` says whether an estimate needs another round of sampling, and with which jobs.

    Args:
        inputs: The inputs of `vmclagrange.estimate`.
        runs: The blocks of each sampling job so far.
        estimate: The outputs that those have given, which are empty before the first estimate.
        core_seconds: What the budget has left for sampling, or infinity if there is no budget.
    """

    def __init__(
        self, inputs: Mapping[str, Any], runs: list[BlocksData], estimate: Inputs, core_seconds: float
    ) -> None:
        self._inputs, self._runs, self._core_seconds = inputs, runs, core_seconds
        self._step, sample = SAMPLING_STEPS[inputs["method"].value], inputs["sample"]
        self._parameters: Any = PARAMETERS[self._step].from_parameters(sample["parameters"].get_dict())
        self._walltime = sample["options"].get("max_wallclock_seconds")
        self._size = job_size(sample["code"], sample["options"].get_dict())
        job = engine_of(sample["code"], "vmc").calculation(self._step)
        self._smallest = job.smallest_job(self._size, self._parameters)
        self._so_far = errors_and_cost(estimate)
        self.targets = ports.targets_of(inputs)

    def is_met(self) -> bool:
        """Return whether there is an estimate whose error bars meet their targets."""
        return self._so_far is not None and self._so_far.error_ratio(self.targets) <= 1

    def needs_samples(self) -> bool:
        """Return whether the sampling's own part of the error bars is still too large."""
        return self._so_far is None or self._sampling_ratio(self._so_far) > 1

    def has_whole_pilot(self) -> bool:
        """Return whether there are enough samples to trust their error bars, as after a finished pilot."""
        blocks = sum(len(run.samples_by_block()) for run in self._runs)
        return samples_in(self._runs) >= self._parameters.samples and blocks >= _FEWEST_BLOCKS_PER_JOB

    def next_round(self) -> Round | None:
        """Return the size of the next round, or None if the budget cannot pay for one."""
        if (own := self._so_far) is not None:
            return plan_round(own.samples, own.core_seconds, self._sampling_ratio(own), self._limits())
        pilot = self._pilot()
        if (similar := self._similar()) is None:
            return pilot
        ratio = self._sampling_ratio(similar)
        return (
            plan_first_round(similar.samples, similar.core_seconds, ratio, self._limits(), pilot.samples)
            or pilot
        )

    def next_jobs(self) -> tuple[list[Inputs], str]:
        """Return the inputs of each sampling step of the next round, and a sentence that announces them."""
        size = self.next_round()
        assert size is not None
        is_pilot = self._so_far is None and size == self._pilot()
        common = controls.step_call(self._inputs, "sample", self._step)
        if size.walltime != self._walltime:
            options = common["options"].get_dict() | {"max_wallclock_seconds": size.walltime}
            common["options"] = orm.Dict(options).store()
        # A pilot may finish whatever the budget, unless the engine has made it larger than was asked for.
        if self._core_seconds < math.inf and not (is_pilot and size.samples <= self._parameters.samples):
            common["max_core_hours"] = orm.Float(self._core_seconds / size.jobs / 3600)
        blocks = max(math.ceil(self._parameters.blocks / size.jobs), _FEWEST_BLOCKS_PER_JOB)
        parameters = self._parameters.to_parameters() | {"samples": size.samples, "blocks": blocks}
        # The seeds used so far tell the rounds apart, even where a run is continued with its own seed.
        salt = self._inputs["seed"].value, self._step, *seeds_of(self._runs)
        jobs = [
            common | {"parameters": orm.Dict(parameters | {"seed": derive_seed(*salt, job)})}
            for job in range(size.jobs)
        ]
        return jobs, reports.sampling(size, is_pilot)

    def shortfall(self, rounds: int) -> str:
        """Say why the target is missed after so many rounds, although the budget is not spent."""
        assert self._so_far is not None
        floor = self._so_far.optimization_error
        limit = (
            f"{rounds} round(s) of sampling" if self.needs_samples() else reports.brief_optimization(floor)
        )
        return reports.missed(self._so_far.error_ratio(self.targets), limit)

    def _sampling_ratio(self, errors: ErrorsAndCost) -> float:
        """Return the factor by which sampling has yet to shrink its own part of the error bars."""
        force_error = error_to_plan_with(
            errors.force_error, self.targets.force_error, errors.optimization_error
        )
        return self.targets.error_ratio(force_error, errors.energy_error)

    def _similar(self) -> ErrorsAndCost | None:
        forces = self._inputs.get("similar_forces")
        is_same_method = forces is not None and ("dmc" in forces.base.attributes.all) == (self._step == "dmc")
        return errors_and_cost({"forces": forces}) if is_same_method else None

    def _pilot(self) -> Round:
        """Return the pilot, less the samples that an interrupted one has already taken."""
        samples = self._parameters.samples - samples_in(self._runs)
        return Round(1, max(samples, self._smallest.samples, 1), self._walltime)

    def _limits(self) -> Limits:
        jobs = parallel_jobs(self._inputs["sample"]["code"], self.targets.max_parallel_jobs)
        # The budget pays for idle cores too, whereas the cost of a sample counts only those that work.
        left = self._core_seconds * self._size.working_cores / self._size.cores
        return Limits(
            self._size.working_cores,
            jobs,
            3600 * self.targets.job_hours,
            self._walltime,
            left,
            self._smallest,
        )
