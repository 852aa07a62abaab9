"""This module draws one figure for each kind of study, from the result as `--json` writes it."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aiida_vmclagrange.analysis import units
from aiida_vmclagrange.model.forces import Estimate

Result = dict[str, Any]

# These are Okabe and Ito's colours, which colour-blind readers can tell apart.
_BLUE, _RED, _GREEN, _GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
_STYLES = {"biased": {"color": _RED, "marker": "D"}, "unbiased": {"color": _BLUE, "marker": "o"}}
# The heat map's colours saturate at this RMSE, in kcal/mol/Å.
_HOTTEST = 10.0


def _points(axes: Any, at: Any, estimate: Estimate, **style: Any) -> None:
    axes.errorbar(at, estimate.value, estimate.error, **{"linestyle": "", "markersize": 4} | style, capsize=2)


def _band(axes: Any, at: Any, estimate: Estimate, label: str) -> None:
    value, error = estimate
    axes.plot(at, value, color=_GREY, linewidth=1, label=label)
    axes.fill_between(at, value - error, value + error, color=_GREY, alpha=0.25, linewidth=0)


def _scan(result: Result) -> Figure:
    quantity, points, fit = result["quantity"], result["points"], result["fit"]
    unit, length = units.QUANTITY[quantity], units.COORDINATE[quantity]
    at, dense = (np.array(part["coordinate"]) * length.factor for part in (points, fit))
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    energy, force, residual = figure.subplots(1, 3, width_ratios=(1, 1, 1.3))

    curve, measured = units.ENERGY.convert(fit["energy"]), units.ENERGY.convert(points["energy"])
    lowest = curve.value.min()
    _band(energy, dense, Estimate(curve.value - lowest, curve.error), "fit")
    label = result.get("method", {}).get("qmc", "vmc").upper()
    above_lowest = Estimate(measured.value - lowest, measured.error)
    _points(energy, at, above_lowest, color=_GREEN, marker="s", label=label)
    energy.set_ylabel(f"Energy above the lowest ({units.ENERGY.name})")

    _band(force, dense, unit.convert(fit["slope"]), "slope of the fit")
    # Integrating the forces shows a bias far more clearly than differentiating noisy energies does.
    residual.axhline(0, color=_GREY, linewidth=1)
    for part, style in _STYLES.items():
        estimate, test = unit.convert(points[part]), result["tests"][part]
        _points(force, at, estimate, label=part, **style)
        error = test.get("mismatch_error", points["energy"]["error"])  # Release 0.1 stored none.
        difference = units.ENERGY.convert({"value": test["mismatch"], "error": error})
        label = f"{part}: $\\chi^2$ = {test['chi_squared']:.1f} for {test['degrees_of_freedom']}"
        _points(residual, at, difference, label=label, linestyle=":", **style)
    force.set_ylabel(f"{quantity.capitalize()} ({unit.name})")
    residual.set_ylabel(f"Energy less integrated {quantity} ({units.ENERGY.name})")
    residual.margins(y=0.25)
    figure.supxlabel(f"{result['coordinate']} ({length.name})", fontsize="medium")
    for letter, axes in zip("abc", (energy, force, residual), strict=True):
        axes.set_title(f"({letter})", loc="left")
        axes.legend(frameon=False, fontsize="small")
    return figure


def _finite_differences(result: Result) -> Figure:
    unit = units.QUANTITY["force"]
    response, displaced = (
        unit.convert(result["forces"][name]).value.ravel() for name in ("correction", "finite_difference")
    )
    figure = Figure(figsize=(7.5, 3.5), layout="constrained")
    parity, residual = figure.subplots(1, 2)
    parity.axline((0, 0), slope=1, color=_GREY, linewidth=1)
    parity.plot(displaced, response, "o", color=_BLUE, markersize=4)
    parity.set_xlabel(f"Correction, displaced SCF ({unit.name})")
    parity.set_ylabel(f"Correction, Z-vector ({unit.name})")
    limit = result["comparison"]["tolerance"] * unit.factor
    residual.axhspan(-limit, limit, color=_GREY, alpha=0.25, linewidth=0, label="tolerance")
    residual.plot(np.arange(len(response)) + 1, response - displaced, "o", color=_BLUE, markersize=4)
    residual.set(xlabel="Force component", ylabel=f"Z-vector less displaced SCF ({unit.name})")
    residual.xaxis.get_major_locator().set_params(integer=True)
    residual.margins(y=0.2)
    residual.legend(frameon=False, fontsize="small", loc="upper right")
    return figure


def _violins(axes: Any, rows: list[Result], reference: str) -> None:
    for place, row in enumerate(rows):
        values = np.array(row["by_frame"]) * units.BENCHMARK_FORCE.factor
        colour = _BLUE if row["method"].startswith(("VMC", "DMC")) else _GREY
        if np.ptp(values) > 0:
            axes.violinplot(values, [place], widths=0.8, showextrema=False)["bodies"][0].set_facecolor(colour)
        size = 5 if len(values) < 20 else 1
        axes.plot(np.full(len(values), place), values, ".", color=colour, markersize=size)
    axes.set_xticks(range(len(rows)), [row["method"] for row in rows], rotation=45, ha="right")
    axes.set_ylabel(f"RMSE of a frame against {reference} ({units.BENCHMARK_FORCE.name})")
    axes.set_ylim(bottom=0)


def _heat_map(axes: Any, pairwise: Result) -> None:
    names, values = pairwise["methods"], np.array(pairwise["rmse"]) * units.BENCHMARK_FORCE.factor
    image = axes.imshow(values, cmap="viridis", vmin=0, vmax=_HOTTEST)
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if value < 0.6 * _HOTTEST else "black"
        axes.text(column, row, f"{value:.1f}", ha="center", va="center", color=colour, fontsize=7)
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
    axes.set_yticks(range(len(names)), names)
    axes.figure.colorbar(image, label=f"RMSE ({units.BENCHMARK_FORCE.name})", extend="max", shrink=0.8)


def _comparison(result: Result) -> Figure:
    molecules = result["molecules"]
    figure = Figure(figsize=(11.5, 5 * len(molecules)), layout="constrained")
    panels = figure.subplots(len(molecules), 2, squeeze=False, width_ratios=(1, 1.1))
    for molecule, (violins, heat) in zip(molecules, panels, strict=True):
        _violins(violins, molecule["rows"], result["reference"])
        violins.set_title(f"{molecule['formula']}, frames: {molecule['frames']}", loc="left")
        _heat_map(heat, molecule["pairwise"])
    return figure


def _parameter_study(result: Result) -> Figure:
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    energy, force = figure.subplots(1, 2)
    counts: dict[str, list[str]] = {}
    for row in result["rows"]:
        counts.setdefault(row["size"], []).append(f"{row['parameters']:,}")
    for four_body, label, style in zip((False, True), ("without", "with"), _STYLES.values(), strict=True):
        for axes, key, unit in ((energy, "energy", units.ENERGY), (force, "denoised", units.BENCHMARK_FORCE)):
            rows = [row for row in result["rows"] if row["four_body"] == four_body and key in row]
            estimate = unit.convert({name: [row[key][name] for row in rows] for name in ("value", "error")})
            places = [list(counts).index(row["size"]) + 0.1 * four_body - 0.05 for row in rows]
            _points(axes, places, estimate, label=f"{label} four-body terms", linestyle=":", **style)
    energy.set_ylabel(f"Energy above the largest's ({units.ENERGY.name})")
    force.set_ylabel(f"Force RMSE less noise ({units.BENCHMARK_FORCE.name})")
    force.set_title(f"against {result['reference']}", loc="right", size="small")
    ticks = [f"{size}\n{' and '.join(both)}" for size, both in counts.items()]
    for axes in (energy, force):
        axes.set_xticks(range(len(counts)), ticks)
        axes.set(xlabel="Jastrow factor, and its parameters", xlim=(-0.5, len(counts) - 0.5))
        axes.margins(y=0.2)
    energy.legend(frameon=False, fontsize="small")
    return figure


def _vibrations(result: Result) -> Figure:
    """Draw each mode as a Gaussian of unit area as wide as its error bar. There are no intensities."""
    values, errors = (np.array(result["wavenumbers"][key]) for key in ("value", "error"))
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.subplots()
    dense = np.linspace(min(0, (values - 5 * errors).min()), 1.05 * (values + 4 * errors).max(), 4000)
    widths = np.maximum(errors, np.ptp(dense) / 1000)[:, None]
    peaks = np.exp(-(((dense - values[:, None]) / widths) ** 2) / 2) / widths
    density = peaks.sum(axis=0) / (2 * np.pi) ** 0.5
    label = f"{result.get('method', {}).get('qmc', 'vmc').upper()}, as wide as its error bars"
    axes.fill_between(dense, density, color=_BLUE, alpha=0.6, linewidth=0, label=label)
    ticks = np.full(len(values), -0.05 * density.max())
    axes.plot(result["dft_wavenumbers"], ticks, "|", color=_GREY, markersize=9, label="DFT at this geometry")
    axes.set(xlabel="Harmonic wavenumber (1/cm)", ylabel="Modes per 1/cm", xlim=dense[[0, -1]])
    figure.legend(frameon=False, fontsize="small", loc="outside upper center", ncols=2)
    return figure


_DRAWINGS = {
    "vibrations": _vibrations,
    "fdm": _finite_differences,
    "pes": _scan,
    "eos": _scan,
    "compare": _comparison,
    "parameter-study": _parameter_study,
}


def save_figure(result: Result, path: Path) -> None:
    """Draw the figure of a study's `result`, and save it in the format that the suffix of `path` names."""
    _DRAWINGS[result["study"]](result).savefig(path, dpi=150)
