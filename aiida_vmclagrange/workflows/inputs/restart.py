"""This module collects the work that an earlier run had finished, as the inputs `previous` of the next."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_vmclagrange.data.records import BlocksData, wavefunction_digest
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime.claims import claim_on
from aiida_vmclagrange.runtime.stranded import wind_up
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.previous import is_assembled_from
from aiida_vmclagrange.workflows.readout import provenance
from aiida_vmclagrange.workflows.readout.link_labels import numbered


def require_ended(run: orm.WorkChainNode) -> None:
    """Raise `InputError` for a run that may still be at work, and say where it is."""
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


def work_of(run: orm.WorkChainNode) -> Inputs:
    """Return the inputs that carry over all that a run had finished, however it ended.

    A stranded run is wound up first, so that what its jobs have left is in the graph.
    """
    wind_up(run)
    earlier = provenance.inputs_of(run).get("previous", {})
    work = _wavefunction_work(run, earlier)
    runs = _sampled(earlier, run, "sample")
    if "jastrow" in work:  # a run that has optimised it further has no use for older samples
        digest = wavefunction_digest(work["orbitals"], work["jastrow"])
        runs = [blocks for blocks in runs if blocks.base.attributes.get("wavefunction") == digest]
    forces = provenance.vmc_forces_of(run) or earlier.get("forces")
    work |= _samples(runs, forces if forces is not None and is_assembled_from(forces, runs) else None)
    # The next run chooses those blocks of DMC that suit its settings.
    dmc = earlier.get("dmc", {})
    forces = run.outputs.forces if "forces" in run.outputs and provenance.is_dmc(run) else dmc.get("forces")
    if dmc := _samples(_sampled(dmc, run, "dmc"), forces):
        work["dmc"] = dmc
    return {"previous": work} if work else {}


def _sampled(earlier: Mapping[str, Any], run: orm.WorkChainNode, step: str) -> list[BlocksData]:
    """Return the blocks that the run had taken over, followed by those of its own jobs."""
    own = provenance.blocks_of_all(provenance.jobs_of(run, step))
    return [blocks for _, blocks in sorted(earlier.get("blocks", {}).items())] + own


def _samples(runs: list[BlocksData], forces: Any) -> Inputs:
    return ({"blocks": numbered(runs)} if runs else {}) | ({} if forces is None else {"forces": forces})


def _last_output(run: orm.WorkChainNode, step: str, port: str) -> Inputs:
    found = [job.outputs[port] for job in provenance.jobs_of(run, step) if port in job.outputs]
    return {port: found[-1]} if found else {}


def _last_cycle(run: Any) -> Inputs:
    """Return where the optimisation of the orbitals has got to, and the last Jastrow factor."""
    scf = _last_output(run, "scf", "orbitals")
    work = {"unsettled_orbitals": scf["orbitals"]} if scf else {}
    for chain in (own for own in run.called if own.process_type == provenance.FULL_OPTIMIZATION):
        for job in provenance.jobs_of(chain, "sample"):
            work["unsettled_orbitals"] = job.inputs.orbitals
        for job in provenance.jobs_of(chain, "optimize"):
            for port in {"checkpoint", "jastrow"}.intersection(job.outputs):
                work |= {"unsettled_orbitals": job.inputs.orbitals, "checkpoint": job.outputs[port]}
    return work


def _wavefunction_work(run: Any, earlier: Mapping[str, Any]) -> Inputs:
    """Return the orbitals and the Jastrow factor, or where their optimisation has stopped.

    The jobs are asked too, since one may have finished although its run did not live to return the result.
    """
    names = "orbitals", "jastrow", "checkpoint", "unsettled_orbitals"
    work = {name: earlier[name] for name in names if name in earlier}
    returned = {name: run.outputs[name] for name in ("orbitals", "jastrow") if name in run.outputs}
    if run.inputs.optimize.parameters.get("orbitals"):
        optimized = returned
        work |= _last_cycle(run) | returned
    else:
        optimized = _last_output(run, "optimize", "jastrow")
        work |= _last_output(run, "scf", "orbitals") | returned | optimized
        work |= _last_output(run, "optimize", "checkpoint")
    if optimized:
        work = {name: work[name] for name in ("orbitals", "jastrow") if name in work}
    if (orbitals := work.get("orbitals", work.get("unsettled_orbitals"))) is not None:
        work["scf_parameters"] = provenance.scf_orbitals(orbitals).creator.inputs.parameters
    if "jastrow" in work and isinstance(job := work["jastrow"].creator, orm.CalcJobNode):
        work["optimize_parameters"] = job.inputs.parameters
    return work
