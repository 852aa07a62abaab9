"""The sentences of `verdi process report`."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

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

_STEPS = {
    "scf": "the SCF",
    "optimize": "the optimisation",
    "sample": "the sampling",
    "dmc": "DMC",
    "response": "the response",
}


def opening(inputs: Mapping[str, Any], settings: Settings) -> str:
    earlier = ", ".join(sorted(inputs.get("previous", {})))
    return (
        f"Forces on {inputs['structure'].get_formula()}: {settings.scf.xc}/{settings.basis} "
        f"orbitals from {inputs['scf_code'].full_label}, "
        f"Jastrow factor {settings.optimize.size}, sampled by {inputs['vmc_code'].full_label}."
        + (f" Taken over from an earlier run: {earlier}." if earlier else "")
    )


def scf(orbitals: OrbitalsData) -> str:
    text = f"The SCF converged at {orbitals.base.attributes.get('scf_energy'):.6f} hartree"
    if (checks := orbitals.scf_checks) and checks.lowered_by:
        return f"{text}, {checks.lowered_by:.2g} below the unstable solution that it found first."
    return f"{text}."


def scf_warnings(orbitals: OrbitalsData) -> list[str]:
    return [f"Warning: {text}" for text in orbitals.scf_checks.warnings] if orbitals.scf_checks else []


def optimization(jastrow: Jastrow) -> str:
    energies = jastrow.trace["energy"]
    return (
        f"The Jastrow factor's {len(jastrow.free_vector()):,} free parameters converged in {len(energies)} "
        f"iterations, from {energies[0]:.3f} to {energies[-1]:.3f} hartree."
    )


def brief_optimization(error: float, fixed_samples: bool) -> str:
    remedy = "raise or leave out 'optimize.samples'" if fixed_samples else "'refine' goes on with it"
    return f"an optimisation of the Jastrow factor that leaves {error:.1e} hartree/bohr of noise; {remedy}"


def sampling(plan: Round, pilot: bool) -> str:
    jobs = "A pilot job" if pilot else "One more job" if plan.jobs == 1 else f"Each of {plan.jobs} more jobs"
    walltime = f", with a walltime of {timedelta(seconds=plan.walltime)}" if plan.walltime else ""
    return f"{jobs} takes {plan.samples:,} samples{walltime}."


def dmc_opening(settings: DmcParameters, taken_over: int, left: int) -> str:
    steps = " and ".join(f"{time_step:g}" for _, time_step in settings.walks)
    return (
        f"DMC follows, with a time step of {steps}."
        + f" The samples of {taken_over} earlier job(s) are taken over." * bool(taken_over)
        + f" Those of {left} earlier job(s) are of other settings or another wavefunction." * bool(left)
    )


def assembly(forces: Forces) -> str:
    return (
        f"After {forces.samples:,} samples the energy is {forces.energy.value:.5f} +- "
        f"{forces.energy.error:.5f} hartree, and the largest force error "
        f"{forces.largest_error:.2e} hartree/bohr."
    )


def never_begun(step: str, budget: str) -> str:
    return f"The target was missed: {budget} left too little for {_STEPS[step]} to begin."


def spending(core_seconds: Mapping[str, float]) -> str:
    """What each step has cost, or nothing if no job has run."""
    shares = ", ".join(
        f"{seconds:.0f} for {_STEPS.get(step, step)}" for step, seconds in core_seconds.items()
    )
    return f"The core-seconds spent were {shares}." if shares else ""


def ending(exit_code: ExitCode | None, core_seconds: float) -> str:
    verdict = exit_code.message if exit_code else "Finished."
    return f"{verdict} All jobs took {core_seconds / 3600:.3g} core-hours."


def relaxation_step(steps: list[Json]) -> str:
    """Of the last one. A saddle may take several steps to leave."""
    *earlier, step = steps
    is_news = step["saddle"] and not any(own["saddle"] for own in earlier)
    force = f"the largest force is {step['largest_force']:.2g} +- {step['force_error']:.1g} hartree/bohr"
    return f"Step {len(steps)}: {force}, and the move {step['length']:.2g} bohr." + f" {SADDLE}" * is_news


def breakup(geometry: Geometry, pieces: list[list[int]]) -> str:
    parts = " and ".join("-".join(geometry.names[atom] for atom in piece) for piece in pieces)
    return (
        f"The molecule falls apart, into {parts}, so it has no minimum near the structure that was given. "
        "Check that structure, its charge and its spin."
    )
