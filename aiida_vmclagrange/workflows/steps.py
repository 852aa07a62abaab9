"""This module has a restart WorkChain for each step of a run. The code that it gets chooses the engine."""

from typing import Any, ClassVar

from aiida import orm
from aiida.engine import BaseRestartWorkChain, ExitCode, ProcessHandlerReport, process_handler, while_

from aiida_vmclagrange import errors
from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.engines import PYSCF, ROLES, engine_of
from aiida_vmclagrange.data.resources import job_size
from aiida_vmclagrange.model.hessian import HessianParameters
from aiida_vmclagrange.model.parameters import PARAMETERS
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.runtime.lean import LeanWorkChain
from aiida_vmclagrange.workflows.assembly import merge_runs
from aiida_vmclagrange.workflows.inputs.job_options import JobOptions, with_cores_reserved, with_more_memory
from aiida_vmclagrange.workflows.readout.costs import core_seconds_left
from aiida_vmclagrange.workflows.readout.provenance import blocks_of_all

# A job that got somewhere before its walltime is no setback, and counts only towards `max_iterations`.
_MOST_SETBACKS = 3
_MOST_JOBS = 20


def handles(*kinds: type[errors.StepFailure]) -> Any:
    """Return a decorator that makes a method the handler of these failures of a job."""
    return process_handler(priority=500, exit_codes=[ExitCode(kind.status) for kind in kinds])


