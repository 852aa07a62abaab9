"""This module defines the ports that hold a run's settings, and converts the settings to nodes and back."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from aiida import orm

from aiida_vmclagrange.calcjobs.engines import ROLES, Engine, Role, engine_of
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.parameters import PARAMETERS, form_in, require_settled
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.workflows.inputs.job_options import check_options, job_options
from aiida_vmclagrange.workflows.inputs.overrides import Overrides, overridden
from aiida_vmclagrange.workflows.inputs.protocols import PROTOCOLS, resolve

# These are nodes by the names of their ports, nested as the ports are.
Inputs = dict[str, Any]

TARGETS = {
    "force_error": (orm.Float, "The target for the largest error bar of a force component, in hartree/bohr."),
    "energy_error": (orm.Float, "The target for the error bar of the energy, in hartree."),
    "max_rounds": (orm.Int, "The most rounds of sampling, the pilot included."),
    "max_parallel_jobs": (orm.Int, "The most sampling jobs in one round."),
    "job_hours": (orm.Float, "The time that a sampling job should take, in hours."),
}
_LIMITS = TARGETS | {"max_core_hours": (orm.Float, "The budget for all jobs together, in core-hours.")}


def define_scalar(spec: Any, name: str, kind: type[orm.Data], text: str) -> None:
    """Add an optional input that also takes a plain Python value. `text` is its help."""
    spec.input(name, valid_type=kind, help=text, required=False, serializer=orm.to_aiida_type)


def define_limits(spec: Any) -> None:
    """Add the inputs for the targets, the limits on the rounds, and the budget."""
    for name, (kind, text) in _LIMITS.items():
        define_scalar(spec, name, kind, text)


def define_code(spec: Any, role: Role, steps: str) -> None:
    """Add the input for the code that has this role. `steps` says in words what it runs."""
    spec.input(f"{role}_code", valid_type=orm.AbstractCode, help=f"The code that runs {steps}.")


def define_sampling_run(spec: Any) -> None:
    """Add the ports and exit codes that `vmclagrange.forces` and `vmclagrange.biased` share."""
    define_code(spec, "vmc", "the optimisation and the sampling")
    define_limits(spec)
    define_scalar(spec, "seed", orm.Int, "The seed of the run. By default it follows from the run's UUID.")
    spec.output("jastrow", valid_type=JastrowData, required=False, help="The optimised Jastrow factor.")
    spec.exit_code(402, "ERROR_OPTIMIZE_FAILED", message="{reason}")
    spec.exit_code(403, "ERROR_SAMPLE_FAILED", message="{reason}")
    spec.exit_code(501, "ERROR_TARGET_MISSED", message="{reason}")


def limit_inputs(settings: Settings) -> Inputs:
    """Return the nodes for the ports of `define_limits`."""
    values = {name: getattr(settings, name) for name in _LIMITS}
    return {name: orm.to_aiida_type(value) for name, value in values.items() if value is not None}


def step_inputs(step: str, settings: Settings, code: orm.AbstractCode, **changes: Any) -> dict[str, orm.Dict]:
    """Return the `options` and `parameters` of a step on this code, with `changes` to the latter."""
    own = settings.of_step(step)
    given = {**settings.sample.options, **own.options} if step == "dmc" else own.options
    options = job_options(code, engine_of(code, ROLES[step]), settings.cores, given)
    check_options(step, code, options)
    parameters = PARAMETERS[step].of(own, **changes).to_parameters()
    return {"options": orm.Dict(options), "parameters": orm.Dict(parameters)}


def system_of(inputs: Any) -> Inputs:
    """Return the `structure`, the `basis` and the `ecp` among these inputs."""
    return {name: inputs[name] for name in ("structure", "basis", "ecp")}


def steps_in(inputs: Mapping[str, Any]) -> list[str]:
    """Return the steps for which these inputs have parameters."""
    return [step for step in ROLES if "parameters" in inputs.get(step, {})]


def targets_of(inputs: Mapping[str, Any]) -> Settings:
    """Return settings that hold just the targets and the limits on the rounds that these inputs give."""
    given = {name: inputs[name].value for name in TARGETS if name in inputs}
    return replace(Settings(force_error=None), **given)


def settings_of(inputs: Mapping[str, Any]) -> Settings:
    """Return the checked settings that a run's inputs stand for. Codes and options stay in their ports."""
    stored: Overrides = {"force_error": None}
    stored |= {name: inputs[name].value for name in _LIMITS if name in inputs}
    stored |= {name: inputs[name].name for name in ("basis", "ecp") if name in inputs}
    stored |= {step: inputs[step]["parameters"].get_dict() for step in steps_in(inputs)}
    optimize = stored.get("optimize", {})
    require_settled(optimize)
    stored["optimize"] = optimize | form_in(optimize)
    stored |= {"method": "dmc"} if "dmc" in stored else {}
    protocol = inputs["protocol"].value if "protocol" in inputs else None
    settings = replace(overridden(Settings(), stored), protocol=protocol, given=frozenset())
    if "dmc" in stored or protocol not in PROTOCOLS:
        return settings
    # A run of VMC has no port for these, and may go on with DMC.
    return replace(settings, dmc=resolve(protocol).dmc)


def engines_of(inputs: Mapping[str, Any]) -> tuple[Engine, Engine]:
    """Return the engines of the SCF and of the sampling."""
    return engine_of(inputs["scf_code"], "scf"), engine_of(inputs["vmc_code"], "vmc")


def check_step_options(inputs: Mapping[str, Any]) -> None:
    """Raise `InputError` if the job options of a step do not suit its code."""
    for step in steps_in(inputs):
        check_options(step, inputs[f"{ROLES[step]}_code"], inputs[step]["options"].get_dict())


def validator(check: Callable[[Any], object]) -> Callable[[Any, Any], str | None]:
    """Turn a check that raises `InputError` into a validator for AiiDA, which has to return the message."""

    def validate(inputs: Any, _: Any) -> str | None:
        try:
            check(inputs)
        except InputError as error:
            return str(error)
        return None

    return validate
