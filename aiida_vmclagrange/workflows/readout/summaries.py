"""This module turns runs, finished or not, into the plain data of their JSON."""

from collections.abc import Sequence

from aiida import orm

from aiida_vmclagrange.analysis.correction_significance import chi_squared_test
from aiida_vmclagrange.data.structures import bare_atoms
from aiida_vmclagrange.data.versions import units_of
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.forces import PARTS, SAMPLING_ALONE, Forces
from aiida_vmclagrange.model.parameters import DmcParameters, form_in
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.scf_checks import ScfChecks
from aiida_vmclagrange.workflows.readout.costs import core_seconds, earlier_core_seconds
from aiida_vmclagrange.workflows.readout.provenance import is_dmc, scf_orbitals, seed_of, vmc_forces_of

_ONLY_PRESSURE = "There is no stress tensor: CP2K and TurboRVB give only the pressure."
_BARE_DMC = "Without a Jastrow factor, DMC's time step, localisation and estimator have far larger errors."
_NO_PRESSURE = (
    "There is no stress and no pressure: TurboRVB gives the pressure alone, and only in a box along the axes."
)


def formula(node: orm.WorkChainNode) -> str:
    """Return the chemical formula of a run's structure."""
    return bare_atoms(node.inputs.structure).get_chemical_formula()


def _dmc(node: orm.WorkChainNode) -> Json:
    """Return the approximations of DMC. A result is asked first, since its time step may be halved."""
    if "forces" in node.outputs:
        return dict(node.outputs.forces.base.attributes.get("dmc"))
    return DmcParameters.from_parameters(node.inputs.dmc.parameters.get_dict()).approximations


def dmc_text(dmc: Json) -> str:
    """Describe in words the entry `dmc` of a run's `method`."""
    localization = {"t-moves": "T-moves", "dla": "DLA"}[dmc["localization"]]
    estimator = {"vd": "VD", "reynolds": "Reynolds"}[dmc["estimator"]]
    return (
        f"{localization}, {estimator} estimator, time step {dmc['time_step']:g}"
        + " extrapolated to 0" * dmc["extrapolate"]
    )


def jastrow_entries(node: orm.WorkChainNode) -> Json:
    """Return the entries of `method` that describe the Jastrow factor. Without one it has no form."""
    form = form_in(node.inputs.optimize.parameters.get_dict())
    terms = {"jastrow_form": form["form"], "four_body": form["four_body"]}
    return {"jastrow": form["size"]} | (dict.fromkeys(terms) if form["size"] == "none" else terms)


def jastrow_name(method: Json) -> str:
    """Return the size of the Jastrow factor in a run's `method`, and its form unless that is the paper's."""
    return method["jastrow"] + " (dtn)" * (method["jastrow_form"] == "dtn")


def method(node: orm.WorkChainNode) -> Json:
    """Return the entry `method` of a run's JSON."""
    scf = (
        scf_orbitals(node.outputs.orbitals).creator.inputs.parameters
        if "orbitals" in node.outputs
        else node.inputs.scf.parameters
    )
    return {
        "qmc": "dmc" if is_dmc(node) else "vmc",
        **({"dmc": _dmc(node)} if is_dmc(node) else {}),
        **{name: scf.get(name) for name in ("xc", "charge", "spin")},
        "basis": node.inputs.basis.name,
        "ecp": node.inputs.ecp.name,
        **jastrow_entries(node),
        "optimized_orbitals": bool(node.inputs.optimize.parameters.get("orbitals")),
        "scf_code": node.inputs.scf_code.full_label,
        "vmc_code": node.inputs.vmc_code.full_label,
        "protocol": node.inputs.protocol.value if "protocol" in node.inputs else None,
        "seed": seed_of(node),
    }


def scf_findings(checks: ScfChecks | None) -> Json:
    """Return the entries `scf_checks` and `warnings`. The first is None for an SCF that was never tested."""
    if checks is None:
        return {"scf_checks": None, "warnings": []}
    findings = checks.as_json() | {"instabilities": checks.instabilities}
    return {"scf_checks": findings, "warnings": checks.warnings}


def _findings(node: orm.WorkChainNode) -> Json:
    checks = scf_orbitals(node.outputs.orbitals).scf_checks if "orbitals" in node.outputs else None
    findings = scf_findings(checks)
    is_bare_dmc = is_dmc(node) and node.inputs.optimize.parameters["size"] == "none"
    return findings | {"warnings": findings["warnings"] + [_BARE_DMC] * is_bare_dmc}


def warnings_of(node: orm.WorkChainNode) -> list[str]:
    """Return the sentences on what may make a run's result unsound."""
    return _findings(node)["warnings"]


def _correction_test(node: orm.WorkChainNode, result: Forces) -> Json:
    by_block, weights = node.outputs.corrections.get_model().forces, node.outputs.blocks.get_array("weight")
    return chi_squared_test(result.forces["correction"], by_block, weights)


def estimates(result: Forces, parts: Sequence[str] = PARTS) -> Json:
    """Return the energy, the cost of the sampling, and these `parts` of the forces, pressure and stress."""
    return {
        "energy": result.energy.as_json(),
        "sampling": {"samples": result.samples, "core_seconds": result.core_seconds, "blocks": result.blocks},
        **{
            name: {part: result.with_both_errors(measured[part]) for part in parts}
            for name, measured in result.derivatives.items()
        },
        "error_bars": result.error_bars,
    }


def summary(node: orm.WorkChainNode) -> Json:
    """Return the result of a run as the dictionary that `--json` writes, in atomic units.

    Raises:
        InputError: The run has no forces.
    """
    if "forces" not in node.outputs:
        raise InputError(f"Run {node.pk} has no forces.")
    result = node.outputs.forces.get_model()
    content: Json = {
        "uuid": node.uuid,
        "symbols": list(result.symbols),
        "units": units_of("energy", *result.derivatives),
        **estimates(result),
        "method": method(node),
        "core_hours": core_seconds(node) / 3600,
        "earlier_core_hours": earlier_core_seconds(node) / 3600,
        "target_met": node.is_finished_ok,
        **_findings(node),
        "correction_test": _correction_test(node, result),
    }
    if result.dmc:
        content["vmc"] = estimates(vmc_forces_of(node).get_model())
    if any(node.inputs.structure.pbc) and not result.stress:
        content["why_no_stress"] = _ONLY_PRESSURE if result.pressure else _NO_PRESSURE
    return content


def biased_summary(node: orm.WorkChainNode) -> Json:
    """Return the result of `vmclagrange.biased` as the dictionary that `sample --json` writes."""
    method = jastrow_entries(node) | {"seed": seed_of(node)}
    measured = {"error_bars": SAMPLING_ALONE} | node.outputs.biased.get_dict()
    outcome = {"core_hours": core_seconds(node) / 3600, "target_met": node.is_finished_ok}
    return {"uuid": node.uuid, **measured, "method": method, **outcome}
