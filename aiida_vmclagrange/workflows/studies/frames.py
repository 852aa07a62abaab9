"""This module builds the inputs of a study of many frames, and takes over what earlier runs have finished."""

import warnings
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_vmclagrange.data.records import ForcesData, JastrowData
from aiida_vmclagrange.data.structures import site_symbols
from aiida_vmclagrange.errors import UnusedWork
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.workflows.inputs import restart
from aiida_vmclagrange.workflows.inputs.builders import forces_inputs
from aiida_vmclagrange.workflows.inputs.ports import Inputs, system_of
from aiida_vmclagrange.workflows.inputs.request import CheckedRun
from aiida_vmclagrange.workflows.readout.provenance import inputs_of, was_interrupted
from aiida_vmclagrange.workflows.readout.releases import has_optimized_exponents, is_current_work
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.stored_work import StoredProcesses, stored_runs


def _progress(work: Inputs) -> tuple[int, ...]:
    """Return a key that sorts the work of runs by how far they got. DMC counts most, and then VMC."""
    done = work.get("previous", {})
    stages = [(len(stage.get("blocks", {})), "forces" in stage) for stage in (done.get("dmc", {}), done)]
    return *stages[0], *stages[1], "jastrow" in done, "checkpoint" in done, bool(work)


def _jastrow_in(inputs: Mapping[str, Any]) -> int | None:
    jastrow = inputs.get("previous", {}).get("jastrow")
    return None if jastrow is None else jastrow.pk


def earlier_work(pks: list[int], initial_jastrow: JastrowData | None = None) -> Inputs:
    """Return the inputs with which a new run continues the furthest of several runs on one problem.

    They are `previous` and that run's own `structure`, `basis` and `ecp` nodes, or none if there is nothing
    to continue. Runs that an earlier release computed by another method are passed over.

    Args:
        pks: The runs, oldest first. Of two that got equally far, the later is taken.
        initial_jastrow: The Jastrow factor that the user has given the new run, if any.
    """
    runs: list[Any] = [orm.load_node(pk) for pk in reversed(pks)]
    works = zip(map(restart.work_of, runs), runs, strict=True)
    candidates = [(work, run) for work, run in works if is_current_work(work, initial_jastrow)]
    if not candidates:
        return {}
    # A run that has optimised an earlier one's Jastrow factor further is ahead of it, even with fewer blocks.
    changes = [(_jastrow_in(inputs_of(run)), _jastrow_in(work)) for work, run in candidates]
    outdated = {before for before, after in changes if before not in (None, after)}
    candidates = [(work, run) for work, run in candidates if _jastrow_in(work) not in outdated]
    work, run = max(candidates, key=lambda candidate: _progress(candidate[0]))
    return work and work | system_of(run.inputs)


def interrupted_work(mark: str) -> Inputs:
    """Return the `earlier_work` of the latest run with this mark, but only if that run was interrupted.

    A finished run is not taken over, so that no two results of the ASE calculator share samples.
    """
    marked: Any = {f"extras.{fingerprints.MARK}": mark}
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters=marked, tag="run")
    latest = query.order_by({"run": {"ctime": "desc"}}).limit(1).all(flat=True)
    return earlier_work([run.pk for run in latest if was_interrupted(run)])


def meets_targets(forces: ForcesData, settings: Settings) -> bool:
    """Return whether the error bars of the forces and of the energy are within their targets."""
    result = forces.get_model()
    return settings.error_ratio(result.largest_error, float(result.energy.error)) <= 1


def finished_forces(work: Inputs, settings: Settings) -> ForcesData | None:
    """Return the forces in an `earlier_work` if they are of the right kind of QMC and meet the targets."""
    done = work.get("previous", {})
    forces = (done.get("dmc", {}) if settings.method == "dmc" else done).get("forces")
    return forces if forces is not None and meets_targets(forces, settings) else None


def _has_runs_in_paper_form(earlier: StoredProcesses, inputs: Inputs, run: CheckedRun) -> bool:
    """Say whether `auto` has chosen the form `dtn` for a frame that has earlier work in the form `paper`."""
    optimize = run.request.settings.optimize
    if "form" not in run.request.chosen or optimize.form != "dtn" or not optimize.has_jastrow:
        return False
    paper = {"form": "paper", "four_body": "four_body" in run.request.chosen or optimize.four_body}
    parameters = orm.Dict(inputs["optimize"]["parameters"].get_dict() | paper)
    found = (orm.load_node(pk) for pk in earlier.matching(inputs | {"optimize": {"parameters": parameters}}))
    return any("jastrow" in old.outputs and not has_optimized_exponents(old.outputs.jastrow) for old in found)


def study_inputs(runs: Mapping[str, CheckedRun], correlated_scan: Json | None = None) -> Inputs:
    """Return the inputs of `LabelWorkChain`, with all that the profile already has of each frame.

    Frames with the same elements and settings as the first share the study's top-level inputs. Any other
    frame has all its inputs in its own namespace.

    Args:
        runs: The checked request of each frame, by its link label.
        correlated_scan: The input `scan`, if the frames are the points of a correlated scan.
    """
    earlier = stored_runs(correlated_scan)
    templates: dict[str, Inputs] = {}
    study: Inputs = {"frames": {}, "finished": {}, "given": {}}
    passed_over = 0
    for key, run in runs.items():
        settings, seed = run.request.settings, run.request.seed
        own: Inputs = {"structure": run.structure_node()}
        if seed is not None:
            own["seed"] = orm.Int(derive_seed(seed, key))
        kind = repr((sorted(set(site_symbols(own["structure"]))), settings))
        if kind not in templates:
            templates[kind] = {name: node for name, node in forces_inputs(run).items() if name not in own}
        inputs = templates[kind] | own
        work = earlier_work(earlier.matching(inputs))
        if work:
            study["given"][key] = own["structure"]
        else:
            passed_over += _has_runs_in_paper_form(earlier, inputs, run)
        if (forces := finished_forces(work, settings)) is not None:
            study["finished"][key] = forces
        else:
            study["frames"][key] = (own if kind == next(iter(templates)) else inputs) | work
    if passed_over:
        text = (
            f"{passed_over} of {len(runs)} runs start afresh with a Jastrow factor of the form dtn, although "
            "the profile has them in the form paper. To go on from those, set 'optimize.form' to paper."
        )
        warnings.warn(text, UnusedWork, stacklevel=2)
    return next(iter(templates.values())) | study
