"""This module defines the inputs that hold earlier work, checks them, and chooses what a run can use."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_vmclagrange.analysis.round_plan import is_within_reach
from aiida_vmclagrange.calcjobs import jastrow_origin
from aiida_vmclagrange.calcjobs.engines import engine_of
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData, ForcesData, JastrowData, wavefunction_digest
from aiida_vmclagrange.data.structures import site_symbols
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.parameters import DmcParameters, ScfParameters
from aiida_vmclagrange.model.settings import DmcSettings, Settings, jastrow_form
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout.provenance import scf_orbitals, seeds_of, with_sources

# A further optimisation aims to leave this share of the target as its own noise.
_WANTED_FLOOR = 0.4


def define_samples(spec: Any, namespace: str, method: str) -> None:
    """Add a namespace for the samples that earlier runs took by one method, and for their result."""
    text = f"The work of earlier runs by {method}, which is not repeated."
    spec.input_namespace(namespace, required=False, populate_defaults=False, help=text)
    text = f"The blocks of each earlier job of {method}."
    spec.input_namespace(
        f"{namespace}.blocks", valid_type=BlocksData, dynamic=True, required=False, help=text
    )
    text = f"The result that was assembled from those blocks of {method}."
    spec.input(f"{namespace}.forces", valid_type=ForcesData, required=False, help=text)


def define_ports(spec: Any) -> None:
    """Add the ports through which a run of `vmclagrange.forces` takes over earlier work."""
    define_samples(spec, "previous", "VMC")
    define_samples(spec, "previous.dmc", "DMC")
    text = "The Jastrow factor from which the optimisation starts. It may be of other atoms if it fits them."
    spec.input("initial_jastrow", valid_type=JastrowData, required=False, help=text)
    for name, kind, text in (
        ("orbitals", OrbitalsData, "The orbitals of an earlier run."),
        ("jastrow", JastrowData, "The optimised Jastrow factor of an earlier run on the same atoms."),
        ("checkpoint", JastrowData, "The Jastrow factor at which an unfinished optimisation stopped."),
        ("unsettled_orbitals", OrbitalsData, "The orbitals at which their optimisation stopped."),
        ("scf_parameters", orm.Dict, "The parameters of the earlier SCF job, if not `scf.parameters`."),
        ("optimize_parameters", orm.Dict, "The parameters of the job that gave `previous.jastrow`."),
    ):
        spec.input(f"previous.{name}", valid_type=kind, required=False, help=text)


def has_jastrow_noise(blocks: BlocksData) -> bool:
    """Return whether these blocks have the correction for the Jastrow factor's noise."""
    return blocks.base.attributes.get("jastrow_noise", None) is not None


def is_assembled_from(forces: Any, runs: list[BlocksData]) -> bool:
    """Return whether these forces hold the samples of exactly these jobs."""
    return forces.creator is not None and seeds_of([with_sources(forces)["blocks"]]) == seeds_of(runs)


def tighter_optimization(previous: Mapping[str, Any], settings: Settings) -> float | None:
    """Return the target for a further optimisation, if the earlier factor is too noisy for the run's.

    The target is an error bar of the forces, in hartree/bohr. It is None if the earlier factor will do.
    """
    target, optimize = settings.force_error, settings.optimize
    has_result = "forces" in previous and "jastrow" in previous
    if target is None or optimize.fixed_samples or optimize.orbitals or not has_result:
        return None
    if is_within_reach(target, floor := previous["forces"].get_model().optimization_error):
        return None
    earlier_target = previous.get("optimize_parameters", {}).get("force_error")
    return target * min(1, _WANTED_FLOOR * (earlier_target or floor) / floor)


def usable_dmc(earlier: Mapping[str, Any], wavefunction: Inputs, settings: DmcSettings) -> dict[int, Inputs]:
    """Return the part of `previous.dmc` that has this wavefunction and these settings.

    The result maps a number of halvings of the time step to the `blocks` of such walks, and to their
    `forces` if those are known.
    """
    digest = wavefunction_digest(wavefunction["orbitals"], wavefunction.get("jastrow"))
    usable: dict[int, Inputs] = {}
    for label, blocks in earlier.get("blocks", {}).items():
        walk, sampled = (blocks.base.attributes.get(name, {}) for name in ("dmc", "wavefunction"))
        if not walk or sampled != digest:
            continue
        if walk == DmcParameters.of(settings, halvings=walk["halvings"]).approximations:
            usable.setdefault(walk["halvings"], {"blocks": {}})["blocks"][label] = blocks
    for work in usable.values():
        if "forces" in earlier and is_assembled_from(earlier["forces"], list(work["blocks"].values())):
            work["forces"] = earlier["forces"]
    return usable


def _check_jastrow(node: JastrowData, inputs: Mapping[str, Any], settings: Settings, is_start: bool) -> None:
    jastrow, structure = node.get_model(), inputs["structure"]
    symbols, is_periodic = tuple(site_symbols(structure)), any(structure.pbc)
    if is_start:
        jastrow_origin.require_fitting_start(jastrow, symbols)
    else:
        jastrow_origin.require_same_atoms(jastrow, symbols, is_periodic)
    for name, value in jastrow_form(jastrow).items():
        if value != (wanted := getattr(settings.optimize, name)):
            raise InputError(f"The stored Jastrow factor has {name} {value}, but the run asks for {wanted}.")
    if is_periodic:
        jastrow_origin.require_same_periodic_form(node, engine_of(inputs["vmc_code"], "vmc").name)


def _check_orbitals(orbitals: Any, inputs: Mapping[str, Any], settings: Settings) -> None:
    """Raise `InputError` unless the response can repeat the very SCF that gave the orbitals."""
    job = scf_orbitals(orbitals).creator
    scf = job.inputs if isinstance(job, orm.CalcJobNode) else None
    if (
        scf is None
        or any(scf[name].uuid != inputs[name].uuid for name in ("structure", "basis", "ecp"))
        or any(scf.parameters[name] != getattr(settings.scf, name) for name in ("xc", "charge", "spin"))
        or engine_of(scf.code, "scf") != engine_of(inputs["scf_code"], "scf")
    ):
        raise InputError("The earlier orbitals come from another structure, basis, ECP, method or program.")
    given = inputs["previous"].get("scf_parameters", inputs["scf"]["parameters"])
    used, stated = (
        ScfParameters.from_parameters(node.get_dict() | {"rescue": 0}) for node in (scf.parameters, given)
    )
    if used != stated:
        raise InputError(
            f"The earlier orbitals come from an SCF with other parameters. Give those, the node "
            f"{scf.parameters.uuid}, as 'previous.scf_parameters'."
        )


def check(inputs: Mapping[str, Any], settings: Settings) -> None:
    """Raise `InputError` if a run's earlier work is not of the wavefunction that its inputs ask for."""
    previous = inputs.get("previous", {})
    for given, port in ((inputs, "initial_jastrow"), (previous, "jastrow"), (previous, "checkpoint")):
        if given.get(port) is not None:
            _check_jastrow(given[port], inputs, settings, is_start=given is inputs)
    if not previous:
        return
    is_unsettled = set(previous) - {"checkpoint", "scf_parameters"} == {"unsettled_orbitals"}
    if settings.optimize.orbitals and is_unsettled:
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
    if "forces" in previous and not is_assembled_from(previous["forces"], runs):
        raise InputError("The earlier forces were not assembled from the earlier blocks.")
