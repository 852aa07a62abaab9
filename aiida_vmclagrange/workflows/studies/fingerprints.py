"""Marks by which a study finds the work that an earlier one did on the same problem."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm

from aiida_vmclagrange import __version__
from aiida_vmclagrange.data.structures import bare_atoms
from aiida_vmclagrange.model.parameters import DmcParameters
from aiida_vmclagrange.workflows.inputs.ports import engines_of, steps_in

_EXTRA = "vmclagrange_fingerprint"


def _digest(*parts: Any) -> str:
    def plain(value: Any) -> Any:
        """Storage rounds floats and may turn whole ones into integers."""
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return f"{value:.11g}" if isinstance(value, float | int) and not isinstance(value, bool) else value

    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()


def of_structure(structure: orm.StructureData) -> str:
    atoms = bare_atoms(structure)
    lengths = np.round([*atoms.positions, *atoms.cell.array], 9) + 0.0
    return _digest(atoms.get_chemical_symbols(), lengths.tolist(), atoms.pbc.tolist())


def _of_system(inputs: Mapping[str, Any]) -> list[Any]:
    tables = [inputs[name].base.attributes.get("elements") for name in ("basis", "ecp")]
    return [of_structure(inputs["structure"]), *tables]


def of_run(inputs: Mapping[str, Any], *context: Any) -> str:
    """The wavefunction and the seed. Targets, resources and the sampling's length may differ.

    `context` is what else a study has made the run depend on.
    """
    # A switch that is off counts as absent, so that a release which adds one still finds older runs.
    steps = [
        {name: value for name, value in inputs[step]["parameters"].get_dict().items() if value}
        for step in ("scf", "optimize", "response")
    ]
    steps[1].pop("fixed_samples", None)  # it follows from what release 0.1 had as `samples` alone
    keywords = inputs["sample"]["parameters"].get("keywords")
    if "dmc" in steps_in(inputs):
        steps.append(DmcParameters.from_parameters(inputs["dmc"]["parameters"].get_dict()).approximations)
    seed = inputs["seed"].value if "seed" in inputs else None
    engines = [engine.name for engine in engines_of(inputs)]
    return _digest(_of_system(inputs), steps, keywords, engines, seed, *context)


def of_reference(inputs: Mapping[str, Any], method: str) -> str:
    parameters = inputs["parameters"].get_dict() | {"methods": [method]}
    # Earlier releases allowed a PySCF whose forces were wrong here, so their results must not be found.
    mended = ["PySCF 2.15"] if method == "ccsd_t" and parameters["spin"] else []
    return _digest(_of_system(inputs), parameters, *mended)


def of_hessian(inputs: Mapping[str, Any]) -> str:
    """A Hessian comes with the steps that one release would take, so no other finds it."""
    return _digest(_of_system(inputs), inputs["parameters"].get_dict(), __version__)


def mark(node: orm.Node, fingerprint: str) -> None:
    node.base.extras.set(_EXTRA, fingerprint)


def marked(kind: type[orm.Node], only: str | None = None) -> dict[str, list[int]]:
    """The PKs of all marked nodes of a kind by fingerprint, or of `only` one; oldest first."""
    filters: Any = {f"extras.{_EXTRA}": only} if only else {"extras": {"has_key": _EXTRA}}
    query = orm.QueryBuilder().append(kind, filters=filters, project=[f"extras.{_EXTRA}", "id"], tag="node")
    found: dict[str, list[int]] = {}
    for fingerprint, pk in query.order_by({"node": "ctime"}).all():
        found.setdefault(fingerprint, []).append(pk)
    return found
