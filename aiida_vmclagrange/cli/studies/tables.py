"""This module turns the summary of each kind of study into text."""

import numpy as np

from aiida_vmclagrange.analysis import units
from aiida_vmclagrange.analysis.slope import TESTED
from aiida_vmclagrange.analysis.units import Unit
from aiida_vmclagrange.cli.formatting import rounded, table, with_errors
from aiida_vmclagrange.cli.output import warning_lines
from aiida_vmclagrange.cli.studies import surface_tables
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.workflows.readout.study_summaries import NOT_STARTED
from aiida_vmclagrange.workflows.readout.summaries import dmc_text

_HARTREE = Unit("hartree", 1.0)
_FORCE = units.BENCHMARK_FORCE


def _finite_differences(result: Json) -> list[str]:
    comparison, names = result["comparison"], ("correction", "finite_difference")
    response, displaced = (np.ravel(result["forces"][name]["value"]) for name in names)
    components = [
        f"{atom} {symbol} {axis}" for atom, symbol in enumerate(result["symbols"], 1) for axis in "xyz"
    ]
    rows = [
        [name, f"{first:.7f}", f"{second:.7f}", f"{first - second:.1e}"]
        for name, first, second in zip(components, response, displaced, strict=True)
    ]
    lines = [
        "Correction in hartree/bohr",
        table(rows, ["atom", "Z-vector", "displaced SCF", "difference"]),
        "",
    ]
    if "pressure_difference" in comparison:
        unit = units.QUANTITY["pressure"]
        first, second = (result["pressure"][name]["value"] * unit.factor for name in names)
        lines.append(
            f"Correction to the pressure: {first:.4f} GPa by Z-vector, {second:.4f} GPa by strained SCF "
            f"(tolerance {comparison['pressure_tolerance'] * unit.factor:.4f} GPa)"
        )
        if "stress_difference" in comparison:
            lines.append(
                f"Largest difference of the stress: {comparison['stress_difference'] * unit.factor:.4f} GPa"
            )
    return [
        *lines,
        f"Largest difference of a force: {comparison['largest_difference']:.1e} hartree/bohr",
        "Core-seconds: {response:.0f} for the Z-vector, {finite_difference:.0f} for {count} SCF runs".format(
            count=comparison["scf_runs"], **comparison["core_seconds"]
        ),
    ]


def _scan(result: Json) -> list[str]:
    quantity, points, fit = result["quantity"], result["points"], result["fit"]
    unit, length = units.QUANTITY[quantity], units.COORDINATE[quantity]
    columns = [
        [rounded(value * length.factor, 4) for value in points["coordinate"]],
        with_errors(points["energy"], _HARTREE),
        *(with_errors(points[name], unit) for name in ("slope", *TESTED)),
    ]
    energy = "energy about its mean" if result.get("correlated") else "energy"
    lines = [
        f"{result['coordinate']} in {length.name}, {energy} in hartree, {quantity} in {unit.name}",
        table(list(zip(*columns, strict=True)), ["", "energy", "from its slope", *TESTED]),
        "",
        "Fit of the energies: degree {degree}, chi-squared {chi_squared:.1f} for {degrees_of_freedom}".format(
            **fit
        ),
    ]
    for part in TESTED:
        test = result["tests"][part]
        offset = with_errors(test["offset"], unit)[0]
        lines.append(
            f"{part.capitalize()} {quantity} less the slope: {offset} {unit.name}, "
            "chi-squared {chi_squared:.1f} for {degrees_of_freedom} (p = {p_value:.2g})".format(**test)
        )
    if result.get("correlated") and result["method"]["jastrow"] != "none":
        lines.append(
            "All points keep the middle one's Jastrow factor, so the curve is stiffer than the true one."
        )
    return lines


def _label(result: Json) -> list[str]:
    rows = [
        [
            frame["frame"],
            *with_errors(frame["energy"], _HARTREE),
            f"{np.max(frame['forces']['unbiased']['error']):.1e}",
            f"{frame['core_hours']:.3f}",
            frame["uuid"][:8],
        ]
        for frame in result["frames"]
    ]
    headers = ["frame", "energy/Ha", "force error/(Ha/bohr)", "core-hours", "run"]
    tried = [failure for failure in result["failed"] if failure["reason"] != NOT_STARTED]
    failures = [f"Frame {failure['frame']} has no result: {failure['reason']}" for failure in tried]
    if waiting := len(result["failed"]) - len(tried):
        failures.append(f"{waiting} frame(s) did not start.")
    return [table(rows, headers), "", *failures]


