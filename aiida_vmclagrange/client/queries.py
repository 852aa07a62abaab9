"""This module finds runs, studies and other nodes in a profile."""

import re
from itertools import islice
from typing import Any

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent
from ase.formula import Formula

from aiida_vmclagrange.data.records import ForcesData, JastrowData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.jastrow import FORMS
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.provenance import PROCESS_TYPE, is_dmc, run_of
from aiida_vmclagrange.workflows.readout.study_summaries import STUDIES

_NAMED_BY_USERS = orm.WorkChainNode, orm.StructureData, ForcesData, JastrowData
_MOST_LISTED = 5


def _hill(formula: str) -> str:
    try:
        return Formula(formula, strict=True).format("hill")
    except ValueError:
        raise InputError(f"'{formula}' is not a chemical formula.") from None


def _latest(process_types: list[str] | None, group: str | None, limit: int | None) -> orm.QueryBuilder:
    """Return a query for the WorkChains of these types, or of any for None, newest first and tagged `run`."""
    filters = {} if process_types is None else {"process_type": {"in": process_types}}
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters=filters, tag="run", project="*")
    if group is not None:
        if not orm.QueryBuilder().append(orm.Group, filters={"label": group}).count():
            raise InputError(f"There is no group '{group}' in this profile.")
        query.append(orm.Group, with_node="run", filters={"label": group})
    return query.order_by({"run": {"ctime": "desc"}}).limit(limit)


def find_runs(
    *,
    formula: str | None = None,
    xc: str | None = None,
    basis: str | None = None,
    jastrow: str | None = None,
    protocol: str | None = None,
    group: str | None = None,
    max_error: float | None = None,
    limit: int | None = None,
    method: str | None = None,
    jastrow_form: str | None = None,
) -> list[orm.WorkChainNode]:
    """Return the runs of `vmclagrange.forces` that meet all the given conditions, oldest first.

    Args:
        formula: The chemical formula, with its elements in any order. Only runs with forces can match.
        xc: The functional of the orbitals.
        basis: The name of the basis set.
        jastrow: The size of the Jastrow factor.
        protocol: The name of the protocol.
        group: The label of an AiiDA group that holds the runs.
        max_error: The largest error bar of a force, in hartree/bohr. Only runs with forces can match.
        limit: The largest number of runs to return. The latest are kept.
        method: Either "vmc" or "dmc".
        jastrow_form: The form of the Jastrow factor, either "dtn" or "paper".
    """
    if method not in (None, "vmc", "dmc"):
        raise InputError(f"Unknown method '{method}': choose from vmc, dmc.")
    if (form := jastrow_form and jastrow_form.lower()) not in (None, *FORMS):
        raise InputError(f"Unknown Jastrow form '{jastrow_form}': choose from {', '.join(FORMS)}.")
    query = _latest([PROCESS_TYPE], group, None if method or form else limit)
    by_input = {
        ("scf__parameters", "xc"): xc,
        ("optimize__parameters", "size"): jastrow,
        ("basis", "name"): basis,
        ("protocol", "value"): protocol,
    }
    for (link, attribute), value in by_input.items():
        if value is not None:
            spellings = {f"attributes.{attribute}": {"in": list({value, value.lower()})}}
            query.append(orm.Data, with_outgoing="run", edge_filters={"label": link}, filters=spellings)
    of_result: Json = {} if formula is None else {"attributes.formula": _hill(formula)}
    if max_error is not None:
        of_result["attributes.largest_error"] = {"<=": float(max_error)}
    if of_result:
        query.append(ForcesData, with_incoming="run", edge_filters={"label": "forces"}, filters=of_result)
    # A query cannot ask for a link that is absent, and an older run has stored no form.
    runs = (run for run in query.all(flat=True) if method is None or is_dmc(run) == (method == "dmc"))
    runs = (run for run in runs if form is None or summaries.jastrow_entries(run)["jastrow_form"] == form)
    return list(islice(runs, limit))[::-1]


def find_studies(group: str | None, limit: int) -> list[orm.WorkChainNode]:
    """Return the latest `limit` studies, oldest first. With a `group`, only its members count."""
    return _latest(list(STUDIES), group, limit).all(flat=True)[::-1]


def nodes_in_group(label: str) -> list[orm.WorkChainNode]:
    """Return the runs and studies in the group with this label, oldest first."""
    return _latest(None, label, None).all(flat=True)[::-1]


def _matching(column: str, condition: Any) -> list[Any]:
    query = orm.QueryBuilder().append(orm.Node, filters={column: condition}, tag="node")
    return query.order_by({"node": {"id": "desc"}}).limit(_MOST_LISTED).all(flat=True)


def _named(identifier: str) -> list[Any]:
    """Return the nodes that a name fits. AiiDA would take the label `c1` for a UUID, and `300` for a PK."""
    # In AiiDA, a final exclamation mark says that a name is a label.
    if identifier.endswith("!"):
        return _matching("label", identifier[:-1])
    labelled = _matching("label", identifier) if identifier else []
    numbered = _matching("id", int(identifier)) if re.fullmatch("[0-9]{1,9}", identifier) else []
    if labelled:
        rivals = [node for node in numbered if isinstance(node, _NAMED_BY_USERS) and node not in labelled]
        return labelled + rivals
    if numbered:
        return numbered
    # `list` prints eight digits of a UUID, which may all be decimal.
    digits = identifier.lower().replace("-", "")
    if not re.fullmatch("[0-9a-f]{1,32}", digits) or (identifier.isdecimal() and len(identifier) < 8):
        return []
    try:
        return [orm.load_node(uuid=digits)]
    except (NotExistent, ValueError):
        return []
    except MultipleObjectsError:
        raise InputError(f"'{identifier}' is the start of more than one UUID.") from None


def load_node(identifier: str, noun: str) -> Any:
    """Return the one node with this label, PK, UUID or start of a UUID.

    Raises:
        InputError: If no node fits, or several do. Its message calls the wanted node by the `noun`.
    """
    nodes = _named(str(identifier))
    if not nodes:
        raise InputError(f"There is no {noun} '{identifier}' in this profile.")
    if len(nodes) > 1:
        uuids = ", ".join(node.uuid[:13] for node in nodes)
        raise InputError(f"'{identifier}' fits more than one node. Name one by its UUID: {uuids}.")
    return nodes[0]


def load_run(identifier: str) -> orm.WorkChainNode:
    """Return the run with this label, PK, UUID or start of a UUID. A `forces` node stands for its run.

    Raises:
        InputError: If no node fits, several do, or the node is not a run.
    """
    node = load_node(identifier, "run")
    if isinstance(node, ForcesData):
        node = run_of(node) or node
    if node.process_type != PROCESS_TYPE:
        raise InputError(f"Node {identifier} is a {type(node).__name__}, not a run of vmclagrange.forces.")
    return node


def load_jastrow(identifier: str) -> JastrowData:
    """Return the Jastrow factor that the identifier names, or that of the run which it names."""
    node = load_node(identifier, "run or Jastrow factor")
    if isinstance(node, orm.ProcessNode) and "jastrow" in node.outputs:
        node = node.outputs.jastrow
    if not isinstance(node, JastrowData):
        raise InputError(f"Node {identifier} has no Jastrow factor.")
    return node
