"""This module has the study of energies and forces against the size and form of the Jastrow factor."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ProcessBuilder, if_, while_
from ase import Atoms

from aiida_vmclagrange.analysis.jastrow_sizes import Variant, compare_variants
from aiida_vmclagrange.analysis.rmse import Labels
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.versions import UNITS, study_result
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.jastrow import SIZES
from aiida_vmclagrange.model.reference import METHODS
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.request import CheckedRun, Request, checked_frames
from aiida_vmclagrange.workflows.readout.link_labels import keyed
from aiida_vmclagrange.workflows.readout.provenance import run_of
from aiida_vmclagrange.workflows.studies.frames import study_inputs
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain
from aiida_vmclagrange.workflows.studies.reference import Frame, ReferenceRequest, WithReferences
from aiida_vmclagrange.workflows.studies.warm_start import has_jastrow

_TERMS = {"3b": False, "4b": True}


def check_study(frames: list[Atoms], sizes: Sequence[str]) -> None:
    """Raise `InputError` for an unknown size of Jastrow factor, or for frames of different molecules."""
    if not sizes or not set(sizes) <= set(SIZES):
        raise InputError(f"The sizes must be among {', '.join(SIZES)}, not '{','.join(sizes)}'.")
    if len({tuple(atoms.numbers) for atoms in frames}) > 1:
        raise InputError("A parameter study takes frames of one molecule, with the atoms in one order.")


def _with_factor(run: CheckedRun, size: str, four_body: bool) -> CheckedRun:
    if run.request.settings.method == "dmc":
        raise InputError("A parameter study ranks Jastrow factors by VMC: leave out --method dmc.")
    settings = run.request.settings.with_step("optimize", size=size, four_body=four_body)
    chosen = tuple(name for name in run.request.chosen if name != "four_body")
    return run._replace(request=replace(run.request, settings=settings, chosen=chosen))


def parameter_study_inputs(
    frames: Mapping[str, CheckedRun], sizes: Sequence[str], reference: ReferenceRequest | None
) -> Inputs:
    """Return the inputs of `ParameterStudyWorkChain`.

    Args:
        frames: The request of each frame by its link label, checked with a Jastrow factor of any size.
        sizes: The sizes of Jastrow factor. Each runs with and without four-body terms.
        reference: The reference method, or None to measure against the largest factor.
    """
    runs = {
        f"{key}_{size}_{terms}": _with_factor(run, size, four_body)
        for key, run in frames.items()
        for size in sizes
        for terms, four_body in _TERMS.items()
    }
    inputs = study_inputs(runs)
    if reference is not None:
        states = {key: (run.structure_node(), run.request.settings.scf) for key, run in frames.items()}
        named = {key: Frame(structure, scf.charge, scf.spin) for key, (structure, scf) in states.items()}
        inputs["references"] = reference.inputs_for(named)
    return inputs


@calcfunction
def with_four_body_terms(jastrow: JastrowData) -> JastrowData:
    """Return the same function as a factor whose four-body terms, so far zero, can be optimised."""
    return JastrowData.holding(jastrow.get_model().with_four_body_terms())


@calcfunction
def compare_jastrow_factors(**nodes: Any) -> orm.Dict:
    """Return the table of the Jastrow factors, with the energy and the RMSE of the forces of each.

    `nodes` has the `forces` and the `jastrow` of each run under its key. Under `references` it may have one
    reference result for each frame.
    """
    found = [node.get_model() for _, node in sorted(nodes.pop("references", {}).items())]
    variants: dict[tuple[str, bool], Variant] = {}
    for _, run in sorted(nodes.items()):
        jastrow = run["jastrow"].get_model()
        empty = Variant(jastrow.size, jastrow.four_body, jastrow.parameter_count, [])
        variants.setdefault(empty[:2], empty).runs.append(run["forces"].get_model())
    reference = Labels(np.array([result.forces.ravel() for result in found])) if found else None
    content = {
        "reference": METHODS[found[0].method].title if found else "the largest factor",
        "form": jastrow.form,
        "units": {name: UNITS[name] for name in ("energy", "forces")},
        "frames": len(nodes) // len(variants),
        "rows": compare_variants(list(variants.values()), reference),
    }
    return study_result("parameter-study", content)


class ParameterStudyWorkChain(WithReferences, LabelWorkChain):
    """This study labels the same frames with each Jastrow factor, and measures all against one reference."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.output("result", valid_type=orm.Dict, help="The energy and the RMSE of each Jastrow factor.")
        own: Any = cls
        spec.outline(
            own.setup,
            while_(own.should_run_batch)(own.run_frames, own.inspect_frame),
            own.inspect_frames,
            if_(own.should_run_references)(own.run_references, own.inspect_references),
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        frames: list[Atoms],
        protocol: str = "fast",
        *,
        sizes: Sequence[str] = tuple(SIZES),
        reference: str | None = "CCSD(T)",
        reference_request: Mapping[str, Any] | None = None,
        seed: int | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """Return a builder for frames of one molecule, with a Jastrow factor of each of the `sizes`.

        If `reference` is None, the forces of the largest factor serve as the reference. `reference_request`
        holds further arguments of `ReferenceWorkChain.get_builder_from_frames`. The other arguments are those
        of `ForcesWorkChain.get_builder_from_protocol`.
        """
        check_study(frames, sizes)
        request = Request.parse(protocol, seed, overrides, **options | {"jastrow": sizes[0]})
        against = None if reference is None else ReferenceRequest([reference], **reference_request or {})
        return filled(cls, parameter_study_inputs(checked_frames(request, keyed(frames)), sizes, against))

    def frame_order(self, keys: list[str]) -> list[str]:
        """Put all three-body factors first, since the four-body ones start from them."""
        return sorted(keys, key=lambda key: (key.endswith("4b"), key))

    def run_inputs(self, key: str) -> Inputs:
        """Start a four-body factor from the three-body one of the same frame and size, if that is done."""
        inputs, partner = self.frame_inputs(key), key.removesuffix("4b") + "3b"
        if has_jastrow(inputs) or (smaller := self.returned("forces", partner).get(partner)) is None:
            return super().run_inputs(key)
        return inputs | {"initial_jastrow": with_four_body_terms(run_of(smaller).outputs.jastrow)}

    def results(self) -> None:
        """Compare the Jastrow factors, and attach the result."""
        nodes = {
            key: {name: run.outputs[name] for name in ("forces", "jastrow")}
            for key, run in self.finished_runs().items()
        }
        if found := self.reference_results():
            nodes["references"] = {
                key: methods.get("composite") or next(iter(methods.values()))
                for key, methods in found.items()
            }
        self.out("result", compare_jastrow_factors(**nodes))
