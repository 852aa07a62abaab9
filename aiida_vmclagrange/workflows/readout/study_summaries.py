"""This module turns a study that has ended into the plain data that `--json` writes."""

from collections import Counter
from typing import Any

from aiida import orm
from aiida.common import LinkType

from aiida_vmclagrange.data.versions import STUDY_FORMAT_VERSION, UNITS
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.reference import METHODS
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.costs import core_seconds
from aiida_vmclagrange.workflows.readout.link_labels import frame_index
from aiida_vmclagrange.workflows.readout.provenance import cause_of, inputs_of, outputs_of, run_of

_NAMES = "finite_difference scan label reference compare parameter_study relax vibrations"
# The kind of each study, by its process type.
STUDIES = {f"aiida.workflows:vmclagrange.{name}": name for name in _NAMES.split()}
STUDIES["aiida.workflows:vmclagrange.correlated_scan"] = "scan"
NOT_STARTED = "It did not start."


def study_name(node: orm.Node) -> str | None:
    """Return the kind of study that a node is, such as `label` or `scan`, or None if it is no study."""
    return STUDIES.get(node.process_type or "")


def labelled_runs(node: Any) -> dict[str, orm.WorkChainNode]:
    """Return the runs whose forces a study has returned so far, by their link labels."""
    return {key: run_of(forces) for key, forces in sorted(outputs_of(node).get("forces", {}).items())}


def _label(node: orm.WorkChainNode) -> Json:
    done = labelled_runs(node)
    called = {
        link.link_label: link.node for link in node.base.links.get_outgoing(link_type=LinkType.CALL_WORK)
    }
    return {
        "frames": [{"frame": frame_index(key)} | summaries.summary(run) for key, run in done.items()],
        "failed": [
            {"frame": frame_index(key), "reason": cause_of(called[key]) if key in called else NOT_STARTED}
            for key in sorted(inputs_of(node).get("frames", {}))
            if key not in done
        ],
    }


def _reference_method(node: Any) -> Json:
    """Return the basis and the settings behind a reference result, which may be a composite."""
    job = node.creator.inputs
    if "large_mp2" in job:
        return _reference_method(job.large_mp2) | {"small_basis": _reference_method(job.small_mp2)["basis"]}
    return {"basis": job.basis.name} | {
        name: job.parameters[name] for name in ("charge", "spin", "frozen_core")
    }


def _references(node: orm.WorkChainNode) -> list[Json]:
    rows = []
    for key, methods in sorted(outputs_of(node).get("references", {}).items()):
        for method in (method for method in METHODS if method in methods):
            result = methods[method].get_model()
            rows.append(
                {"frame": frame_index(key), "method": METHODS[method].title, "uuid": methods[method].uuid}
                | _reference_method(methods[method])
                | {"energy": result.energy, "forces": result.forces.tolist()}
                | result.diagnostics
                | summaries.scf_findings(result.scf_checks)
                | {"warnings": result.warnings}
            )
    return rows


def grouped_warnings(results: list[Json], noun: str) -> list[str]:
    """Return each of the `warnings` of several results once, as in "In 2 of 3 `noun`: ..."."""
    counts = Counter(text for result in results for text in result["warnings"])
    return [f"In {count} of {len(results)} {noun}: {text}" for text, count in counts.items()]


def _stored(node: Any) -> Json:
    if "result" not in node.outputs:
        raise InputError(f"Study {node.pk} has no result.")
    content = node.outputs.result.get_dict()
    if content["format_version"] > STUDY_FORMAT_VERSION:
        raise InputError(f"Study {node.pk} has a newer format: upgrade aiida-vmclagrange to read it.")
    return content


def _supercell_in_provenance(structure: Any) -> Json:
    """Return the `supercell` of vibrations from release 0.2, known only if it repeated a stored structure."""
    maker = structure.creator
    is_repeated = maker is not None and maker.process_label == "repeat_cell"
    return {"supercell": maker.inputs.repeats.get_list()} if is_repeated else {}


def study_summary(node: Any) -> Json:
    """Return what a study's `--json` writes. Its `core_hours` leave out the work that the study took over.

    Raises:
        InputError: If the study has no result, or one in a newer format.
    """
    name = study_name(node)
    own = {"uuid": node.uuid, "core_hours": core_seconds(node) / 3600}
    if name in ("label", "reference"):
        units = {"units": {quantity: UNITS[quantity] for quantity in ("energy", "forces")}}
        listed: Json = _label(node) if name == "label" else units | {"references": _references(node)}
        noun = "frames" if name == "label" else "references"
        listed["warnings"] = grouped_warnings(listed[noun], noun)
        return {"study": name, "format_version": STUDY_FORMAT_VERSION} | own | listed
    content = _stored(node)
    if name == "vibrations" and "supercell" not in node.inputs:
        content |= _supercell_in_provenance(node.inputs.structure)
    if name == "finite_difference":
        run = summaries.summary(run_of(node.outputs.forces))
        both = {
            part: run[part] | content[part] for part in ("forces", "pressure", "stress") if part in content
        }
        return run | content | both | own | {"runs": [run["uuid"]]}
    if name == "compare":
        compared = (kinds[kind] for _, kinds in sorted(node.inputs.vmc.items()) for kind in sorted(kinds))
        # A run of DMC has also given the forces of its VMC, and is listed once.
        runs = list({run.uuid: run for run in map(run_of, compared)}.values())
        content["bases"] = {row["method"]: row["basis"] for row in _references(node)}
    else:
        runs = list(labelled_runs(node).values())
    method = {key: value for key, value in summaries.method(runs[0]).items() if key != "seed"}
    findings = [{"warnings": summaries.warnings_of(run)} for run in runs]
    references = [row for call in node.called if study_name(call) == "reference" for row in _references(call)]
    warnings = grouped_warnings(findings, "runs") + grouped_warnings(references, "references")
    warnings = content.get("warnings", []) + warnings
    own |= {"structure": node.outputs.structure.uuid} if "structure" in node.outputs else {}
    return own | content | {"method": method, "runs": [run.uuid for run in runs], "warnings": warnings}
