"""Unbiased forces on many frames."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder
from ase import Atoms

from aiida_vmclagrange.data.records import ForcesData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs.builders import check_forces_inputs
from aiida_vmclagrange.workflows.inputs.checks import naming
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import Inputs, validator
from aiida_vmclagrange.workflows.inputs.request import Request, checked_frames
from aiida_vmclagrange.workflows.readout.link_labels import keyed
from aiida_vmclagrange.workflows.readout.provenance import run_of
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.batch import BatchWorkChain
from aiida_vmclagrange.workflows.studies.frames import study_inputs
from aiida_vmclagrange.workflows.studies.warm_start import WarmStarts

_PER_FRAME = ("structure", "seed", "initial_jastrow", "similar_forces", "previous", "neighbours")


def _inputs_of(study: Mapping[str, Any], frame: Mapping[str, Any]) -> Inputs:
    shared = ForcesWorkChain.spec().inputs
    common = {name: value for name, value in study.items() if name in shared and name != "metadata"}
    return common | dict(frame)


def _check(study: Any) -> None:
    if not (study.get("frames") or study.get("finished")):
        raise InputError("There are no frames.")
    for key, frame in study.get("frames", {}).items():
        with naming(key):
            check_forces_inputs(_inputs_of(study, frame))


class LabelWorkChain(BatchWorkChain):
    """One run of `vmclagrange.forces` for each frame. A frame that fails does not stop the others."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(ForcesWorkChain, exclude=("metadata", *_PER_FRAME))
        spec.input_namespace(
            "frames",
            dynamic=True,
            required=False,
            help="For each frame its `structure`, and any other inputs of a run that are its own.",
        )
        spec.input_namespace(
            "finished", valid_type=ForcesData, dynamic=True, required=False, help="Frames that are done."
        )
        spec.inputs.validator = validator(_check)
        spec.output_namespace(
            "forces", valid_type=ForcesData, dynamic=True, help="Each frame that has met its target."
        )
        own: Any = cls
        spec.outline(own.setup, own.batch(), own.require_all)

    @classmethod
    def get_builder_from_protocol(
        cls,
        frames: list[Atoms],
        protocol: str = "fast",
        *,
        seed: int | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """The other arguments are those of `ForcesWorkChain`. Work found in the profile is not repeated."""
        request = Request.parse(protocol, seed, overrides, **options)
        return filled(cls, study_inputs(checked_frames(request, keyed(frames))))

    def order(self, keys: list[str]) -> list[str]:
        return sorted(keys)

    def setup(self) -> None:
        finished, frames = self.inputs.get("finished", {}), self.inputs.get("frames", {})
        for key in sorted(finished):
            self.return_now("forces", key, finished[key])
        if finished:
            self.report(f"{len(finished)} of {len(finished) + len(frames)} runs were done before.")
        self.enqueue(self.order(list(frames)), self.inputs.vmc_code)
        self.let_go("frames")
        self.let_go("finished")

    def finished_runs(self) -> dict[str, Any]:
        return {key: run_of(forces) for key, forces in sorted(self.returned("forces").items())}

    @cached_property
    def _warm_starts(self) -> WarmStarts:
        """Not in the context, which is written out after every step."""
        return WarmStarts(self.finished_runs().values())

    def warm_start(self, key: str, inputs: Inputs) -> Inputs:
        return self._warm_starts.nearest(inputs)

    def context(self) -> tuple[Any, ...]:
        """Of its runs' fingerprints."""
        return ()

    def frame_inputs(self, key: str) -> Inputs:
        return _inputs_of(self.inputs, self.entry("frames", key))

    def run_inputs(self, key: str) -> Inputs:
        inputs = self.frame_inputs(key)
        if "initial_jastrow" in inputs or "jastrow" in inputs.get("previous", {}):
            return inputs
        return self.warm_start(key, inputs) | inputs

    def start_child(self, key: str) -> orm.ProcessNode:
        inputs = self.run_inputs(key)
        node = self.submit(ForcesWorkChain, **inputs, metadata={"call_link_label": key})
        fingerprints.mark(node, fingerprints.of_run(inputs, *self.context()))
        return node

    def keep_child(self, key: str, node: Any) -> None:
        if node.is_finished_ok:
            self._warm_starts.add(run_of(node.outputs.forces))
            self.return_now("forces", key, node.outputs.forces)

    def require_all(self) -> ExitCode | None:
        self.out_many({f"forces.{key}": forces for key, forces in self.returned("forces").items()})
        return super().require_all()
