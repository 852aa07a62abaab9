"""Between a protocol's settings and the inputs of the forces WorkChain, in both directions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import ROLES, Engine, Role, engine_of
from aiida_vmclagrange.data.basis import BasisData, EcpData, site_symbols
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows.checks import check_run, checked_system, load_basis_and_ecp
from aiida_vmclagrange.workflows.codes import default_options
from aiida_vmclagrange.workflows.settings import Settings, resolve

_SCALARS = ("force_error", "energy_error", "max_sampling_jobs")


def to_structure(atoms: Atoms) -> orm.StructureData:
    """Elements, positions and cell alone: tags and masses would split an element into kinds."""
    cell = atoms.cell.array if atoms.pbc.any() else None
    return orm.StructureData(ase=Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=atoms.pbc))


def to_atoms(structure: orm.StructureData) -> Atoms:
    if structure.is_alloy or structure.has_vacancies:
        raise InputError("The structure has partial occupancies.")
    positions = [site.position for site in structure.sites] or None
    return Atoms(site_symbols(structure), positions, cell=structure.cell, pbc=structure.pbc)


def make_inputs(
    structure: orm.StructureData, settings: Settings, codes: dict[Role, orm.AbstractCode]
) -> dict[str, Any]:
    basis, ecps = load_basis_and_ecp(to_atoms(structure).get_chemical_symbols(), settings)
    inputs: dict[str, Any] = {
        "structure": structure,
        "basis": BasisData.from_model(basis, _name(settings["basis"])),
        "ecp": EcpData.from_model(ecps, _name(settings["ecp"])),
        "scf_code": codes["scf"],
        "vmc_code": codes["vmc"],
    }
    inputs |= {name: orm.to_aiida_type(settings[name]) for name in _SCALARS if settings[name] is not None}
    for step, role in ROLES.items():
        parameters = dict(settings[step])
        options = default_options(codes[role], engine_of(codes[role], role), settings["cores"])
        options |= parameters.pop("options")
        inputs[step] = {"parameters": orm.Dict(parameters), "options": orm.Dict(options)}
    check_inputs(inputs)
    return inputs


def _name(setting: str) -> str:
    return Path(setting).name if Path(setting).is_file() else setting.lower()


def engines_of(inputs: Mapping[str, Any]) -> tuple[Engine, Engine]:
    return engine_of(inputs["scf_code"], "scf"), engine_of(inputs["vmc_code"], "vmc")


def settings_of(inputs: Mapping[str, Any]) -> Settings:
    """The checked settings that a WorkChain's inputs stand for."""
    given = {name: inputs[name].value if name in inputs else None for name in _SCALARS}
    given |= {"basis": inputs["basis"].name, "ecp": inputs["ecp"].name}
    return resolve("fast", given | {step: inputs[step]["parameters"].get_dict() for step in ROLES})


def check_inputs(inputs: Mapping[str, Any]) -> None:
    system = checked_system(
        to_atoms(inputs["structure"]), inputs["basis"].get_model(), inputs["ecp"].get_model()
    )
    check_run(system, settings_of(inputs), *engines_of(inputs))
    for step, role in ROLES.items():
        _check_options(step, inputs[f"{role}_code"], inputs[step]["options"].get_dict())


def _check_options(step: str, code: orm.AbstractCode, options: dict[str, Any]) -> None:
    """A mistake in the last step's options must not wait for the steps before it."""
    ports = engine_of(code, ROLES[step]).calculation(step).spec().inputs["metadata"]["options"]
    if unknown := sorted(set(options) - set(ports)):
        raise InputError(f"'{step}.options.{unknown[0]}' is not an option of an AiiDA job.")
    for name, value in options.items():
        if problem := ports[name].validate(value):
            raise InputError(f"'{step}.options.{name}' is not valid: {problem.message}.")
    computer: Any = code.computer
    scheduler, resources = computer.get_scheduler(), dict(options.get("resources", {}))
    try:
        scheduler.preprocess_resources(resources, computer.get_default_mpiprocs_per_machine())
        scheduler.validate_resources(**resources)
    except (ValueError, TypeError) as error:
        raise InputError(f"'{step}.options.resources' does not suit {computer.label}: {error}.") from None
