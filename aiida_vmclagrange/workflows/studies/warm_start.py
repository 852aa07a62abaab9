"""This module lets a run start from a similar one: from its Jastrow factor and its sample count."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from aiida import orm

from aiida_vmclagrange.analysis.alignment import align, aligned_jastrow, sorted_distances, surroundings
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.structures import bare_atoms
from aiida_vmclagrange.model.parameters import form_in
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout.provenance import inputs_of


@calcfunction
def carry_jastrow(jastrow: JastrowData, old: orm.StructureData, new: orm.StructureData) -> JastrowData:
    """Return the Jastrow factor with the rotation and the exchange of like atoms that take `old` to `new`."""
    alignment, model = align(bare_atoms(old), bare_atoms(new)), jastrow.get_model()
    return JastrowData.holding(aligned_jastrow(model, alignment) if alignment else model)


def has_jastrow(inputs: Mapping[str, Any]) -> bool:
    """Return whether the inputs of a run already have a Jastrow factor, to start from or to keep."""
    return "initial_jastrow" in inputs or "jastrow" in inputs.get("previous", {})


def _kinds(inputs: Mapping[str, Any]) -> list[tuple[str, Array]]:
    """Return the kinds of run that these inputs belong to, the narrowest first.

    Each is a key that is equal for two runs of which one can start the other, and the numbers by which such
    runs are compared. The first kind has the same atoms, charge and spin. Only a transferable Jastrow factor
    has a second, which has the same elements.
    """
    atoms, scf = bare_atoms(inputs["structure"]), inputs["scf"]["parameters"]
    form, symbols = form_in(inputs["optimize"]["parameters"].get_dict()), atoms.get_chemical_symbols()
    shared, state = (form, bool(atoms.pbc.any())), (scf["charge"], scf["spin"])
    if form["form"] == "paper" or form["four_body"]:
        return [(repr((shared, symbols, state)), sorted_distances(atoms))]
    return [
        (repr((shared, sorted(symbols), state)), sorted_distances(atoms)),
        (repr((shared, sorted(set(symbols)))), surroundings(atoms)),
    ]


class WarmStarts:
    """A `WarmStarts` holds the finished runs that a new run may start from.

    It keeps their PKs and their interatomic distances, and no nodes, since each would slow the daemon.
    """

    def __init__(self, runs: Iterable[Any] = ()) -> None:
        self._runs: dict[str, dict[int, Array]] = {}
        for run in runs:
            self.add(run)

    def add(self, run: Any) -> None:
        """Add a finished run. One without a Jastrow factor is ignored."""
        if "jastrow" in run.outputs:
            for kind, geometry in _kinds(inputs_of(run)):
                self._runs.setdefault(kind, {})[run.pk] = geometry

    def _nearest_of(self, kind: str, wanted: Array) -> Any:
        if not (like := self._runs.get(kind)):
            return None
        return orm.load_node(min(like, key=lambda pk: float(np.linalg.norm(like[pk] - wanted))))

    def nearest(self, inputs: Mapping[str, Any]) -> Inputs:
        """Return `initial_jastrow` and `similar_forces` for a run with these inputs.

        They come from the run of the same atoms whose interatomic distances differ least. If there is none,
        a transferable factor may come from other atoms, whose error bars and cost say nothing of these.
        Otherwise the result is empty.
        """
        same_atoms, *wider = _kinds(inputs)
        if (run := self._nearest_of(*same_atoms)) is None:
            other = self._nearest_of(*wider[0]) if wider else None
            return {} if other is None else {"initial_jastrow": other.outputs.jastrow}
        jastrow, old, new = run.outputs.jastrow, run.inputs.structure, inputs["structure"]
        if not jastrow.get_model().is_transferable and align(bare_atoms(old), bare_atoms(new)) is not None:
            jastrow = carry_jastrow(jastrow, old, new)
        return {"initial_jastrow": jastrow, "similar_forces": run.outputs.forces}
