"""This module makes the inputs of `vmclagrange.forces` and `vmclagrange.biased`, and checks them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida import orm
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import ROLES, STEPS, Role, engine_of
from aiida_vmclagrange.data.basis import BasisData, EcpData
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.structures import bare_atoms, site_symbols, to_structure
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.trexio.foreign import read_foreign_trexio
from aiida_vmclagrange.model.basis import BasisSet, EcpSet
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.workflows.inputs import checks, controls, forms, ports, previous, restart
from aiida_vmclagrange.workflows.inputs.codes import is_usable, stand_in
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.request import CheckedRun, Request
from aiida_vmclagrange.workflows.readout.provenance import inputs_of, refuse_correlated_point


def _table_name(setting: str) -> str:
    return Path(setting).name if Path(setting).is_file() else setting.lower()


def system_inputs(
    structure: Atoms | orm.StructureData, basis: BasisSet, ecps: EcpSet, settings: Settings
) -> Inputs:
    """Return the nodes of a structure, and of the basis and the ECP of its elements."""
    node = to_structure(structure)
    elements = dict.fromkeys(site_symbols(node))
    shells = BasisData.holding({element: basis[element] for element in elements}, _table_name(settings.basis))
    cores = EcpData.holding({element: ecps[element] for element in elements}, _table_name(settings.ecp))
    return {"structure": node, "basis": shells, "ecp": cores}


def _request_inputs(request: Request, roles: Iterable[Role]) -> Inputs:
    inputs: Inputs = ports.limit_inputs(request.settings)
    inputs |= {} if request.seed is None else {"seed": request.seed}
    for role in roles:
        inputs[f"{role}_code"] = code = request.code(role)
        steps = (*STEPS[role], *["dmc"] * (role == "vmc" and request.settings.runs_step("dmc")))
        inputs |= {step: ports.step_inputs(step, request.settings, code) for step in steps}
    forms.mark_as_chosen(inputs["optimize"]["parameters"], request.chosen)
    return inputs


def forces_inputs(run: CheckedRun, initial_jastrow: JastrowData | None = None) -> Inputs:
    """Return the inputs of a new run of `vmclagrange.forces`, which may start from a Jastrow factor."""
    settings = run.request.settings
    inputs = system_inputs(run.structure_node(), run.basis, run.ecps, settings)
    inputs |= {"protocol": orm.Str(settings.protocol)} | _request_inputs(run.request, STEPS)
    if initial_jastrow is not None:
        inputs["initial_jastrow"] = initial_jastrow
        previous.check(inputs, settings)
    return inputs


def continued_inputs(run: Any, seed: int | None, overrides: Overrides | None, **options: Any) -> Inputs:
    """Return the inputs of a run that goes on from an earlier one, for `get_builder_from_run`.

    The earlier run's settings and resources hold unless they are changed, but its budget does not.
    """
    restart.require_ended(run)
    refuse_correlated_point(run)
    earlier = inputs_of(run)
    before = replace(ports.settings_of(earlier), max_core_hours=None)
    request = Request.parse(before, seed, overrides, **options)
    if (request.settings.basis, request.settings.ecp) != (before.basis, before.ecp):
        raise InputError("A run cannot go on with another basis or ECP.")
    if request.settings.optimize.orbitals != before.optimize.orbitals:
        raise InputError("A run cannot go on with another value of 'optimize.orbitals'.")
    request = _on_earlier_codes(request, earlier).warn_of_unused()
    checks.check_method(request.settings, request.engine("vmc"))
    carried = ("protocol", "structure", "basis", "ecp", "initial_jastrow")
    inputs = {name: earlier[name] for name in carried if name in earlier}
    inputs |= restart.work_of(run) | _request_inputs(request, STEPS)
    inputs |= controls.cleaning(earlier)
    for step in inputs.keys() & ports.steps_in(earlier):
        inputs[step] |= controls.given_in(earlier[step])
    _check_problem(inputs, request.settings)
    return inputs


def _on_earlier_codes(request: Request, earlier: Mapping[str, Any]) -> Request:
    """Return the request with the earlier code and job options of each step whose code is not named again.

    An imported run's code cannot run here, so the user's own code of that label takes its place.
    """
    settings, codes = request.settings, dict(request.codes)
    for step in ports.steps_in(earlier):
        port = f"{ROLES[step]}_code"
        if port in {*settings.given, *request.codes}:
            continue
        if not is_usable(earlier[port]):
            codes[port] = stand_in(earlier[port], ROLES[step])
        else:
            codes[port], kept = earlier[port], earlier[step]["options"].get_dict()
            if settings.cores:
                kept.pop("resources", None)
            settings = settings.with_step(step, options=kept | dict(settings.of_step(step).options))
    return replace(request, settings=settings, codes=codes)


def _trexio_node(path: Path) -> orm.SinglefileData | orm.FolderData:
    """Return the file as a node. TREXIO's text back end is a folder."""
    return orm.FolderData(tree=path.resolve()) if path.is_dir() else orm.SinglefileData(path.resolve())


def _system_in(trexio: Path) -> System | None:
    """Return the atoms of a TREXIO file, or None if it has a fault, with which its run will end."""
    try:
        return read_foreign_trexio(trexio).orbitals.system
    except InputError:
        return None


def biased_inputs(request: Request, trexio: Path, system: System | None = None) -> Inputs:
    """Return the inputs of `vmclagrange.biased` for a TREXIO file or folder, whose `system` may be known."""
    system = system or _system_in(trexio)
    request = request.for_atoms(system.symbols if system else (), bool(system and system.cell is not None))
    forms.check_form(request.settings, request.engine("vmc"))
    return _request_inputs(request.warn_of_unused(has_scf=False), ["vmc"]) | {"trexio": _trexio_node(trexio)}


def _check_problem(inputs: Mapping[str, Any], settings: Settings) -> None:
    atoms = bare_atoms(inputs["structure"])
    system = checks.checked_system(atoms, inputs["basis"].get_model(), inputs["ecp"].get_model())
    checks.check_run(system, settings, *ports.engines_of(inputs))
    previous.check(inputs, settings)
    electrons = round(system.charges.sum() - settings.scf.charge)
    for label, neighbour in inputs.get("neighbours", {}).items():
        checks.check_correlated_sampling(settings, ports.engines_of(inputs)[1])
        orbitals = neighbour.get_model()
        if orbitals.system.symbols != system.symbols or sum(orbitals.electrons) != electrons:
            raise InputError(f"The neighbour '{label}' has other atoms or electrons than the structure.")


def check_forces_inputs(inputs: Mapping[str, Any]) -> Settings:
    """Check the inputs of a run at launch, since a builder can be changed, and return its settings."""
    settings = ports.settings_of(inputs)
    _check_problem(inputs, settings)
    ports.check_step_options(inputs)
    return settings


def check_biased_inputs(inputs: Mapping[str, Any]) -> None:
    """Check the inputs of `vmclagrange.biased` at launch. A fault in its file becomes an exit code."""
    forms.check_form(ports.settings_of(inputs), engine_of(inputs["vmc_code"], "vmc"))
    ports.check_step_options(inputs)
