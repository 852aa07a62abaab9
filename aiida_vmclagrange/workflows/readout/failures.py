"""This module gives a run the exit code that names what has gone wrong in one of its children."""

from typing import Any

from aiida.engine import ExitCode

from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.readout.costs import core_seconds_by_step, jobs_under
from aiida_vmclagrange.workflows.readout.error_bars import errors_and_cost
from aiida_vmclagrange.workflows.readout.provenance import SAMPLING_STEPS, cause_of, outputs_of


def failure_of(run: Any, child: Any, budget: str = "ERROR_BUDGET_SPENT") -> ExitCode | None:
    """Return the exit code with which a run ends after this child, or None if the child has succeeded.

    Args:
        run: The process of `vmclagrange.forces` or `vmclagrange.biased`, which is under way.
        child: The node of a step or an estimate that it has called, and that has ended.
        budget: The label of the run's exit code for a child that has spent the budget.
    """
    if child.is_finished_ok:
        return None
    chain = child.process_class
    step = SAMPLING_STEPS[child.inputs.method.value] if "method" in child.inputs else chain.step_name
    label = next((name for name, code in chain.exit_codes.items() if code.status == child.exit_status), None)
    if label == "ERROR_BUDGET_SPENT":
        return run.exit_codes[budget].format(reason=_budget_message(run, child, step))
    # An estimate has some of the run's own exit codes.
    own = label if label in run.exit_codes and "method" in child.inputs else f"ERROR_{step.upper()}_FAILED"
    return run.exit_codes[own].format(reason=cause_of(child))


def _budget_message(run: Any, child: Any, step: str) -> str:
    budget = f"the budget of {run.settings.max_core_hours:g} core-hours"
    if (errors := errors_and_cost(outputs_of(child))) is not None:
        verdict = reports.missed(errors.error_ratio(run.settings), budget)
    else:
        verdict = reports.unfinished(step, budget, has_begun=bool(jobs_under(child)))
    return f"{verdict} {reports.spending(core_seconds_by_step(run.node))}".rstrip()
