"""What a run can take over from an earlier one, and the checks that it is the same wavefunction."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_vmclagrange.analysis.round_plan import is_within_reach
from aiida_vmclagrange.calcjobs.engines import engine_of
from aiida_vmclagrange.calcjobs.jastrow_origin import require_same_periodic_form
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData, ForcesData, JastrowData, wavefunction_digest
from aiida_vmclagrange.data.structures import site_symbols
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import DmcParameters
from aiida_vmclagrange.model.settings import DmcSettings, Settings, jastrow_form
from aiida_vmclagrange.runtime.claims import claim_on
from aiida_vmclagrange.runtime.stranded import wind_up
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout.link_labels import numbered
from aiida_vmclagrange.workflows.readout.provenance import (
    blocks_of,
    inputs_of,
    is_dmc,
    jobs_of,
    scf_orbitals,
    seeds_of,
    vmc_forces_of,
)

# Of the target.
_WANTED_FLOOR = 0.4


def define_ports(spec: Any) -> None:
    spec.input(
        "initial_jastrow", valid_type=JastrowData, required=False, help="Where the optimisation starts."
    )
    spec.input_namespace("previous", required=False, populate_defaults=False, help="Work not to repeat.")
    for name, kind in {"orbitals": OrbitalsData, "jastrow": JastrowData, "forces": ForcesData}.items():
        spec.input(f"previous.{name}", valid_type=kind, required=False, help="From an earlier run.")
    spec.input(
        "previous.checkpoint",
        valid_type=JastrowData,
        required=False,
        help="Where its unfinished optimisation of the Jastrow factor stopped.",
    )
    spec.input(
        "previous.unsettled_orbitals",
        valid_type=OrbitalsData,
        required=False,
        help="Where its unfinished optimisation of the orbitals stopped.",
    )
    spec.input_namespace(
        "previous.blocks", valid_type=BlocksData, dynamic=True, required=False, help="Its sampling jobs."
    )
    spec.input_namespace("previous.dmc", required=False, populate_defaults=False, help="The same of its DMC.")
    spec.input("previous.dmc.forces", valid_type=ForcesData, required=False, help="From an earlier run.")
    spec.input_namespace(
        "previous.dmc.blocks", valid_type=BlocksData, dynamic=True, required=False, help="Its DMC jobs."
    )


def _dmc_work(run: orm.WorkChainNode, earlier: Mapping[str, Any]) -> Inputs:
    """Whatever its settings: the next run chooses the blocks that it can use."""
    runs = _runs(earlier.get("blocks", {}), run, "dmc")
    is_newer = "forces" in run.outputs and is_dmc(run)
    forces = run.outputs.forces if is_newer else earlier.get("forces")
    return ({"blocks": numbered(runs)} if runs else {}) | ({} if forces is None else {"forces": forces})


def _runs(earlier: Mapping[str, BlocksData], run: orm.WorkChainNode, step: str) -> list[BlocksData]:
    sampled = [blocks for job in jobs_of(run, step) if (blocks := blocks_of(job)) is not None]
    return [blocks for _, blocks in sorted(earlier.items())] + sampled


def require_ended(run: orm.WorkChainNode) -> None:
    """Refuse a run that may still be at work, and say where it is."""
    claim = claim_on(run)
    # An interrupted command kills its run first, and then salvages the jobs.
    is_settled = run.is_terminated and not (claim and run.is_killed)
    if is_settled or (claim and claim.has_lapsed()):
        return
    if claim is None:
        raise InputError(
            f"Run {run.pk} has not ended. The daemon goes on with a submitted run once `verdi daemon start` "
            f"has started it. Wait for the run, or end it with `verdi process kill {run.pk}`."
        )
    if claim.is_from_here:
        raise InputError(
            f"Run {run.pk} has not ended: the command that started it is still at work. Wait for that "
            "command, or end it with Ctrl-C."
        )
    raise InputError(
        f"Run {run.pk} may still be at work on the host {claim.host}, so go on from it there. If you know "
        f"that its command has ended, delete {claim.path} and try again here."
    )


def _last_output(run: orm.WorkChainNode, step: str, port: str) -> Inputs:
    found = [job.outputs[port] for job in jobs_of(run, step) if port in job.outputs]
    return {port: found[-1]} if found else {}


def _last_cycle(run: Any) -> Inputs:
    """Return the orbitals that their optimisation has got to, and the last Jastrow factor."""
    scf = _last_output(run, "scf", "orbitals")
    work = {"unsettled_orbitals": scf["orbitals"]} if scf else {}
    for chain in run.called:
        for job in jobs_of(chain, "sample"):
            work["unsettled_orbitals"] = job.inputs.orbitals
        for job in jobs_of(chain, "optimize"):
            for port in {"checkpoint", "jastrow"}.intersection(job.outputs):
                work |= {"unsettled_orbitals": job.inputs.orbitals, "checkpoint": job.outputs[port]}
    return work


def _wavefunction_work(run: Any, earlier: Mapping[str, Any]) -> Inputs:
    """Return the orbitals and the Jastrow factor, or where their optimisation has stopped.

    A job may have finished without its run having lived to return the result.
    """
    returned = {name: run.outputs[name] for name in ("orbitals", "jastrow") if name in run.outputs}
    if run.inputs.optimize.parameters.get("orbitals"):
        optimized, work = returned, dict(earlier) | _last_cycle(run) | returned
    else:
        optimized = _last_output(run, "optimize", "jastrow")
        work = dict(earlier) | _last_output(run, "scf", "orbitals") | returned | optimized
        work |= _last_output(run, "optimize", "checkpoint")
    outdated = ("checkpoint", "unsettled_orbitals") if optimized else ()
    return {name: node for name, node in work.items() if name not in outdated}


def work_of(run: orm.WorkChainNode) -> Inputs:
    """The inputs that carry over all that a run had finished, however it ended.

    A stranded run is wound up first, so that what its jobs have left is in the graph.
    """
    wind_up(run)
    previous = _wavefunction_work(run, inputs_of(run).get("previous", {}))
    previous |= {} if (forces := vmc_forces_of(run)) is None else {"forces": forces}
    previous |= {"dmc": dmc} if (dmc := _dmc_work(run, previous.get("dmc", {}))) else {}
    runs = _runs(previous.pop("blocks", {}), run, "sample")
    if "jastrow" in previous:  # a run that has optimised it further has no use for older samples
        digest = wavefunction_digest(previous["orbitals"], previous["jastrow"])
        runs = [blocks for blocks in runs if blocks.base.attributes.get("wavefunction") == digest]
    if runs:
        previous["blocks"] = numbered(runs)
    if "forces" in previous and not _covers(previous["forces"], runs):
        del previous["forces"]
    return {"previous": previous} if previous else {}


def tighter_optimization(previous: Mapping[str, Any], settings: Settings) -> float | None:
    """The `force_error` to optimise to, if the earlier factor's noise puts the target out of reach."""
    target, optimize = settings.force_error, settings.optimize
    if (
        target is None
        or optimize.fixed_samples
        or optimize.orbitals
        or not {"forces", "jastrow"} <= set(previous)
    ):
        return None
    if is_within_reach(target, floor := previous["forces"].get_model().optimization_error):
        return None
    job = previous["jastrow"].creator
    earlier = job.inputs.parameters.get("force_error") if isinstance(job, orm.CalcJobNode) else None
    return target * min(1, _WANTED_FLOOR * (earlier or floor) / floor)


