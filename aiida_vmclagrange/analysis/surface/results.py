"""This module turns a relaxation or a vibrational spectrum into JSON, with the warnings for the user."""

import numpy as np

from aiida_vmclagrange.analysis.surface import relaxation
from aiida_vmclagrange.analysis.surface.bonds import fragments
from aiida_vmclagrange.analysis.surface.internal_coordinates import InternalCoordinates
from aiida_vmclagrange.analysis.surface.linearity import Line
from aiida_vmclagrange.analysis.surface.relaxation import MeasuredGradient, Step
from aiida_vmclagrange.analysis.surface.significance import p_value_of
from aiida_vmclagrange.analysis.surface.vibrations import Spectrum
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.hessian import Hessian
from aiida_vmclagrange.model.record import Array, Json

SADDLE = (
    "The structure was at a saddle point: the force along one mode vanished, but the energy falls either "
    "way. It was led downhill, which lowers its symmetry."
)
_UNITS = {"energy": "hartree", "length": "bohr", "forces": "hartree/bohr"}
_SIGNIFICANCE, _SIGMAS = 1e-3, 3


def _largest_force(internals: InternalCoordinates, gradient: Array) -> float:
    """Return the largest unconstrained force component. A stress counts as the force on a cell face."""
    return float(np.abs(internals.directions @ gradient).max())


def _shape(internals: InternalCoordinates, step: Step) -> Json:
    shape, estimates = relaxation.estimated_geometry(internals, step)
    listed = {
        name: [
            {"atoms": atoms, "value": float(value), "error": float(error)}
            for atoms, value, error in zip(labels, *estimates[name], strict=True)
        ]
        for name, labels in shape.labels.items()
    }
    freedom = internals.freedom
    held: Json = {"fixed": [index + 1 for index in freedom.fixed], "linear": step.straightens}
    if internals.origin.cell is not None:
        held |= {"cell_freedom": freedom.cell, "pressure": freedom.pressure}
    measured = {name: estimate.as_json() for name, estimate in estimates.items()}
    return {"symbols": list(internals.origin.symbols)} | measured | listed | held


def _soft_mode_warnings(internals: InternalCoordinates, step: Step) -> list[str]:
    if not step.unresolved:
        return []
    is_split = internals.origin.cell is None and len(fragments(internals.origin)) > 1
    return [
        f"The forces are too noisy to place {step.unresolved} soft mode(s), so along those the structure is "
        "mostly DFT's. A smaller --force-error would decide."
        + " The structure is in several pieces, and QMC may not bind them at all."
        * is_split
    ]


def of_step(
    internals: InternalCoordinates, forces: Forces, point: MeasuredGradient, step: Step, target: float
) -> Json:
    """Return the JSON of one step of a relaxation.

    Its `shape` is the structure at the end of the step. The energy and the forces are those at its start.

    Args:
        internals: The coordinates around the start of the step.
        forces: The result of the run there.
        point: The gradient of that run in the coordinates.
        step: The step that was taken.
        target: The error bar that the relaxation's last forces must meet, in hartree/bohr.
    """
    largest = _largest_force(internals, point.gradient)
    return {
        "energy": forces.energy.as_json(),
        "largest_force": largest,
        "force_error": forces.largest_error,
        "chance": step.p_value,
        "stationary": step.is_stationary,
        "saddle": step.leaves_saddle,
        "length": internals.largest_move(step.coordinates),
        "next_force_error": relaxation.next_force_error(target, forces.largest_error, largest, step),
        "shape": _shape(internals, step),
        "warnings": _soft_mode_warnings(internals, step),
    }


