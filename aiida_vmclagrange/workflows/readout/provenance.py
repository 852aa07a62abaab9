"""This module finds the jobs, inputs and results of a run in the provenance graph."""

from typing import Any

from aiida import orm
from aiida.common import LinkType

from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.runtime.claims import is_stranded
from aiida_vmclagrange.runtime.stranded import STRANDED

PROCESS_TYPE = "aiida.workflows:vmclagrange.forces"
FULL_OPTIMIZATION = "aiida.workflows:vmclagrange.full_optimization"
SAMPLING_STEPS = {"vmc": "sample", "dmc": "dmc"}


def inputs_of(process: orm.ProcessNode) -> Any:
    """Return the input nodes of a WorkChain, nested as its ports are."""
    return process.base.links.get_incoming(link_type=LinkType.INPUT_WORK).nested()


def outputs_of(process: orm.ProcessNode) -> Any:
    """Return the output nodes of a WorkChain, nested as its ports are."""
    return process.base.links.get_outgoing(link_type=LinkType.RETURN).nested()


def is_dmc(run: orm.ProcessNode) -> bool:
    """Return whether the run's `forces` are those of DMC."""
    return "dmc" in run.inputs


def vmc_forces_of(run: orm.ProcessNode) -> Any:
    """Return the forces that the run's VMC has given, or None if it has given none."""
    outputs = outputs_of(run)
    return (outputs.get("vmc", {}) if is_dmc(run) else outputs).get("forces")


def refuse_correlated_point(run: orm.ProcessNode) -> None:
    """Raise `InputError` for a point of a correlated scan, whose forces would look like any others."""
    inputs = inputs_of(run)
    if "neighbours" in inputs and "jastrow" in inputs.get("previous", {}):
        raise InputError(
            f"Run {run.pk} is a point of a correlated scan, whose Jastrow factor was optimised for one "
            "geometry alone. It serves only that scan."
        )


def seed_of(node: orm.ProcessNode) -> int:
    """Return the seed that repeats a run."""
    return node.inputs.seed.value if "seed" in node.inputs else derive_seed(node.uuid)


def estimates_of(run: orm.ProcessNode) -> list[Any]:
    """Return the calls of `vmclagrange.estimate` that a run has made."""
    links = run.base.links.get_outgoing(link_type=LinkType.CALL_WORK, link_label_filter="estimate%")
    return links.all_nodes()


def jobs_of(run: orm.ProcessNode, step: str) -> list[Any]:
    """Return the jobs of one step of a run, oldest first. Those that optimise the orbitals are left out."""
    called = [chain for caller in (run, *estimates_of(run)) for chain in caller.called]
    chains = [chain for chain in called if chain.process_type == f"aiida.workflows:vmclagrange.{step}"]
    jobs = [job for chain in chains for job in chain.called if isinstance(job, orm.CalcJobNode)]
    return sorted(jobs, key=lambda job: job.ctime)


def blocks_of(job: Any) -> Any:
    """Return the blocks that a sampling job has measured, finished or not, or None if there are none."""
    return next((job.outputs[port] for port in ("blocks", "checkpoint") if port in job.outputs), None)


def blocks_of_all(jobs: list[Any]) -> list[BlocksData]:
    """Return the blocks of those of these sampling jobs that have measured any."""
    return [blocks for job in jobs if (blocks := blocks_of(job)) is not None]


def seeds_of(runs: list[BlocksData]) -> list[int]:
    """Return the sorted seeds of all jobs whose samples are in these blocks."""
    return sorted(seed for run in runs for seed in run.base.attributes.get("seeds"))


def scf_orbitals(orbitals: Any) -> Any:
    """Return the SCF's orbitals from which these were optimised, or these themselves if they were not."""
    while isinstance(orbitals.creator, orm.CalcFunctionNode) and "orbitals" in orbitals.creator.inputs:
        orbitals = orbitals.creator.inputs.orbitals
    return orbitals


def with_sources(forces: Any) -> dict[str, Any]:
    """Return these `forces`, with the `blocks` and the `corrections` from which they were assembled."""
    return {"forces": forces} | {name: forces.creator.inputs[name] for name in ("blocks", "corrections")}


def run_of(node: Any) -> Any:
    """Return the run of `vmclagrange.forces` under which a data node was made, or None if there is none."""
    process = node.creator
    while process is not None and process.process_type != PROCESS_TYPE:
        process = process.caller
    return process


def state_of(node: Any) -> str:
    """Return AiiDA's state of the process, or `stranded` if that is active although its command has ended."""
    if is_stranded(node):
        return "stranded"
    return node.process_state.value if node.process_state else "unknown"


def was_interrupted(node: Any) -> bool:
    """Return whether the process was killed, or its command has ended before it."""
    return node.is_killed or is_stranded(node)


def cause_of(node: Any) -> str:
    """Return a sentence that says why a process has no result."""
    if (state := state_of(node)) == "stranded":
        return f"{STRANDED}."
    if node.is_killed:
        return f"{(node.process_status or 'It was killed').rstrip('.')}."
    return node.exit_message or f"Process {node.pk} is {state} (see `verdi process report {node.pk}`)."
