"""This module has the study that compares QMC forces with those of reference methods or of a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ProcessBuilder, if_
from ase.formula import Formula

from aiida_vmclagrange.analysis.rmse import Labels, compare_methods
from aiida_vmclagrange.data.records import ForcesData
from aiida_vmclagrange.data.structures import bare_atoms
from aiida_vmclagrange.data.versions import UNITS, study_result
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.results.reference_forces import ReferenceForces
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.reference import METHODS, method_key
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.runtime.lean import LeanWorkChain
from aiida_vmclagrange.workflows.inputs import controls
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.methods import comparable_texts, jastrow_text
from aiida_vmclagrange.workflows.readout.provenance import run_of, vmc_forces_of
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.reference import (
    Frame,
    ReferenceRequest,
    ReferenceWorkChain,
    WithReferences,
)

# For each kind of run, the title of each row of the table and the part of the forces that it shows. Optimised
# orbitals make the energy stationary, so their forces need no correction.
_QMC_ROWS = {
    "frozen": {"VMC(biased)": "biased", "VMC(unbiased)": "unbiased"},
    "optimized": {"VMC(optimized)": "biased"},
    "dmc": {"DMC(biased)": "biased", "DMC(unbiased)": "unbiased"},
}
_KINDS = {"frozen": "VMC", "optimized": "optimised orbitals", "dmc": "DMC"}


def _molecule(formula: str, frames: list[Any], reference: str) -> Json:
    """Return the comparison of one molecule's frames against the method whose title is `reference`."""
    methods = {
        title: Labels.from_runs([frame[kind].get_model() for frame in frames], part)
        for kind, rows in _QMC_ROWS.items()
        if kind in frames[0]
        for title, part in rows.items()
    }
    diagnostics = {}
    for key in (key for key in METHODS if key in frames[0]):
        found = [frame[key].get_model() for frame in frames]
        methods[METHODS[key].title] = Labels(np.array([result.forces.ravel() for result in found]))
        if all(result.diagnostics for result in found):
            diagnostics = {name: [result.diagnostics[name] for result in found] for name in ("t1", "d1")}
    if "given" in frames[0]:
        given = [frame["given"].get_array("forces").ravel() for frame in frames]
        methods[reference] = Labels(np.array(given))
    summary = {"formula": formula, "frames": len(frames), "diagnostics": diagnostics}
    return summary | compare_methods(methods, reference)


@calcfunction
def compare_forces(reference: orm.Str, **frames: Any) -> orm.Dict:
    """Return, for each molecule, the root-mean-square error (RMSE) between the forces of each two methods.

    Args:
        reference: The key of the method to measure against. If the frames have `given` forces, those are the
            reference, and this is only their title.
        **frames: For each frame, its QMC forces under `frozen`, `optimized` or `dmc`, and the result of each
            reference method under that method's key.
    """
    is_given = any("given" in frame for frame in frames.values())
    title = reference.value if is_given else METHODS[reference.value].title
    molecules: dict[str, list[Any]] = {}
    for _, frame in sorted(frames.items()):
        symbols = next(frame[kind] for kind in _QMC_ROWS if kind in frame).base.attributes.get("symbols")
        molecules.setdefault(Formula.from_list(symbols).format("hill"), []).append(frame)
    content = {
        "reference": title,
        "units": {"forces": UNITS["forces"]},
        "molecules": [_molecule(formula, group, title) for formula, group in molecules.items()],
    }
    return study_result("compare", content)


def _by_frame(runs: Sequence[Any]) -> list[tuple[Frame, dict[str, ForcesData]]]:
    """Return each frame of the runs, with its forces by kind of run.

    Of several runs of one kind on one frame, the one with the smallest error bars counts.
    """
    frames: dict[tuple[str, int, int], tuple[Frame, dict[str, ForcesData]]] = {}
    methods: dict[str, set[str]] = {}
    for run in runs:
        if "forces" not in run.outputs:
            raise InputError(f"Run {run.pk} has no forces.")
    for run, factor in zip(runs, comparable_texts([jastrow_text(run) for run in runs]), strict=True):
        method = summaries.method(run)
        name = "{xc}/{basis}/{ecp}/".format(**method) + factor
        results = {"optimized" if method["optimized_orbitals"] else "frozen": (name, vmc_forces_of(run))}
        if "dmc" in method:
            results["dmc"] = f"DMC with {summaries.dmc_text(method['dmc'])}", run.outputs.forces
        frame = Frame(run.inputs.structure, method["charge"], method["spin"])
        _, kinds = frames.setdefault((fingerprints.of_structure(frame.structure), *frame[1:]), (frame, {}))
        for kind, (name, forces) in results.items():
            methods.setdefault(kind, set()).add(name)
            rivals = [forces, *([kinds[kind]] if kind in kinds else [])]
            kinds[kind] = min(rivals, key=lambda forces: forces.base.attributes.get("largest_error"))
    if not frames:
        raise InputError("There are no runs to compare.")
    if mixed := next((sorted(names) for names in methods.values() if len(names) > 1), None):
        raise InputError(f"The runs mix {mixed[0]} with {mixed[1]}: compare one method at a time.")
    everywhere = set.intersection(*(set(kinds) for _, kinds in frames.values()))
    if lacking := [kind for kind in _KINDS if kind in methods and kind not in everywhere]:
        raise InputError(f"The runs with {_KINDS[lacking[-1]]} and those without are not on the same frames.")
    return list(frames.values())


