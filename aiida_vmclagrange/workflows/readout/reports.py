"""This module has the sentences that `verdi process report` and the command line show of a run."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_vmclagrange.analysis.round_plan import Round
from aiida_vmclagrange.analysis.surface.results import SADDLE
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import DmcParameters
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.workflows.readout import costs

_STEPS = {
    "scf": "the SCF",
    "optimize": "the optimisation",
    "sample": "the sampling",
    "dmc": "DMC",
    "response": "the response",
}


def opening(inputs: Mapping[str, Any], settings: Settings) -> str:
    """Say what a run computes, with which codes, and what it takes over."""
    earlier = ", ".join(name for name in sorted(inputs.get("previous", {})) if "parameters" not in name)
    form = f" ({settings.optimize.form})" * settings.optimize.has_jastrow
    return (
        f"Forces on {inputs['structure'].get_formula()}: {settings.scf.xc}/{settings.basis} "
        f"orbitals from {inputs['scf_code'].full_label}, "
        f"Jastrow factor {settings.optimize.size}{form}, sampled by {inputs['vmc_code'].full_label}."
        + (f" Taken over from an earlier run: {earlier}." if earlier else "")
    )


def scf(orbitals: OrbitalsData) -> str:
    """Say at which energy the SCF has converged, and whether it first found an unstable solution."""
    text = f"The SCF converged at {orbitals.base.attributes.get('scf_energy'):.6f} hartree"
    if (checks := orbitals.scf_checks) and checks.lowered_by:
        return f"{text}, {checks.lowered_by:.2g} below the unstable solution that it found first."
    return f"{text}."


def scf_warnings(orbitals: OrbitalsData) -> list[str]:
    """Return the warnings of the SCF's checks."""
    return [f"Warning: {text}" for text in orbitals.scf_checks.warnings] if orbitals.scf_checks else []


def optimization(jastrow: Jastrow) -> str:
    """Say how far the optimisation has lowered the energy."""
    energies = jastrow.trace["energy"]
    return (
        f"The Jastrow factor's {len(jastrow.free_vector()):,} free parameters converged in {len(energies)} "
        f"iterations, from {energies[0]:.3f} to {energies[-1]:.3f} hartree."
    )


def brief_optimization(error: float) -> str:
    """Return the limit for `missed` that the optimisation has left this `error`, in hartree/bohr."""
    return (
        f"an optimisation of the Jastrow factor that leaves {error:.1e} hartree/bohr of noise; 'refine' "
        "optimises it further, unless 'optimize.samples' is set"
    )


def missed(error_ratio: float, limit: str) -> str:
    """Say that the error bars are `error_ratio` times their target, and which `limit` has stopped the run."""
    return f"The target was missed: the error bars are still {error_ratio:.2f} times too large after {limit}."


def sampling(plan: Round, pilot: bool) -> str:
    """Announce the jobs of a round of sampling."""
    jobs = "A pilot job" if pilot else "One more job" if plan.jobs == 1 else f"Each of {plan.jobs} more jobs"
    walltime = f", with a walltime of {timedelta(seconds=plan.walltime)}" if plan.walltime else ""
    return f"{jobs} takes {plan.samples:,} samples{walltime}."


def dmc_opening(settings: DmcParameters, taken_over: int, offered: int) -> str:
    """Announce DMC, and say how many of the earlier jobs that were `offered` it has `taken_over`."""
    left = offered - taken_over
    steps = " and ".join(f"{time_step:g}" for _, time_step in settings.walks)
    return (
        f"DMC follows, with a time step of {steps}."
        + f" The samples of {taken_over} earlier job(s) are taken over." * bool(taken_over)
        + f" Those of {left} earlier job(s) are of other settings or another wavefunction." * bool(left)
    )


def assembly(forces: Forces) -> str:
    """Give the energy and the largest error bar of a force after a round."""
    return (
        f"After {forces.samples:,} samples the energy is {forces.energy.value:.5f} +- "
        f"{forces.energy.error:.5f} hartree, and the largest force error "
        f"{forces.largest_error:.2e} hartree/bohr."
    )


def unfinished(step: str, budget: str, has_begun: bool) -> str:
    """Say that the `budget`, which is given in words, has ended a step before it had any result."""
    if not has_begun:
        return f"The target was missed: {budget} left too little for {_STEPS[step]} to begin."
    state = "the optimisation had not converged" if step == "optimize" else "the last round kept no sample"
    return f"The target was missed: {state} after {budget}."


def spending(core_seconds: Mapping[str, float]) -> str:
    """Say what each step has cost, or nothing if no job has run."""
    shares = ", ".join(
        f"{seconds:.0f} for {_STEPS.get(step, step)}" for step, seconds in core_seconds.items()
    )
    return f"The core-seconds spent were {shares}." if shares else ""


def ending(run: orm.ProcessNode, exit_code: ExitCode | None) -> str:
    """Say how a run has ended, and what it has cost."""
    verdict = exit_code.message if exit_code else "Finished."
    return f"{verdict} All jobs took {costs.core_seconds(run) / 3600:.3g} core-hours."


def relaxation_step(steps: list[Json]) -> str:
    """Describe the last step of a relaxation. A saddle point is mentioned only when it is first met."""
    *earlier, step = steps
    is_news = step["saddle"] and not any(own["saddle"] for own in earlier)
    force = f"the largest force is {step['largest_force']:.2g} +- {step['force_error']:.1g} hartree/bohr"
    return f"Step {len(steps)}: {force}, and the move {step['length']:.2g} bohr." + f" {SADDLE}" * is_news


def breakup(geometry: Geometry, pieces: list[list[int]]) -> str:
    """Say that a molecule falls apart into these `pieces`, which are lists of atoms counted from 0."""
    parts = " and ".join("-".join(geometry.names[atom] for atom in piece) for piece in pieces)
    return (
        f"The molecule falls apart, into {parts}, so it has no minimum near the structure that was given. "
        "Check that structure, its charge and its spin."
    )
