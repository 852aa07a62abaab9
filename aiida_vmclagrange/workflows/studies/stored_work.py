"""This module finds the runs, reference jobs and Hessians that earlier studies have left in the profile.

It goes by the stored inputs alone, so it finds the work of any release. `readout.releases` says which of
that work may be used.
"""

import json
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.workflows.readout.provenance import PROCESS_TYPE
from aiida_vmclagrange.workflows.readout.study_summaries import STUDIES
from aiida_vmclagrange.workflows.studies import fingerprints

_CORRELATED_SCAN = "aiida.workflows:vmclagrange.correlated_scan"
# The studies that take over each other's runs. A point of a correlated scan serves only that scan.
_SHARING = [
    kind for kind, name in STUDIES.items() if kind != _CORRELATED_SCAN and name != "finite_difference"
]


class StoredProcesses:
    """An index, by geometry, of the processes of one type that certain WorkChains have called.

    One query builds it. A look-up takes one more if its geometry is in the index. No node is loaded.

    Args:
        process_type: The type of the processes, which have a `structure` among their inputs.
        readers: The other inputs in which two of these processes must agree.
        callers: The `QueryBuilder` filters on the WorkChains that have called them.
    """

    def __init__(self, process_type: str, readers: fingerprints.Readers, callers: Any = None) -> None:
        of_type, link = {"process_type": process_type}, {"label": "structure"}
        query = orm.QueryBuilder().append(orm.WorkChainNode, filters=callers, tag="caller")
        query.append(orm.ProcessNode, filters=of_type, with_incoming="caller", project="id", tag="own")
        query.append(orm.StructureData, with_outgoing="own", edge_filters=link, project="attributes")
        self._readers, self._by_geometry = readers, defaultdict(list)
        self._digests: dict[tuple[str, int], str | None] = {}
        for pk, structure in query.order_by({"own": "ctime"}).all():
            self._by_geometry[fingerprints.of_geometry(structure)].append(pk)

    def _digest(self, label: str, pk: int, attributes: Json) -> str | None:
        """Return the digest of a stored input, or None if this release cannot read it.

        The runs of a study share most of their input nodes, so each node is read only once.
        """
        if (label, pk) not in self._digests:
            try:
                self._digests[label, pk] = fingerprints.digest(self._readers[label](attributes))
            except (InputError, TypeError):
                self._digests[label, pk] = None
        return self._digests[label, pk]

    def matching(self, inputs: Mapping[str, Any]) -> list[int]:
        """Return the PKs of the processes that had the same fingerprint as these inputs, oldest first."""
        # AiiDA stores 14 digits, which can tip a coordinate over to the next multiple of 1e-9 angstrom.
        text = json.dumps(inputs["structure"].base.attributes.all)
        as_stored = json.loads(text, parse_float=lambda number: float(f"{float(number):.14g}"))
        if not (pks := self._by_geometry.get(fingerprints.of_geometry(as_stored))):
            return []
        query = orm.QueryBuilder()
        query.append(orm.ProcessNode, filters={"id": {"in": pks}}, project="id", tag="own")
        edge: Any = {"edge_filters": {"label": {"in": list(self._readers)}}, "edge_project": "label"}
        query.append(orm.Data, with_outgoing="own", project=["id", "attributes"], **edge)
        stored: dict[int, dict[str, str | None]] = defaultdict(dict)
        for pk, input_pk, attributes, label in query.all():
            stored[pk][label] = self._digest(label, input_pk, attributes)
        wanted = fingerprints.of_inputs(self._readers, inputs)
        return [pk for pk in pks if stored[pk] == wanted]


def stored_runs(correlated_scan: Json | None = None) -> StoredProcesses:
    """Return the runs of `vmclagrange.forces` that a study may take over.

    A correlated scan passes its input `scan`, and gets only the runs of correlated scans with the same.
    """
    if correlated_scan is None:
        return StoredProcesses(PROCESS_TYPE, fingerprints.RUN, {"process_type": {"in": _SHARING}})
    query = orm.QueryBuilder()
    query.append(orm.WorkChainNode, filters={"process_type": _CORRELATED_SCAN}, project="id", tag="study")
    query.append(orm.Dict, with_outgoing="study", edge_filters={"label": "scan"}, project="attributes")
    wanted = fingerprints.digest(correlated_scan)
    same = [pk for pk, scan in query.all() if fingerprints.digest(scan) == wanted]
    # AiiDA refuses an empty list, and no node has the PK 0.
    return StoredProcesses(PROCESS_TYPE, fingerprints.RUN, {"id": {"in": same or [0]}})
