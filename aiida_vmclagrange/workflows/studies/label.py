"""This module has the study that labels many frames with unbiased forces."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_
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
from aiida_vmclagrange.workflows.studies.batch import BatchWorkChain
from aiida_vmclagrange.workflows.studies.frames import study_inputs
from aiida_vmclagrange.workflows.studies.runs import RunsWorkChain

_PER_FRAME = ("structure", "seed", "initial_jastrow", "similar_forces", "previous", "neighbours")


def _inputs_of(study: Mapping[str, Any], frame: Mapping[str, Any]) -> Inputs:
    """Return the inputs of one frame's run: those that all frames share, overridden by its own."""
    shared = ForcesWorkChain.spec().inputs
    common = {name: value for name, value in study.items() if name in shared and name != "metadata"}
    return common | dict(frame)


def _check(study: Any) -> None:
    if not (study.get("frames") or study.get("finished")):
        raise InputError("There are no frames.")
    for key, frame in study.get("frames", {}).items():
        with naming(key):
            check_forces_inputs(_inputs_of(study, frame))


class LabelWorkChain(RunsWorkChain, BatchWorkChain):
    """This study runs `vmclagrange.forces` on each frame. A frame that fails does not stop the others."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(ForcesWorkChain, exclude=("metadata", *_PER_FRAME))
        for name, kind, text in (
            ("frames", None, "For each frame to compute, its `structure` and any inputs it does not share."),
            ("finished", ForcesData, "The forces of the frames that an earlier study has finished."),
            ("given", orm.StructureData, "Each frame that is taken over, with its present keys and columns."),
        ):
            spec.input_namespace(name, valid_type=kind, dynamic=True, required=False, help=text)
        spec.inputs.validator = validator(_check)
        spec.outputs["forces"].help = "The forces of each frame that has met its target."
        own: Any = cls
        spec.outline(
            own.setup, while_(own.should_run_batch)(own.run_frames, own.inspect_frame), own.inspect_frames
        )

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
        """Return a builder for these frames, which does not repeat work that is already in the profile.

        The other arguments are those of `ForcesWorkChain.get_builder_from_protocol`. Each frame's seed is
        derived from `seed` and the frame's number.
        """
        request = Request.parse(protocol, seed, overrides, **options)
        return filled(cls, study_inputs(checked_frames(request, keyed(frames))))

    def frame_order(self, keys: list[str]) -> list[str]:
        """Return the keys of the frames in the order in which they are to run."""
        return sorted(keys)

    def setup(self) -> None:
        """Return the frames that were finished before, and queue the others."""
        finished, frames = self.inputs.get("finished", {}), self.inputs.get("frames", {})
        for key in sorted(finished):
            self.return_now("forces", key, finished[key])
        if finished:
            self.report(f"{len(finished)} of {len(finished) + len(frames)} runs were done before.")
        self.setup_batch(self.frame_order(list(frames)), self.inputs.vmc_code)
        for namespace in ("frames", "finished", "given"):
            self.let_go(namespace)

    def frame_inputs(self, key: str) -> Inputs:
        """Return the inputs that the study was given for one frame's run."""
        return _inputs_of(self.inputs, self.entry("frames", key))

    def run_inputs(self, key: str) -> Inputs:
        """Return the inputs of a frame's run, with a warm start from the most similar finished frame."""
        inputs = self.frame_inputs(key)
        return self.warm_start(inputs) | inputs

    def run_frames(self) -> None:
        """Submit the runs of as many waiting frames as `max_running` allows."""
        self.submit_waiting(lambda key: self.submit_run(key, self.run_inputs(key)))

    def inspect_frame(self) -> None:
        """Keep the forces of the oldest run if it has met its target."""
        key, run = self.collect_oldest()
        if run.is_finished_ok:
            self.keep_forces(key, run.outputs.forces)

    def inspect_frames(self) -> ExitCode | None:
        """Attach the forces of the finished frames, and fail if any frame has failed."""
        self.attach_forces()
        return self.inspect_batch()
