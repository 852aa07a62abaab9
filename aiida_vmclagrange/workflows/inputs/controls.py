"""This module handles the inputs that steer a step but not its result: retries, cleaning and metadata."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_vmclagrange.workflows.inputs.ports import Inputs, define_scalar

# These are the ports of AiiDA's `BaseRestartWorkChain`.
CONTROLS = (
    "clean_workdir",
    "handler_overrides",
    "max_iterations",
    "on_unhandled_failure",
    "pause_on_max_iterations",
)


def define_cleaning(spec: Any, prefix: str = "") -> None:
    """Add the port `clean_workdir` to a process, or to the namespace that `prefix` names with its dot."""
    define_scalar(
        spec, f"{prefix}clean_workdir", orm.Bool, "Whether to remove the folder of each job that ends."
    )


def expose_step(spec: Any, chain: Any, *others: str, required: bool = True) -> None:
    """Expose the parameters, options and controls of a step, and any `others`, under the step's name."""
    namespace = chain.step_name
    presence = {} if required else {"required": False, "populate_defaults": False}
    spec.expose_inputs(
        chain,
        namespace=namespace,
        include=("parameters", "options", "metadata", *CONTROLS, *others),
        # A valid type opens a namespace to any port, and a misspelt one would be ignored.
        namespace_options={"valid_type": None, **presence},
    )
    # These two lose their defaults, which every run would otherwise store once more.
    define_scalar(spec, f"{namespace}.max_iterations", orm.Int, "The most jobs that this step may run.")
    define_cleaning(spec, f"{namespace}.")


def cleaning(inputs: Mapping[str, Any]) -> Inputs:
    """Return the `clean_workdir` that a child inherits from these inputs of its parent."""
    return {"clean_workdir": inputs["clean_workdir"]} if inputs.get("clean_workdir") else {}


def given_in(inputs: Mapping[str, Any]) -> Inputs:
    """Return the controls that are among these inputs."""
    return {name: inputs[name] for name in CONTROLS if name in inputs}


def step_call(parent: Mapping[str, Any], namespace: str, link_label: str | None = None) -> Inputs:
    """Return all that a parent's inputs hold for a step. The step's own `clean_workdir` wins over theirs.

    The call is labelled `link_label`, or by default as the namespace.
    """
    own = dict(parent[namespace])
    metadata = dict(own.get("metadata", {})) | {"call_link_label": link_label or namespace}
    return cleaning(parent) | own | {"metadata": metadata}