def of_relaxation(steps: list[Json], converged: bool) -> Json:
    """Return the JSON of a whole relaxation, from what `of_step` gave for each of its `steps` in order."""
    shown = "energy", "largest_force", "force_error", "chance", "length"
    warnings = [SADDLE] * any(step["saddle"] for step in steps) + steps[-1]["warnings"]
    unfinished = "The relaxation has not converged, so the structure may be further off than its error bars."
    return steps[-1]["shape"] | {
        "converged": converged,
        "energy": steps[-1]["energy"],
        "steps": [{name: step[name] for name in shown} for step in steps],
        "warnings": warnings + [unfinished] * (not converged),
        "units": _UNITS | {"angle": "degree", "pressure": "hartree/bohr^3"},
    }


def force_warnings(internals: InternalCoordinates, forces: Forces) -> list[str]:
    """Return a warning if the `forces` at the origin show that it is not a minimum, or else an empty list.

    The covariance is doubled, because a relaxation with such forces leaves as much noise again.
    """
    gradient, covariance = internals.measured(forces, internals.origin)
    if p_value_of(gradient, 2 * covariance) > _SIGNIFICANCE:
        return []
    return [
        "The structure is not at a minimum: it has forces of up to "
        f"{_largest_force(internals, gradient):.2g} hartree/bohr, with error bars of "
        f"{forces.largest_error:.1g}. First `relax` it with these settings."
    ]


def straightening_note(given: Geometry) -> str:
    """Return the warning that the `given` structure, which is nearly linear, was straightened."""
    line = Line.near(given)
    assert line is not None
    return (
        f"The structure was bent by {line.angle:.1f} degrees, but it is linear in DFT, and forces of this "
        "precision cannot tell that bend from noise. It was straightened, with its bond lengths kept."
    )


def _curvature_warnings(found: Spectrum, is_stationary: bool) -> list[str]:
    values, errors = found.wavenumbers
    squares = values * np.abs(values)
    # Near zero the error bar of a wavenumber's square is not linear in its own.
    spread = np.where(np.abs(values) > errors, 2 * np.abs(values) * errors, errors**2)
    imaginary, unresolved = np.sum(squares < -_SIGMAS * spread), np.sum(np.abs(squares) <= _SIGMAS * spread)
    place = "a saddle point, not at a minimum" if is_stationary else "no minimum"
    texts = {
        f"The structure is at {place}: {imaginary} mode(s) are imaginary. Their wavenumbers are given as "
        "negative, and the zero-point energy leaves them out.": imaginary,
        f"The forces are too noisy to tell {unresolved} soft mode(s) from zero, or from imaginary ones. "
        "A smaller --force-error would.": unresolved,
        "The force constants have a lower symmetry than the atoms, and so has the electronic state. They "
        "were not averaged. The `phonopy` command would average them: give it --no-fc-symmetry.": (
            found.break_symmetry
        ),
    }
    return [text for text, count in texts.items() if count]


def of_vibrations(
    internals: InternalCoordinates, plan: Hessian, masses: Array, centre: Forces, found: Spectrum
) -> Json:
    """Return the JSON of a study of vibrations.

    Args:
        internals: The coordinates around the structure.
        plan: DFT's Hessian, with the displacements that were sampled.
        masses: The mass of each atom, in dalton.
        centre: The result of the run at the structure itself.
        found: The spectrum.
    """
    assert plan.steps is not None
    origin, of_forces = internals.origin, force_warnings(internals, centre)
    return {
        "symbols": list(origin.symbols),
        "positions": origin.positions.tolist(),
        **({} if origin.cell is None else {"cell": origin.cell.tolist()}),
        "masses": masses.tolist(),
        "energy": centre.energy.as_json(),
        "wavenumbers": found.wavenumbers.as_json(),
        "zero_point_energy": found.zero_point_energy.as_json(),
        "modes": found.modes.tolist(),
        "force_constants": found.force_constants.as_json(),
        "dft_wavenumbers": found.dft_wavenumbers.tolist(),
        "displacements": np.linalg.norm(plan.steps, axis=1).tolist(),
        "warnings": of_forces + _curvature_warnings(found, not of_forces),
        "units": _UNITS | {"wavenumbers": "1/cm", "masses": "dalton", "force_constants": "hartree/bohr^2"},
    }