class StepWorkChain(LeanWorkChain, BaseRestartWorkChain):
    """A step runs one kind of job, and runs it again after a failure that has a remedy.

    A step that gives up ends with the exit code of its last job, so that the cause is never hidden.
    `ctx.setbacks` counts the jobs that got nowhere, and `ctx.on_last_budget` says whether the budget has set
    the walltime of the last job.
    """

    step_name: ClassVar[str]
    define_ports: ClassVar[Any]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        cls.define_ports(spec)
        spec.input("code", valid_type=orm.AbstractCode, help="The code to run, which chooses the engine.")
        spec.input("options", valid_type=orm.Dict, help="The `metadata.options` of each job.")
        budget = "The budget for all jobs of the step, in core-hours."
        spec.input("max_core_hours", valid_type=orm.Float, required=False, help=budget)
        spec.inputs["max_iterations"].default = lambda: orm.Int(_MOST_JOBS)
        spec.exit_code(502, "ERROR_BUDGET_SPENT", message="The budget ran out before the step had finished.")
        outline: Any = cls
        spec.outline(
            outline.setup,
            while_(outline.should_run_process)(outline.run_process, outline.inspect_process),
            outline.results,
        )

    @property
    def process_class(self) -> Any:
        """The CalcJob that does this step in the engine of the code."""
        if "code" not in (self.inputs or {}):  # the base class asks before the inputs are parsed
            return None
        return engine_of(self.inputs.code, ROLES[self.step_name]).calculation(self.step_name)

    @property
    def parameters(self) -> Any:
        """The parameters of the next job."""
        return PARAMETERS[self.step_name].from_parameters(self.ctx.inputs["parameters"].get_dict())

    @property
    def job_options(self) -> JobOptions:
        """The `metadata.options` of the next job."""
        return self.ctx.inputs["metadata"]["options"]

    def setup(self) -> None:
        """Gather the inputs of the first job."""
        super().setup()
        job_ports = set(self.process_class.spec().inputs) - {"metadata"}
        self.ctx.inputs = {name: node for name, node in self.inputs.items() if name in job_ports}
        options = with_cores_reserved(self.inputs.code, self.inputs.options.get_dict())
        self.ctx.inputs["metadata"] = {"options": options}
        self.ctx.setbacks, self.ctx.on_last_budget = 0, False

    def run_process(self) -> Any:
        """Start a job, with a walltime that the budget can pay for."""
        if "max_core_hours" in self.inputs:
            seconds = int(core_seconds_left(self.node) / job_size(self.inputs.code, self.job_options).cores)
            if seconds < 1:
                return self.exit_codes.ERROR_BUDGET_SPENT
            given = self.job_options.get("max_wallclock_seconds", seconds)
            self.job_options["max_wallclock_seconds"] = min(given, seconds)
            self.ctx.on_last_budget = seconds <= given
        return super().run_process()

    def inspect_process(self) -> ExitCode | None:
        """Keep the job's checkpoint, and call its handler. A final failure gets a message with its cause."""
        job = self.ctx.children[-1]
        if "checkpoint" in job.outputs:
            self.keep_checkpoint(job.outputs.checkpoint)
        if job.exit_status == errors.OutOfTime.status and self.ctx.on_last_budget:
            return self.exit_codes.ERROR_BUDGET_SPENT
        # The base class would give up on a killed job without asking a handler.
        exit_code = self.retry(job, "the job again").exit_code if job.is_killed else super().inspect_process()
        if not (exit_code and exit_code.status):
            return None
        if not job.exit_status:
            return ExitCode(exit_code.status, f"{_cause(job)} (see `verdi process report {job.pk}`).")
        if "retrieved" not in job.outputs:
            return ExitCode(job.exit_status, f"{_cause(job)}.")
        log = f"{job.get_option('output_filename')} with `verdi calcjob outputcat {job.pk}`"
        return ExitCode(job.exit_status, f"{_cause(job)} (read {log}).")

    def on_terminated(self) -> None:
        """Clean the jobs' folders only once all jobs have ended, since one may have yet to be salvaged."""
        if all(job.is_terminated for job in self.node.called):
            super().on_terminated()
        else:
            super(BaseRestartWorkChain, self).on_terminated()

    def get_outputs(self, node: orm.CalcJobNode) -> dict[str, orm.Node]:
        names = set(self.spec().outputs) - {"core_seconds", "checkpoint"}
        return {name: node.outputs[name] for name in names if name in node.outputs}

    def keep_checkpoint(self, checkpoint: Any) -> None:
        """Make the next job go on from the checkpoint that an unfinished one has left."""

    def change(self, **parameters: Any) -> None:
        """Change these parameters of the next job."""
        self.ctx.inputs["parameters"] = orm.Dict(self.ctx.inputs["parameters"].get_dict() | parameters)

    def retry(self, node: orm.CalcJobNode, action: str, setback: bool = True, **changes: Any) -> Any:
        """Run the job again, with a new seed where it has one, unless there have been too many setbacks.

        Args:
            node: The job that has failed.
            action: The words that describe the next job in the report.
            setback: Whether the failed job got nowhere.
            **changes: Changes to the parameters.
        """
        self.ctx.setbacks += setback
        if self.ctx.setbacks >= _MOST_SETBACKS:
            return ProcessHandlerReport(do_break=True, exit_code=ExitCode(node.exit_status or 302))
        if hasattr(self.parameters, "seed"):
            changes["seed"] = derive_seed(self.parameters.seed, "retry")
        if changes:
            self.change(**changes)
        kept = ", from its checkpoint" * ("checkpoint" in node.outputs)
        self.report(f"{_cause(node)}. Next: {action}{kept}.")
        return ProcessHandlerReport(do_break=True)

    @handles(errors.OutOfTime)
    def handle_out_of_walltime(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Go on from the checkpoint, or else ask for twice the walltime."""
        if "checkpoint" in node.outputs:
            return self.retry(node, "another job", setback=False)
        if "max_wallclock_seconds" not in self.job_options:
            return None
        self.job_options["max_wallclock_seconds"] *= 2
        return self.retry(node, "twice the walltime")

    @handles(errors.OutOfMemory)
    def handle_out_of_memory(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Give each process of the job more memory, if its options allow that."""
        if (remedy := with_more_memory(self.inputs.code, self.job_options)) is None:
            return None
        action, changes = remedy
        self.job_options.update(changes)
        return self.retry(node, action)

    @handles(errors.JobKilled, errors.NodeLost)
    def handle_killed(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "the job again")

    @handles(errors.OutputCutShort)
    def handle_output_cut_short(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "the job again")

    @handles(errors.FolderPurged)
    def handle_folder_purged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "the job again, whose inputs are all stored")


def _cause(job: Any) -> str:
    return (job.exit_message or f"The job was {job.process_state.value}").rstrip(".")


