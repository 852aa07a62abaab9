"""Settings as nodes: the ports that hold them, and the way to these ports and back."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from aiida import orm

from aiida_vmclagrange.calcjobs.engines import ROLES, Engine, Role, engine_of
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.parameters import PARAMETERS
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.workflows.inputs.job_options import check_options, job_options
from aiida_vmclagrange.workflows.inputs.overrides import Overrides, overridden
from aiida_vmclagrange.workflows.inputs.protocols import PROTOCOLS, resolve

# Nodes, nested as a process's ports are.
Inputs = dict[str, Any]

_LIMITS = {
    "force_error": (orm.Float, "Target for the largest error bar of a force."),
    "energy_error": (orm.Float, "Target for the energy's error bar."),
    "max_core_hours": (orm.Float, "The budget for all jobs."),
    "max_rounds": (orm.Int, "Rounds of sampling to try, the pilot included."),
    "max_parallel_jobs": (orm.Int, "Sampling jobs in one round."),
    "job_hours": (orm.Float, "How long a sampling job should take."),
}
_CODES = {"scf": "Runs the SCF and the response.", "vmc": "Runs the optimisation and the sampling."}


def define_scalar(spec: Any, name: str, kind: type[orm.Data], text: str) -> None:
    spec.input(name, valid_type=kind, help=text, required=False, serializer=orm.to_aiida_type)


def define_limits(spec: Any) -> None:
    for name, (kind, text) in _LIMITS.items():
        define_scalar(spec, name, kind, text)


def define_code(spec: Any, role: Role) -> None:
    spec.input(f"{role}_code", valid_type=orm.AbstractCode, help=_CODES[role])


def limit_inputs(settings: Settings) -> Inputs:
    values = {name: getattr(settings, name) for name in _LIMITS}
    return {name: orm.to_aiida_type(value) for name, value in values.items() if value is not None}


def step_inputs(step: str, settings: Settings, code: orm.AbstractCode, **changes: Any) -> dict[str, orm.Dict]:
    own = settings.of_step(step)
    given = {**settings.sample.options, **own.options} if step == "dmc" else own.options
    options = job_options(code, engine_of(code, ROLES[step]), settings.cores, given)
    check_options(step, code, options)
    return {
        "options": orm.Dict(options),
        "parameters": orm.Dict(PARAMETERS[step].of(own, **changes).to_parameters()),
    }


def steps_in(inputs: Mapping[str, Any]) -> list[str]:
    """Not every WorkChain has every step, nor has a run of an older release."""
    return [step for step in ROLES if "parameters" in inputs.get(step, {})]


def settings_of(inputs: Mapping[str, Any]) -> Settings:
    """The checked settings that a WorkChain's inputs stand for. Codes and options stay in their ports."""
    stored: Overrides = {"force_error": None} | {
        name: inputs[name].value for name in _LIMITS if name in inputs
    }
    stored |= {name: inputs[name].name for name in ("basis", "ecp") if name in inputs}
    stored |= {step: inputs[step]["parameters"].get_dict() for step in steps_in(inputs)}
    stored |= {"method": "dmc"} if "dmc" in stored else {}
    protocol = inputs["protocol"].value if "protocol" in inputs else None
    settings = replace(overridden(Settings(), stored), protocol=protocol, given=frozenset())
    if "dmc" in stored or protocol not in PROTOCOLS:
        return settings
    # A run of VMC has no port for these, and may go on with DMC.
    return replace(settings, dmc=resolve(protocol).dmc)


def engines_of(inputs: Mapping[str, Any]) -> tuple[Engine, Engine]:
    return engine_of(inputs["scf_code"], "scf"), engine_of(inputs["vmc_code"], "vmc")


def check_step_options(inputs: Mapping[str, Any]) -> None:
    for step in steps_in(inputs):
        check_options(step, inputs[f"{ROLES[step]}_code"], inputs[step]["options"].get_dict())


def validator(check: Callable[[Any], object]) -> Callable[[Any, Any], str | None]:
    """AiiDA wants a refusal returned, not raised."""

    def validate(inputs: Any, _: Any) -> str | None:
        try:
            check(inputs)
        except InputError as error:
            return str(error)
        return None

    return validate
