"""Between a protocol's settings and the inputs of the forces WorkChain, in both directions."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import ROLES, STEPS, Engine, engine_of
from aiida_vmclagrange.data.basis import BasisData, EcpData, site_symbols
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.resources import ranks_of
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows import previous
from aiida_vmclagrange.workflows.checks import check_run, checked_system, load_basis_and_ecp
from aiida_vmclagrange.workflows.codes import default_options, find_code
from aiida_vmclagrange.workflows.settings import Settings, resolve, shorthand

_SCALARS = ("force_error", "energy_error", "max_core_hours", "max_rounds", "max_parallel_jobs", "job_hours")
# A scheduler plugin pastes these into the job script as they are.
_NAMES_IN_SCRIPT = ("queue_name", "account", "qos", "priority")


def to_structure(atoms: Atoms) -> orm.StructureData:
    """Elements, positions and cell alone: tags and masses would split an element into kinds."""
    cell = atoms.cell.array if atoms.pbc.any() else None
    return orm.StructureData(ase=Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=atoms.pbc))


def to_atoms(structure: orm.StructureData) -> Atoms:
    if structure.is_alloy or structure.has_vacancies:
        raise InputError("The structure has partial occupancies.")
    positions = [site.position for site in structure.sites] or None
    return Atoms(site_symbols(structure), positions, cell=structure.cell, pbc=structure.pbc)


def filled(process: Any, inputs: dict[str, Any], seed: int | None) -> ProcessBuilder:
    check_inputs(inputs)
    builder = process.get_builder()
    builder._update(inputs | ({} if seed is None else {"seed": seed}))
    return builder


def _split_codes(options: dict[str, Any]) -> tuple[Settings, dict[str, orm.AbstractCode]]:
    """A code may be given as a node, which no setting can hold."""
    nodes = {name: code for name, code in options.items() if isinstance(code, orm.AbstractCode)}
    return shorthand(**{name: value for name, value in options.items() if name not in nodes}), nodes


def protocol_inputs(
    structure: orm.StructureData | Atoms,
    protocol: str,
    overrides: Settings | None,
    options: dict[str, Any],
    initial_jastrow: JastrowData | None,
) -> dict[str, Any]:
    changes, codes = _split_codes(options)
    start = {} if initial_jastrow is None else {"initial_jastrow": initial_jastrow}
    form = {"optimize": previous.jastrow_settings(initial_jastrow.get_model())} if initial_jastrow else {}
    settings = resolve(protocol, form, overrides, changes)
    structure = to_structure(structure) if isinstance(structure, Atoms) else structure
    basis, ecps = load_basis_and_ecp(to_atoms(structure).get_chemical_symbols(), settings)
    system = {
        "protocol": orm.Str(protocol),
        "structure": structure,
        "basis": BasisData.holding(basis, _name(settings["basis"])),
        "ecp": EcpData.holding(ecps, _name(settings["ecp"])),
    }
    return system | start | _run_inputs(settings, codes)


def continued_inputs(run: Any, overrides: Settings | None, options: dict[str, Any]) -> dict[str, Any]:
    """The run's own settings and resources, unless they are changed. A budget is not carried over."""
    if not run.is_terminated:
        raise InputError(f"Run {run.pk} has not ended: wait for it, or kill it, before going on from it.")
    earlier = run.base.links.get_incoming().nested()
    changes, codes = _split_codes(options)
    before: Settings = settings_of(earlier) | {"max_core_hours": None, "scf_code": "", "vmc_code": ""}
    settings = resolve("fast", before, overrides, changes)
    if any(settings[name] != before[name] for name in ("basis", "ecp")):
        raise InputError("A run cannot go on with another basis or ECP.")
    if settings["optimize"]["orbitals"] != before["optimize"]["orbitals"]:
        raise InputError("A run cannot go on with another value of 'optimize.orbitals'.")
    for step, role in ROLES.items():
        port = f"{role}_code"
        if not settings[port] and codes.setdefault(port, earlier[port]) is earlier[port]:
            kept = earlier[step]["options"].get_dict()
            if settings["cores"]:
                kept.pop("resources", None)
            settings[step]["options"] = kept | settings[step]["options"]
    carried = ("protocol", "structure", "basis", "ecp", "initial_jastrow")
    system = {name: earlier[name] for name in carried if name in earlier}
    return system | previous.work_of(run) | _run_inputs(settings, codes)


