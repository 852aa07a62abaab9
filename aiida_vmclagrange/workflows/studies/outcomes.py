"""Studies that have ended, as plain data."""

from typing import Any

from aiida import orm
from aiida.common import LinkType

from aiida_vmclagrange.data.resources import core_seconds
from aiida_vmclagrange.data.versions import UNITS
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.reference import METHODS
from aiida_vmclagrange.workflows import results
from aiida_vmclagrange.workflows.queries import latest
from aiida_vmclagrange.workflows.studies.batch import FORMAT_VERSION, cause_of
from aiida_vmclagrange.workflows.studies.frames import frame_index, run_of

_NAMES = ("finite_difference", "scan", "label", "reference", "compare", "parameter_study")
_STUDIES = {f"aiida.workflows:vmclagrange.{name}": name for name in _NAMES}


def study_name(node: orm.Node) -> str | None:
    return _STUDIES.get(node.process_type or "")


def find_studies(group: str | None, limit: int) -> list[orm.WorkChainNode]:
    """Oldest first."""
    return latest(list(_STUDIES), group, limit).all(flat=True)[::-1]


def _nested(node: orm.Node, outgoing: bool) -> dict[str, Any]:
    links = node.base.links
    if outgoing:
        return links.get_outgoing(link_type=LinkType.RETURN).nested()
    return links.get_incoming(link_type=LinkType.INPUT_WORK).nested()


def labelled_runs(node: orm.Node) -> dict[str, Any]:
    """The runs that have met their target so far, by key, for a study that labels frames."""
    return {key: run_of(forces) for key, forces in sorted(_nested(node, True).get("forces", {}).items())}


def _label(node: orm.Node) -> dict[str, Any]:
    done = labelled_runs(node)
    called = {
        link.link_label: link.node for link in node.base.links.get_outgoing(link_type=LinkType.CALL_WORK)
    }
    return {
        "frames": [{"frame": frame_index(key)} | results.summary(run) for key, run in done.items()],
        "failed": [
            {
                "frame": frame_index(key),
                "reason": cause_of(called[key]) if key in called else "It did not start.",
            }
            for key in sorted(_nested(node, False).get("frames", {}))
            if key not in done
        ],
    }


def _reference_method(node: Any) -> dict[str, Any]:
    job = node.creator.inputs
    return {"basis": job.basis.name} | {
        name: job.parameters[name] for name in ("charge", "spin", "frozen_core")
    }


def _references(node: orm.Node) -> list[dict[str, Any]]:
    rows = []
    for key, methods in sorted(_nested(node, True).get("references", {}).items()):
        for method in (method for method in METHODS if method in methods):
            result = methods[method].get_model()
            rows.append(
                {"frame": frame_index(key), "method": METHODS[method].title, "uuid": methods[method].uuid}
                | _reference_method(methods[method])
                | {"energy": result.energy, "forces": result.forces.tolist()}
                | result.diagnostics
            )
    return rows


def _stored(node: Any) -> dict[str, Any]:
    if "result" not in node.outputs:
        raise InputError(f"Study {node.pk} has no result.")
    content = node.outputs.result.get_dict()
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(f"Study {node.pk} has a newer format: upgrade aiida-vmclagrange to read it.")
    return content


def study_summary(node: Any) -> dict[str, Any]:
    """What a study's `--json` writes. `core_hours` leaves out the work that it took over."""
    name = study_name(node)
    own = {"uuid": node.uuid, "core_hours": core_seconds(node) / 3600}
    if name in ("label", "reference"):
        units = {"units": {quantity: UNITS[quantity] for quantity in ("energy", "forces")}}
        listed = _label(node) if name == "label" else units | {"references": _references(node)}
        return {"study": name, "format_version": FORMAT_VERSION} | own | listed
    content = _stored(node)
    if name == "finite_difference":
        run = results.summary(run_of(node.outputs.forces))
        both = {part: run[part] | content[part] for part in ("forces", "pressure") if part in content}
        return run | content | both | own | {"runs": [run["uuid"]]}
    if name == "compare":
        by_frame = [kinds for _, kinds in sorted(node.inputs.vmc.items())]
        runs = [run_of(kinds[kind]) for kinds in by_frame for kind in sorted(kinds)]
        content["bases"] = {row["method"]: row["basis"] for row in _references(node)}
    else:
        runs = list(labelled_runs(node).values())
    method = {key: value for key, value in results.method(runs[0]).items() if key != "seed"}
    return own | content | {"method": method, "runs": [run.uuid for run in runs]}