def _reference(result: Json) -> list[str]:
    rows = []
    for row in result["references"]:
        values = f"{row['energy']:.8f}", f"{np.abs(row['forces']).max():.6f}"
        diagnostics = (f"{row[name]:.4f}" if name in row else "" for name in ("t1", "d1"))
        rows.append([row["frame"], row["method"], row["basis"], *values, *diagnostics])
    return [table(rows, ["frame", "method", "basis", "energy/Ha", "largest force/(Ha/bohr)", "T1", "D1"]), ""]


def _rmse_columns(row: Json) -> list[str]:
    if "rmse" not in row:
        return ["", "", ""]
    denoised = with_errors(row["denoised"], _FORCE, 2) if row["rmse"]["error"] else [""]
    spread = "" if row["frame_error"] is None else f"{row['frame_error'] * _FORCE.factor:.2f}"
    return [*with_errors(row["rmse"], _FORCE, 2), *denoised, spread]


_RMSE_HEADERS = ["RMSE", "less noise", "error from frames"]


def _comparison(result: Json) -> list[str]:
    lines, bases, reference = [], result["bases"], result["reference"]
    against = f"{reference}/{bases[reference]}" if reference in bases else reference
    for molecule in result["molecules"]:
        rows = [
            [row["method"], bases.get(row["method"], ""), *_rmse_columns(row)] for row in molecule["rows"]
        ]
        lines += [
            f"{molecule['formula']}, {molecule['frames']} frame(s): "
            f"forces against {against} in {_FORCE.name}",
            table(rows, ["method", "basis", *_RMSE_HEADERS]),
            *(
                f"{name.upper()} diagnostic: {np.mean(found):.4f}, from {min(found):.4f} to {max(found):.4f}"
                for name, found in sorted(molecule["diagnostics"].items(), reverse=True)
            ),
            "",
        ]
    return lines


def _parameter_study(result: Json) -> list[str]:
    rows = []
    for row in result["rows"]:
        form = row["size"], "yes" if row["four_body"] else "no", row["parameters"]
        energy = with_errors(row["energy"], units.ENERGY, 2)[0] + " !" * row["above_smaller"]
        rows.append([*form, energy, *_rmse_columns(row)])
    warning = (
        "! lies above a less flexible factor, so its optimisation has not converged: raise optimize.samples."
    )
    of_form = ", form dtn" * (result.get("form") == "dtn")
    return [
        f"{result['frames']} frame(s){of_form}: energy above the largest factor's in {units.ENERGY.name}, "
        f"forces against {result['reference']} in {_FORCE.name}",
        table(rows, ["size", "four-body", "parameters", "energy", *_RMSE_HEADERS]),
        *([warning] if any(row["above_smaller"] for row in result["rows"]) else []),
        "",
    ]


_WRITERS = {
    "fdm": _finite_differences,
    "pes": _scan,
    "eos": _scan,
    "label": _label,
    "reference": _reference,
    "compare": _comparison,
    "parameter-study": _parameter_study,
    "relax": surface_tables.relaxation,
    "vibrations": surface_tables.vibrations,
}


def study_text(result: Json) -> str:
    """Return all that is printed of a study's summary."""
    lines = _WRITERS[result["study"]](result)
    if "verdict" in result:
        lines += [f"Verdict: {result['verdict']}. {result['reason']}", ""]
    lines += warning_lines(result)
    if "method" in result:
        jastrow = "" if result["study"] == "parameter-study" else ", Jastrow factor {jastrow}"
        method = result["method"]
        walk = f", {dmc_text(method['dmc'])}" if "dmc" in method else ""
        lines.append(f"{method['qmc'].upper()}: " + ("{xc}/{basis}, {ecp}" + jastrow).format(**method) + walk)
    return "\n".join([*lines, f"Study {result['uuid']}, {result['core_hours']:.3g} core-hours"])
