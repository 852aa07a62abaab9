"""A restart WorkChain for each step. The code that is passed in chooses the engine."""

from collections.abc import Callable
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import BaseRestartWorkChain, ExitCode, ProcessHandlerReport, process_handler, while_

from aiida_vmclagrange import errors
from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.engines import ROLES, engine_of
from aiida_vmclagrange.workflows.seeds import derive_seed

_OWN_PORTS = (
    "metadata",
    "options",
    "max_iterations",
    "clean_workdir",
    "handler_overrides",
    "on_unhandled_failure",
    "pause_on_max_iterations",
)


def handles(*kinds: type[errors.StepFailure]) -> Any:
    return process_handler(priority=500, exit_codes=[ExitCode(kind.status) for kind in kinds])


class StepWorkChain(BaseRestartWorkChain):
    """Ends with the exit code of its last job, so that the cause is never hidden."""

    step_name: ClassVar[str]
    define_ports: ClassVar[Callable[[Any], None]]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        cls.define_ports(spec)
        spec.input("code", valid_type=orm.AbstractCode, help="The program, which chooses the engine.")
        spec.input("options", valid_type=orm.Dict, help="The `metadata.options` of each job.")
        spec.inputs["max_iterations"].default = lambda: orm.Int(3)
        outline: Any = cls
        spec.outline(
            outline.setup,
            while_(outline.should_run_process)(outline.run_process, outline.inspect_process),
            outline.results,
        )

    @property
    def process_class(self) -> Any:
        if "code" not in (self.inputs or {}):  # the base class asks before the inputs are parsed
            return None
        return engine_of(self.inputs.code, ROLES[self.step_name]).calculation(self.step_name)

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = {name: node for name, node in self.inputs.items() if name not in _OWN_PORTS}
        self.ctx.inputs["metadata"] = {"options": self.inputs.options.get_dict()}

    def inspect_process(self) -> ExitCode | None:
        exit_code = super().inspect_process()
        if not (exit_code and exit_code.status):
            return None
        job = self.ctx.children[-1]
        cause = job.exit_message or f"The job was {job.process_state.value}."
        where = f"verdi calcjob outputcat {job.pk}" if job.exit_status else f"verdi process report {job.pk}"
        return ExitCode(job.exit_status or exit_code.status, f"{cause.rstrip('.')} (see `{where}`).")

    def get_outputs(self, node: orm.CalcJobNode) -> dict[str, orm.Node]:
        return {name: node.outputs[name] for name in self.spec().outputs if name in node.outputs}

    @property
    def parameters(self) -> dict[str, Any]:
        return self.ctx.inputs["parameters"].get_dict()

    def retry(self, node: orm.CalcJobNode, action: str, **changes: Any) -> ProcessHandlerReport:
        """Run again with changed parameters, and with a new seed where there is one."""
        if "seed" in self.parameters:
            changes["seed"] = derive_seed(self.parameters["seed"], "retry")
        self.ctx.inputs["parameters"] = orm.Dict(self.parameters | changes)
        self.report(f"{node.exit_message} Next: {action}.")
        return ProcessHandlerReport(do_break=True)

    @handles(errors.OutputCutShort)
    def handle_output_cut_short(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "the same job again")


class ScfWorkChain(StepWorkChain):
    """Converge the orbitals."""

    step_name, define_ports = "scf", staticmethod(ports.define_scf)

    @handles(errors.ScfNotConverged, errors.NotFinite)
    def handle_not_converged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "a sturdier solver", rescue=min(self.parameters["rescue"] + 1, 2))


class OptimizeWorkChain(StepWorkChain):
    """Optimise the Jastrow factor."""

    step_name, define_ports = "optimize", staticmethod(ports.define_optimize)

    @handles(errors.OptimizationNotConverged)
    def handle_not_converged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        self.ctx.inputs["jastrow"] = node.outputs.checkpoint
        return self.retry(node, "going on from where it stopped")

    @handles(errors.OptimizationDiverged, errors.NotFinite)
    def handle_diverged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "smaller steps", caution=min(self.parameters["caution"] + 1, 2))


class SampleWorkChain(StepWorkChain):
    """Measure energy, forces and B."""

    step_name, define_ports = "sample", staticmethod(ports.define_sample)

    @handles(errors.NotFinite)
    def handle_not_finite(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "another seed")


class ResponseWorkChain(StepWorkChain):
    """Solve the Z-vector equations."""

    step_name, define_ports = "response", staticmethod(ports.define_response)

    @handles(errors.ResponseNotConverged)
    def handle_not_converged(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        return self.retry(node, "twice the iterations", max_iterations=2 * self.parameters["max_iterations"])
