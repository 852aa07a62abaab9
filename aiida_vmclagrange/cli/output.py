"""This module formats a run's result for the terminal, and writes it for --json."""

import json
from pathlib import Path

import click
import numpy as np
from aiida import orm
from tabulate import tabulate

from aiida_vmclagrange.cli.formatting import decimals_for, rounded, table
from aiida_vmclagrange.model.forces import PARTS, SAMPLING_ALONE
from aiida_vmclagrange.model.lattice import VOIGT
from aiida_vmclagrange.model.orbitals import ATOMIC_PRESSURE_IN_GPA
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.provenance import cause_of, state_of, was_interrupted
from aiida_vmclagrange.workflows.readout.ways_on import way_on

# A correction of this many error bars hardly arises from noise, even among a hundred components.
_CLEAR_CORRECTION = 4
# Below this p-value, all corrections together are taken for more than noise.
_CLEAR_P_VALUE = 1e-3


def announce(message: str) -> None:
    """Print a message on standard error, which leaves standard output to the results."""
    click.echo(message, err=True)


def write_json(path: Path | None, content: Json) -> None:
    """Write the content to `path` as JSON, or do nothing if `path` is None."""
    if path:
        path.write_text(json.dumps(content, indent=1) + "\n")


def _with_error(value: float, error: float, decimals: int | None = None) -> str:
    decimals = decimals_for(error) if decimals is None else decimals
    return f"{rounded(value, decimals)} +- {error:.{decimals}f}"


def _energy(result: Json) -> str:
    return _with_error(result["energy"]["value"], result["energy"]["error"])


def _meaning_of_correction(result: Json) -> str:
    """Say whether the correction stands out of its noise, in one force component or in all together."""
    values, errors = (np.array(result["forces"]["correction"][key]) for key in ("value", "error"))
    scores = np.abs(values) / np.maximum(errors, 1e-7)
    atom, axis = np.unravel_index(scores.argmax(), scores.shape)
    if scores[atom, axis] < _CLEAR_CORRECTION:
        if (test := result["correction_test"])["p_value"] > _CLEAR_P_VALUE:
            return (
                "No correction to a force stands out of its error bar, nor do all of them together; "
                "a smaller --force-error may show one."
            )
        size = np.sqrt(max(np.mean(values**2 - errors**2), 0.0))
        return (
            f"Uncorrected, the forces miss the energy's slope by {size:.2g} hartree/bohr (RMS, less noise). "
            f"Together the corrections stand out: chi-squared is {test['chi_squared']:.0f} "
            f"for {test['components']} components."
        )
    return (
        f"Uncorrected, the force on atom {atom + 1} ({result['symbols'][atom]}) along {'xyz'[axis]} misses "
        f"the energy's slope by {abs(values[atom, axis]):.2g} hartree/bohr: "
        f"{scores[atom, axis]:.0f} error bars."
    )


def _stress_table(stress: Json) -> str:
    parts = [part for part in PARTS if part in stress]
    columns = [
        ATOMIC_PRESSURE_IN_GPA * np.array([stress[part]["value"], stress[part]["error"]]) for part in parts
    ]
    decimals = decimals_for(columns[-1][1])
    rows = [
        [name, *(_with_error(own[0, index], own[1, index], decimals) for own in columns)]
        for index, name in enumerate(VOIGT)
    ]
    return table(rows, ["", *parts])


def estimate_lines(result: Json) -> list[str]:
    """Return the lines that give the energy, forces, pressure and stress of a run's summary."""
    forces = result["forces"]
    parts = [part for part in PARTS if part in forces]
    decimals = decimals_for(forces[parts[-1]]["error"]) + 1
    rows = []
    for atom, symbol in enumerate(result["symbols"]):
        for axis, name in enumerate("xyz"):
            pairs = ((forces[part]["value"][atom][axis], forces[part]["error"][atom][axis]) for part in parts)
            cells = [_with_error(value, error, decimals) for value, error in pairs]
            rows.append([f"{atom + 1} {symbol}" if axis == 0 else "", name, *cells])
    after_vmc = f" by DMC, after {_energy(result['vmc'])} by VMC" if "vmc" in result else ""
    lines = [
        f"Energy: {_energy(result)} hartree{after_vmc}",
        "",
        "Forces in hartree/bohr",
        tabulate(rows, ["atom", "", *parts], colalign=("left", "left", *["right"] * len(parts))),
        "",
    ]
    if result["method"].get("optimized_orbitals"):
        lines.append("The orbitals were optimised in VMC, so the correction is only what that has left.")
        lines.append("The error bars leave out the noise of those orbitals.")
    elif "correction" in forces:
        lines.append(_meaning_of_correction(result))
    if result["error_bars"] == SAMPLING_ALONE and result["method"]["jastrow"] != "none":
        lines.append("The error bars are of the sampling alone, without the noise of the Jastrow factor.")
    for part, estimate in result.get("pressure", {}).items():
        value, error = (estimate[key] * ATOMIC_PRESSURE_IN_GPA for key in ("value", "error"))
        lines.append(f"Pressure, {part}: {_with_error(value, error)} GPa")
    if "stress" in result:
        lines += ["", "Stress in GPa", _stress_table(result["stress"]), ""]
    if "why_no_stress" in result:
        lines.append(result["why_no_stress"])
    return lines


def warning_lines(result: Json) -> list[str]:
    """Return a line for each warning in the summary of a run or a study."""
    return [f"Warning: {text}" for text in result.get("warnings", ())]


def cost_line(result: Json) -> str:
    """Return a sentence on the cost of all jobs of a run, which is often several times its samples'."""
    own, earlier = (3600 * result.get(name, 0.0) for name in ("core_hours", "earlier_core_hours"))
    sampling = result["sampling"]
    return (
        f"The whole run took {own + earlier:.0f} core-seconds"
        + f", {earlier:.0f} of them in the runs that it went on from" * bool(earlier)
        + f"; the {sampling['samples']:,} samples alone took {sampling['core_seconds']:.0f}."
    )


def result_text(result: Json) -> str:
    """Return all that is printed of a run's summary."""
    method = result["method"] | {"jastrow": summaries.jastrow_name(result["method"])}
    lines = [
        *estimate_lines(result),
        *warning_lines(result),
        "{xc}/{basis}, {ecp}, Jastrow factor {jastrow}, charge {charge}, spin {spin}, seed {seed}".format(
            **method
        ),
        *([f"DMC with {summaries.dmc_text(result['method']['dmc'])}"] if "vmc" in result else []),
        cost_line(result),
        f"Run {result['uuid']}",
    ]
    return "\n".join(lines)


def report(node: orm.WorkChainNode, json_path: Path | None) -> None:
    """Print and write the run's result if it has one. Raise `ClickException` unless the run succeeded."""
    if "forces" in node.outputs:
        result = summaries.summary(node)
        click.echo(result_text(result))
        write_json(json_path, result)
    if not node.is_finished_ok:
        if was_interrupted(node):
            raise click.ClickException(cause_of(node) + way_on(node))
        raise click.ClickException(
            node.exit_message
            or f"Run {node.pk} is {state_of(node)} and has no result (see `verdi process report {node.pk}`)."
        )
