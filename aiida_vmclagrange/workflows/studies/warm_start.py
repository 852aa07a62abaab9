"""This module lets a run start from a similar one: from its Jastrow factor and its sample count."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from aiida import orm

from aiida_vmclagrange.analysis.alignment import align, aligned_jastrow, sorted_distances
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.structures import bare_atoms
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


def _kind(inputs: Mapping[str, Any]) -> str:
    """Return a key that is equal for two runs if one can start from the other's Jastrow factor."""
    atoms = bare_atoms(inputs["structure"])
    scf, form = (inputs[step]["parameters"] for step in ("scf", "optimize"))
    shared = [atoms.get_chemical_symbols(), bool(atoms.pbc.any()), scf["charge"], scf["spin"]]
    return repr(shared + [form[name] for name in ("size", "two_body", "four_body")])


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
            self._runs.setdefault(_kind(inputs_of(run)), {})[run.pk] = sorted_distances(
                bare_atoms(run.inputs.structure)
            )

    def nearest(self, inputs: Mapping[str, Any]) -> Inputs:
        """Return `initial_jastrow` and `similar_forces` for a run with these inputs.

        They come from the run of the same kind whose interatomic distances differ least. If there is no
        run of that kind, the result is empty.
        """
        if not (like := self._runs.get(_kind(inputs))):
            return {}
        atoms = bare_atoms(inputs["structure"])
        wanted = sorted_distances(atoms)
        run: Any = orm.load_node(min(like, key=lambda pk: float(np.linalg.norm(like[pk] - wanted))))
        jastrow = run.outputs.jastrow
        if align(bare_atoms(run.inputs.structure), atoms) is not None:
            jastrow = carry_jastrow(jastrow, run.inputs.structure, inputs["structure"])
        return {"initial_jastrow": jastrow, "similar_forces": run.outputs.forces}