class ScfWorkChain(StepWorkChain):
    """Converge the orbitals. After a failure the SCF starts again with a sturdier solver."""

    step_name, define_ports = "scf", staticmethod(ports.define_scf)

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.output(
            "parameters", valid_type=orm.Dict, help="The parameters with which the SCF has converged."
        )

    def get_outputs(self, node: orm.CalcJobNode) -> dict[str, orm.Node]:
        return super().get_outputs(node) | {"parameters": node.inputs.parameters}

    @handles(errors.ScfNotConverged, errors.NotFinite)
    def handle_not_converged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "a sturdier solver", rescue=min(self.parameters.rescue + 1, 2))


class HessianWorkChain(ScfWorkChain):
    """Compute the DFT Hessian. That always takes PySCF, whichever program runs the SCF."""

    step_name, define_ports = "hessian", staticmethod(ports.define_hessian)

    @property
    def process_class(self) -> Any:
        return PYSCF.calculation(self.step_name)

    @property
    def parameters(self) -> Any:
        return HessianParameters.from_parameters(self.ctx.inputs["parameters"].get_dict())


class OptimizeWorkChain(StepWorkChain):
    """Optimise the Jastrow factor. An unfinished job is continued, and a diverged one gets smaller steps."""

    step_name, define_ports = "optimize", staticmethod(ports.define_optimize)

    def keep_checkpoint(self, checkpoint: Any) -> None:
        self.ctx.inputs["jastrow"] = checkpoint
        self.change(resume=True)

    @handles(errors.OptimizationNotConverged)
    def handle_not_converged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "more iterations")

    @handles(errors.OptimizationDiverged, errors.NotFinite)
    def handle_diverged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "smaller steps", caution=min(self.parameters.caution + 1, 2))


class MeasuringWorkChain(StepWorkChain):
    """The base of the sampling steps, in which each job takes the samples that those before it have left."""

    define_ports = staticmethod(ports.define_sample)

    def keep_checkpoint(self, checkpoint: Any) -> None:
        self.change(samples=max(self.parameters.samples - checkpoint.get_model().samples, 1))

    def _sampled(self) -> dict[str, orm.Node]:
        runs = blocks_of_all(self.ctx.get("children", []))  # the budget may run out before the first job
        if len(runs) > 1:
            return {"blocks": merge_runs(runs, self.parameters.blocks)}
        return {"blocks": runs[0]} if runs else {}

    def _keeping_blocks(self, outcome: Any) -> Any:
        if isinstance(outcome, ExitCode) and outcome.status:
            self.out_many(self._sampled())
        return outcome

    def run_process(self) -> Any:
        return self._keeping_blocks(super().run_process())

    def inspect_process(self) -> ExitCode | None:
        return self._keeping_blocks(super().inspect_process())

    def get_outputs(self, node: orm.CalcJobNode) -> dict[str, orm.Node]:
        return self._sampled()

    @handles(errors.NotFinite)
    def handle_not_finite(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "another seed")


class SampleWorkChain(MeasuringWorkChain):
    """Measure the energy, the forces and B by VMC. Even after a failure, `blocks` holds all samples taken."""

    step_name = "sample"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_neighbours(spec)

    def setup(self) -> None:
        super().setup()
        if neighbours := self.inputs.get("neighbours"):
            self.ctx.inputs["neighbours"] = dict(neighbours)


class DmcWorkChain(MeasuringWorkChain):
    """Measure the energy, the forces and B by DMC. Even after a failure, `blocks` holds all samples taken."""

    step_name = "dmc"

    @handles(errors.PopulationUnstable)
    def handle_population_unstable(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Double the populations. Only the run may change the time step, as its blocks must share one."""
        walkers = self.parameters.walkers_for(sum(self.inputs.orbitals.get_model().electrons))
        return self.retry(node, "new populations of twice the size", population=2 * walkers)


class ResponseWorkChain(StepWorkChain):
    """Solve the Z-vector equations, which give the correction to the forces for each block's B."""

    step_name, define_ports = "response", staticmethod(ports.define_response)

    @handles(errors.ResponseNotConverged)
    def handle_not_converged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "twice the iterations", max_iterations=2 * self.parameters.max_iterations)

    @handles(errors.NotFinite)
    def handle_not_finite(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "the job again")