def _given_inputs(file: ReferenceForces, frames: Mapping[str, tuple[Frame, dict[str, ForcesData]]]) -> Inputs:
    """Return the inputs `given` and `reference` from a file, which must have forces for every frame."""
    given, computed = {}, []
    for key, (frame, kinds) in frames.items():
        result = next(iter(kinds.values()))
        if (forces := file.on(bare_atoms(frame.structure))) is None:
            raise InputError(
                f"{file.path} has no frame with the atoms and positions of run {run_of(result).pk}."
            )
        given[key] = forces
        computed.append(result.get_model().forces["unbiased"].value)
    file.require_plausible(list(given.values()), computed)
    nodes = {key: orm.ArrayData({"forces": forces}) for key, forces in given.items()}
    return {"given": nodes, "reference": orm.Str(file.path.name)}


class CompareWorkChain(WithReferences, LeanWorkChain):
    """This study runs reference methods on the frames of finished runs, and gives the RMSE of every pair."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input_namespace(
            "vmc", valid_type=ForcesData, dynamic=True, help="Forces by frame and kind of run."
        )
        spec.input("reference", valid_type=orm.Str, help="The method that the others are measured against.")
        spec.input_namespace(
            "given",
            valid_type=orm.ArrayData,
            dynamic=True,
            required=False,
            help="For each frame an array `forces` in hartree/bohr, which replaces the reference method.",
        )
        controls.define_cleaning(spec)
        spec.expose_outputs(ReferenceWorkChain)
        spec.outputs["references"].required = False
        spec.output("result", valid_type=orm.Dict, help="The RMSE of each pair of methods, by molecule.")
        own: Any = cls
        spec.outline(if_(own.should_run_references)(own.run_references, own.inspect_references), own.results)

    @classmethod
    def get_builder_from_runs(
        cls,
        runs: Sequence[orm.WorkChainNode],
        reference: str | Path = "CCSD(T)",
        *,
        reference_unit: str | None = None,
        **request: Any,
    ) -> ProcessBuilder:
        """Return a builder that compares finished runs of `vmclagrange.forces`.

        Args:
            runs: The runs. They may be of three kinds: VMC with frozen or with optimised orbitals, and DMC.
                Those of one kind must share their method.
            reference: The method to measure against, or the `Path` of a file of frames with forces. With a
                file, only the `methods` that are named are run.
            reference_unit: The unit of the forces in that file.
            **request: The arguments of `ReferenceWorkChain.get_builder_from_frames`.
        """
        frames = {f"structure_{index:06d}": frame for index, frame in enumerate(_by_frame(runs), start=1)}
        inputs: Inputs = {"vmc": {key: kinds for key, (_, kinds) in frames.items()}}
        wanted = ReferenceRequest(**request)
        if isinstance(reference, Path):
            inputs |= _given_inputs(ReferenceForces.read(reference, reference_unit), frames)
            wanted = wanted._replace(methods=request.get("methods", ()))
        else:
            inputs["reference"] = orm.Str(method_key(reference))
            wanted = wanted._replace(methods=[*wanted.methods, reference])
        if wanted.methods:
            structures = {key: frame for key, (frame, _) in frames.items()}
            inputs["references"] = wanted.inputs_for(structures)
        return filled(cls, inputs)

    def results(self) -> None:
        """Compare the forces of all methods, and attach the result."""
        found = self.reference_results()
        frames = {key: dict(kinds) | found.get(key, {}) for key, kinds in self.inputs.vmc.items()}
        for key, forces in self.inputs.get("given", {}).items():
            frames[key]["given"] = forces
        if found:
            self.out("references", found)
        self.out("result", compare_forces(self.inputs.reference, **frames))
