"""The inputs of a study of many frames, with whatever earlier studies have finished taken over."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from aiida import orm
from ase import Atoms

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.structures import electronic_state
from aiida_vmclagrange.workflows import builder, previous
from aiida_vmclagrange.workflows.plan import excess_over
from aiida_vmclagrange.workflows.seeds import derive_seed
from aiida_vmclagrange.workflows.settings import Settings, shorthand
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.batch import spoken

Inputs = dict[str, Any]


class Request(NamedTuple):
    """The arguments of `ForcesWorkChain.get_builder_from_protocol`, for any structure."""

    protocol: str
    seed: int | None
    overrides: Settings | None
    options: dict[str, Any]

    def inputs(self, atoms: Atoms | orm.StructureData, changes: Settings | None = None) -> Inputs:
        """The charge and spin in `atoms.info` hold unless the request has its own."""
        state = electronic_state(atoms) if isinstance(atoms, Atoms) else {}
        layers = shorthand(**state), self.overrides or {}, changes or {}
        merged: Settings = {}
        for layer in layers:
            for name, value in layer.items():
                both = isinstance(value, dict) and isinstance(merged.get(name), dict)
                merged[name] = merged[name] | value if both else value
        return builder.protocol_inputs(atoms, self.protocol, merged, self.options, None)


def keyed(frames: list[Atoms]) -> dict[str, Atoms]:
    """Link labels from `info["frame"]` if every frame has its own, else from the place in the list."""
    if not frames:
        raise InputError("There are no frames.")
    indices = [atoms.info.get("frame") for atoms in frames]
    if len(set(map(str, indices))) < len(frames) or not all(str(index).isdigit() for index in indices):
        indices = list(range(len(frames)))
    return {f"frame_{int(str(index)):06d}": atoms for index, atoms in zip(indices, frames, strict=True)}


def frame_index(key: str) -> int | None:
    return int(key.split("_")[1]) if key.startswith("frame_") else None


def run_of(forces: Any) -> Any:
    """The run of `vmclagrange.forces` that assembled these forces."""
    return forces.creator.caller


def _meets_targets(forces: Any, inputs: Inputs) -> bool:
    result = forces.get_model()
    return excess_over(inputs, result.largest_error, result.energy.error) <= 1


def _progress(work: Inputs) -> tuple[int, bool, bool, bool]:
    done = work.get("previous", {})
    return len(done.get("blocks", {})), "forces" in done, "jastrow" in done, bool(work)


def _earlier_work(pks: list[int]) -> Inputs:
    """What the run that got furthest has finished, with the very nodes that it started from."""
    runs: list[Any] = [orm.load_node(pk) for pk in reversed(pks)]
    candidates = [(previous.work_of(run), run) for run in runs]
    if not candidates:
        return {}
    work, run = max(candidates, key=lambda candidate: _progress(candidate[0]))
    return work and work | {name: run.inputs[name] for name in ("structure", "basis", "ecp")}


def study_inputs(request: Request, frames: Mapping[str, tuple[Atoms, Settings | None]]) -> Inputs:
    """For `LabelWorkChain`. Each frame comes with its own changes to the settings, if any."""
    earlier = fingerprints.marked(orm.WorkChainNode)
    templates: dict[str, Inputs] = {}
    study: Inputs = {"frames": {}, "finished": {}}
    for key, (atoms, changes) in frames.items():
        kind = repr((sorted(atoms.symbols.species()), electronic_state(atoms), changes))
        own: Inputs = {"structure": builder.to_structure(atoms)}
        if request.seed is not None:
            own["seed"] = orm.Int(derive_seed(request.seed, key))
        try:
            if kind not in templates:
                templates[kind] = request.inputs(atoms, changes)
                del templates[kind]["structure"]
            builder.check_inputs(inputs := templates[kind] | own)
        except InputError as error:
            raise InputError(f"{spoken(key).capitalize()}: {error}") from None
        work = _earlier_work(earlier.get(fingerprints.of_run(inputs), []))
        forces = work.get("previous", {}).get("forces")
        if forces is not None and _meets_targets(forces, inputs):
            study["finished"][key] = forces
        else:
            study["frames"][key] = (own if kind == next(iter(templates)) else inputs) | work
    return next(iter(templates.values())) | study
