"""Finished and running WorkChains, as plain data."""

from typing import Any

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent
from aiida.orm.utils.loaders import NodeEntityLoader

from aiida_vmclagrange.data.versions import UNITS
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows.builder import to_atoms
from aiida_vmclagrange.workflows.forces import seed_of

PROCESS_TYPE = "aiida.workflows:vmclagrange.forces"


def recent_runs(limit: int) -> list[orm.WorkChainNode]:
    """Oldest first."""
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={"process_type": PROCESS_TYPE}, tag="run")
    return query.order_by({"run": {"ctime": "desc"}}).limit(limit).all(flat=True)[::-1]


def load_run(identifier: str) -> orm.WorkChainNode:
    """By PK, UUID (or its start) or label."""
    try:
        node = NodeEntityLoader.load_entity(identifier)
    except (NotExistent, ValueError, OverflowError):
        raise InputError(f"There is no run '{identifier}' in this profile.") from None
    except MultipleObjectsError:
        raise InputError(f"'{identifier}' fits more than one node.") from None
    if node.process_type != PROCESS_TYPE:
        raise InputError(f"Node {identifier} is a {type(node).__name__}, not a run of vmclagrange.forces.")
    return node


def formula(node: orm.WorkChainNode) -> str:
    return to_atoms(node.inputs.structure).get_chemical_formula()


def method(node: orm.WorkChainNode) -> dict[str, Any]:
    scf = (
        node.outputs.orbitals.creator.inputs.parameters
        if "orbitals" in node.outputs
        else node.inputs.scf.parameters
    )
    return {
        **{name: scf.get(name) for name in ("xc", "charge", "spin")},
        "basis": node.inputs.basis.name,
        "ecp": node.inputs.ecp.name,
        "jastrow": node.inputs.optimize.parameters.get("size"),
        "scf_code": node.inputs.scf_code.full_label,
        "vmc_code": node.inputs.vmc_code.full_label,
        "seed": seed_of(node),
    }


def summary(node: orm.WorkChainNode) -> dict[str, Any]:
    """What `--json` writes."""
    result = node.outputs.forces.get_model()
    content = {
        "uuid": node.uuid,
        "symbols": list(result.symbols),
        "units": {name: UNITS[name] for name in ("energy", "forces")},
        "energy": result.energy.as_json(),
        "sampling": {"samples": result.samples, "core_seconds": result.core_seconds, "blocks": result.blocks},
        "forces": {part: estimate.as_json() for part, estimate in result.forces.items()},
        "method": method(node),
        "target_met": node.is_finished_ok,
    }
    if result.pressure:
        content["units"]["pressure"] = UNITS["pressure"]
        content["pressure"] = {part: estimate.as_json() for part, estimate in result.pressure.items()}
    return content
