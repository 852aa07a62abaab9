"""This module makes the inputs of the WorkChains that a run calls, from the run's own inputs.

A `run` here is a process of `vmclagrange.forces` or `vmclagrange.biased` that is under way.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm

from aiida_vmclagrange.calcjobs.engines import ROLES
from aiida_vmclagrange.model.parameters import PARAMETERS
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.workflows.inputs import controls, ports
from aiida_vmclagrange.workflows.inputs.job_options import parallel_jobs
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout.costs import core_seconds_left
from aiida_vmclagrange.workflows.readout.provenance import SAMPLING_STEPS, seed_of


def sampling_demand(inputs: Mapping[str, Any]) -> tuple[orm.Computer, int]:
    """Return the computer that samples, and the most jobs that a run has there at once."""
    code = inputs["vmc_code"]
    return code.computer, parallel_jobs(code, ports.targets_of(inputs).max_parallel_jobs)


def system_inputs(run: Any) -> Inputs:
    """Return the structure, the basis and the ECP."""
    return {name: run.inputs[name] for name in ("structure", "basis", "ecp")}


def step_inputs(run: Any, step: str, **changes: Any) -> Inputs:
    """Return the code, parameters, options and controls of a step, with `changes` to its parameters."""
    inputs = controls.step_call(run.inputs, step) | {"code": run.inputs[f"{ROLES[step]}_code"]}
    complete = PARAMETERS[step].of(run.settings.of_step(step), **changes).to_parameters()
    # Parameters that are as they were given stay the same node.
    return inputs | (
        {} if complete == inputs["parameters"].get_dict() else {"parameters": orm.Dict(complete)}
    )


def _budget(run: Any, reserve: float = 0.0) -> Inputs:
    left = core_seconds_left(run.node) / 3600
    return (
        {}
        if left == math.inf
        else {"max_core_hours": orm.Float(left - reserve * run.settings.max_core_hours)}
    )


def optimization_inputs(run: Any, target: float | None, salt: Sequence[int | str], **changes: Any) -> Inputs:
    """Return the inputs of the optimisation apart from the wavefunction. It may spend all of the budget.

    Args:
        run: The calling process.
        target: The error bar of the forces, in hartree/bohr, that the Jastrow factor has to be good for.
        salt: What the seed of the optimisation depends on, besides the seed of the run.
        **changes: Further changes to the parameters.
    """
    seed, force_error = (
        derive_seed(seed_of(run.node), "optimize", *salt),
        run.settings.optimize.sampling_target(target),
    )
    return step_inputs(run, "optimize", seed=seed, force_error=force_error, **changes) | _budget(run)


def estimate_inputs(
    run: Any, method: str, wavefunction: Inputs, reserve: float = 0.0, **changes: Any
) -> Inputs:
    """Return the inputs of `vmclagrange.estimate`, apart from those of the response and earlier samples.

    Args:
        run: The calling process.
        method: Either `vmc` or `dmc`.
        wavefunction: The orbitals, and the Jastrow factor if there is one.
        reserve: The share of the run's whole budget that is kept back for what follows.
        **changes: Changes to the parameters of the sampling jobs.
    """
    shared = {name: run.inputs[name] for name in (*ports.TARGETS, "similar_forces") if name in run.inputs}
    neighbours = {"neighbours": dict(run.inputs.neighbours)} if run.inputs.get("neighbours") else {}
    return (
        shared
        | _budget(run, reserve)
        | {
            "method": orm.Str(method),
            "seed": run.inputs.seed if "seed" in run.inputs else orm.Int(seed_of(run.node)),
            "sample": step_inputs(run, SAMPLING_STEPS[method], **changes) | wavefunction | neighbours,
            "metadata": {"call_link_label": f"estimate_{method}"},
        }
    )
