"""This module computes fingerprints, which are equal if two processes solve the same problem.

A fingerprint is this release's reading of a process's inputs, in which a setting that an older node lacks has
the default of a job's parameters, so that its Jastrow factor has the form `paper`. Both sides of a comparison
are read afresh, so a fingerprint may change between releases.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from functools import reduce
from operator import itemgetter
from typing import Any

import numpy as np
from aiida import orm

from aiida_vmclagrange.calcjobs.engines import engine_name
from aiida_vmclagrange.model.hessian import HessianParameters
from aiida_vmclagrange.model.parameters import PARAMETERS, DmcParameters, StepParameters
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.reference import ReferenceParameters

# For the link label of each input that matters, the function that picks from its attributes what matters.
Readers = Mapping[str, Callable[[Json], Any]]
MARK = "vmclagrange_fingerprint"


def _reader(kind: type[StepParameters], *ignored: str) -> Callable[[Json], Json]:
    """Return the reader of a `parameters` port, which leaves out the `ignored` settings."""

    def read(stored: Json) -> Json:
        parameters = kind.from_parameters(stored).to_parameters()
        return {name: value for name, value in parameters.items() if name not in ignored}

    return read


def _optimization(stored: Json) -> Json:
    """Read the parameters of an optimisation, in which the form counts only if there is a Jastrow factor."""
    unused = ("form", "two_body", "four_body") if stored.get("size") == "none" else ()
    return _reader(PARAMETERS["optimize"], *unused)(stored)


_TABLES: Readers = dict.fromkeys(("basis", "ecp"), itemgetter("elements"))
# Two runs must share their wavefunction and their seed. Targets, resources and sample counts may differ.
RUN: Readers = {
    **_TABLES,
    **{f"{step}__parameters": _reader(PARAMETERS[step]) for step in ("scf", "response")},
    "optimize__parameters": _optimization,
    **dict.fromkeys(("scf_code", "vmc_code"), lambda code: engine_name(code["input_plugin"])),
    "sample__parameters": _reader(PARAMETERS["sample"], "samples", "blocks"),
    "dmc__parameters": lambda stored: DmcParameters.from_parameters(stored).approximations,
    "seed": itemgetter("value"),
}
REFERENCE: Readers = {**_TABLES, "parameters": _reader(ReferenceParameters, "methods")}
HESSIAN: Readers = {**_TABLES, "parameters": _reader(HessianParameters)}


def digest(*parts: Any) -> str:
    """Return a hash of plain data that is the same before and after AiiDA has stored it."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        # Storage rounds floats, and may turn whole ones into integers.
        return f"{value:.11g}" if isinstance(value, float | int) and not isinstance(value, bool) else value

    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()


def of_geometry(structure: Json) -> tuple[Any, ...]:
    """Return the elements, the positions and cell to 1e-9 angstrom, and the periodicity, as one dict key.

    `structure` holds the attributes of a `StructureData`, so that a query can give it without a node.
    """
    elements = {kind["name"]: kind["symbols"][0] for kind in structure["kinds"]}
    symbols = tuple(elements[site["kind_name"]] for site in structure["sites"])
    # Adding zero turns -0.0 into 0.0.
    lengths = np.round([*(site["position"] for site in structure["sites"]), *structure["cell"]], 9) + 0.0
    return symbols, tuple(map(tuple, lengths.tolist())), tuple(structure[f"pbc{axis}"] for axis in "123")


def of_structure(structure: orm.StructureData) -> str:
    """Return the digest of a geometry. The ASE calculator derives its seeds from it, so keep it as it is."""
    return digest(*of_geometry(structure.base.attributes.all))


def of_inputs(readers: Readers, inputs: Mapping[str, Any]) -> dict[str, str]:
    """Return the digest of each input that `readers` names, by its link label. Absent inputs are left out."""
    digests: dict[str, str] = {}
    for label, read in readers.items():
        node = reduce(lambda namespace, name: namespace.get(name, {}), label.split("__"), inputs)
        if isinstance(node, orm.Node):
            digests[label] = digest(read(node.base.attributes.all))
    return digests


def of_run(inputs: Mapping[str, Any], purpose: str) -> str:
    """Return one digest for the inputs of `vmclagrange.forces`, and for the `purpose` that the run serves."""
    return digest(of_structure(inputs["structure"]), of_inputs(RUN, inputs), purpose)


def mark(node: orm.Node, fingerprint: str) -> None:
    """Put a digest from `of_run` on a run that no study has called, so that `interrupted_work` finds it."""
    node.base.extras.set(MARK, fingerprint)