def _covers(forces: Any, runs: list[BlocksData]) -> bool:
    return forces.creator is not None and seeds_of([forces.creator.inputs.blocks]) == seeds_of(runs)


def usable_dmc(
    earlier: Mapping[str, Any], digest: str, settings: DmcSettings
) -> tuple[list[BlocksData], Any, int]:
    """The blocks of `previous.dmc` that new ones can join, their forces if known, and their `halvings`."""
    walks: dict[int, list[BlocksData]] = {}
    for _, blocks in sorted(earlier.get("blocks", {}).items()):
        walk, sampled = (blocks.base.attributes.get(name, {}) for name in ("dmc", "wavefunction"))
        if (
            walk
            and sampled == digest
            and walk == DmcParameters.of(settings, halvings=walk["halvings"]).approximations
        ):
            walks.setdefault(walk["halvings"], []).append(blocks)
    halvings = max(walks, default=0)
    runs, forces = walks.get(halvings, []), earlier.get("forces")
    return runs, forces if forces is not None and _covers(forces, runs) else None, halvings


def _check_jastrow(jastrow: Jastrow, structure: orm.StructureData, settings: Settings) -> None:
    if list(jastrow.symbols) != site_symbols(structure):
        raise InputError(f"The stored Jastrow factor is for other atoms: {' '.join(jastrow.symbols)}.")
    for name, value in jastrow_form(jastrow).items():
        if value != (wanted := getattr(settings.optimize, name)):
            raise InputError(f"The stored Jastrow factor has {name} {value}, but the run asks for {wanted}.")


def _check_orbitals(orbitals: Any, inputs: Mapping[str, Any], settings: Settings) -> None:
    """The response has to repeat the very SCF that gave the orbitals."""
    job = scf_orbitals(orbitals).creator
    scf = job.inputs if isinstance(job, orm.CalcJobNode) else None
    if (
        scf is None
        or any(scf[name].uuid != inputs[name].uuid for name in ("structure", "basis", "ecp"))
        or any(scf.parameters[name] != getattr(settings.scf, name) for name in ("xc", "charge", "spin"))
        or engine_of(scf.code, "scf") != engine_of(inputs["scf_code"], "scf")
    ):
        raise InputError("The earlier orbitals come from another structure, basis, ECP, method or program.")


def check(inputs: Mapping[str, Any], settings: Settings) -> None:
    previous = inputs.get("previous", {})
    for jastrow in (inputs.get("initial_jastrow"), previous.get("jastrow"), previous.get("checkpoint")):
        if jastrow is not None:
            _check_jastrow(jastrow.get_model(), inputs["structure"], settings)
            if any(inputs["structure"].pbc):
                require_same_periodic_form(jastrow, engine_of(inputs["vmc_code"], "vmc").name)
    if not previous:
        return
    if settings.optimize.orbitals and set(previous) - {"checkpoint"} == {"unsettled_orbitals"}:
        _check_orbitals(previous["unsettled_orbitals"], inputs, settings)
        return
    if "orbitals" not in previous:
        raise InputError("Earlier work can only be taken over together with its orbitals.")
    _check_orbitals(previous["orbitals"], inputs, settings)
    runs = list(previous.get("blocks", {}).values())
    digest = wavefunction_digest(previous["orbitals"], previous.get("jastrow"))
    to_optimize = "jastrow" not in previous and settings.optimize.has_jastrow
    if any(to_optimize or run.base.attributes.get("wavefunction") != digest for run in runs):
        raise InputError("Blocks that were sampled from different wavefunctions cannot be merged.")
    if any(run.base.attributes.get("dmc", None) for run in runs):
        raise InputError("Blocks of DMC cannot be merged with those of VMC: they go into 'previous.dmc'.")
    if len(seeds := seeds_of(runs)) > len(set(seeds)):
        raise InputError("Blocks from runs with the same seed cannot be merged.")
    if "forces" in previous and not _covers(previous["forces"], runs):
        raise InputError("The earlier forces were not assembled from the earlier blocks.")