def _run_inputs(settings: Settings, codes: dict[str, orm.AbstractCode]) -> dict[str, Any]:
    inputs: dict[str, Any] = {
        f"{role}_code": find_code(codes.get(f"{role}_code") or settings[f"{role}_code"], role)
        for role in STEPS
    }
    inputs |= {name: orm.to_aiida_type(settings[name]) for name in _SCALARS if settings[name] is not None}
    for step, role in ROLES.items():
        inputs[step] = step_inputs(step, settings, inputs[f"{role}_code"])
    return inputs


def step_inputs(step: str, settings: Settings, code: orm.AbstractCode) -> dict[str, orm.Dict]:
    parameters = dict(settings[step])
    options = default_options(code, engine_of(code, ROLES[step]), settings["cores"])
    return {"options": orm.Dict(options | parameters.pop("options")), "parameters": orm.Dict(parameters)}


def _name(setting: str) -> str:
    return Path(setting).name if Path(setting).is_file() else setting.lower()


def engines_of(inputs: Mapping[str, Any]) -> tuple[Engine, Engine]:
    return engine_of(inputs["scf_code"], "scf"), engine_of(inputs["vmc_code"], "vmc")


def settings_of(inputs: Mapping[str, Any]) -> Settings:
    """The checked settings that a WorkChain's inputs stand for."""
    given: Settings = {"force_error": None} | {
        name: inputs[name].value for name in _SCALARS if name in inputs
    }
    given |= {"basis": inputs["basis"].name, "ecp": inputs["ecp"].name}
    return resolve("fast", given | {step: inputs[step]["parameters"].get_dict() for step in ROLES})


def check_inputs(inputs: Mapping[str, Any]) -> None:
    system = checked_system(
        to_atoms(inputs["structure"]), inputs["basis"].get_model(), inputs["ecp"].get_model()
    )
    settings = settings_of(inputs)
    check_run(system, settings, *engines_of(inputs))
    previous.check(inputs, settings)
    for step, role in ROLES.items():
        check_options(step, inputs[f"{role}_code"], inputs[step]["options"].get_dict())


def validator(check: Callable[[Any], None]) -> Callable[[Any, Any], str | None]:
    """AiiDA wants a refusal returned, not raised."""

    def validate(inputs: Any, _: Any) -> str | None:
        try:
            check(inputs)
        except InputError as error:
            return str(error)
        return None

    return validate


def check_options(step: str, code: orm.AbstractCode, options: dict[str, Any]) -> None:
    """A mistake in the last step's options must not wait for the steps before it."""
    ports = engine_of(code, ROLES[step]).calculation(step).spec().inputs["metadata"]["options"]
    if unknown := sorted(set(options) - set(ports)):
        raise InputError(f"'{step}.options.{unknown[0]}' is not an option of an AiiDA job.")
    for name, value in options.items():
        if problem := ports[name].validate(value):
            raise InputError(f"'{step}.options.{name}' is not valid: {problem.message}.")
        if name in _NAMES_IN_SCRIPT and not re.fullmatch(r"[\w.,:@+=/-]+", value):
            raise InputError(f"'{step}.options.{name}' must be one word, not {value!r}.")
    computer: Any = code.computer
    try:
        ranks_of(computer, options.get("resources", {}))
    except (ValueError, TypeError) as error:
        raise InputError(f"'{step}.options.resources' does not suit {computer.label}: {error}.") from None
