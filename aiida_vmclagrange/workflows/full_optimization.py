"""This module optimises the orbitals together with the Jastrow factor, on any sampler."""

from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, if_, while_

from aiida_vmclagrange.analysis.orbital_step import follows_valley, orbital_step
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData, JastrowData
from aiida_vmclagrange.formats.trexio.orbitals import read_occupied_energies
from aiida_vmclagrange.model.parameters import OptimizeParameters
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.runtime.lean import LeanWorkChain
from aiida_vmclagrange.workflows.foreign import orbitals_node
from aiida_vmclagrange.workflows.inputs import controls
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout.costs import core_seconds_left
from aiida_vmclagrange.workflows.steps import OptimizeWorkChain, SampleWorkChain

_MOST_CYCLES = 30
# B is measured on this many times the samples that an iteration of the Jastrow factor takes.
_SAMPLES_FOR_B = 10


@calcfunction
def step_orbitals(orbitals: OrbitalsData, blocks: BlocksData, **last: Any) -> dict[str, orm.Data]:
    """Return the next `orbitals`, and a `verdict` on whether the gradient B of these was already noise.

    Args:
        orbitals: The present orbitals.
        blocks: The samples of their B.
        **last: The same two of the cycle before, as `last_orbitals` and `last_blocks`, and of the one before
            that, as `earlier_orbitals` and `earlier_blocks`.
    """
    with orbitals.as_path() as source:
        levels = read_occupied_energies(source)
    cycles = [
        (last[f"{name}_orbitals"].get_model(), last[f"{name}_blocks"].get_model())
        for name in ("last", "earlier")
        if f"{name}_blocks" in last
    ]
    step = orbital_step(orbitals.get_model(), levels, blocks.get_model(), *cycles)
    verdict = orm.Dict({"gain": step.gain, "noise": step.noise, "converged": step.converged})
    return {"orbitals": orbitals_node(step.orbitals, levels), "verdict": verdict}


class FullOptimizationWorkChain(LeanWorkChain):
    """Optimise the Jastrow factor, measure B and move the orbitals along it, in cycles, until B is noise."""

    step_name = "optimize"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        shared = ("code", "orbitals", "jastrow", "parameters", "options", "max_core_hours")
        spec.expose_inputs(OptimizeWorkChain, include=(*shared, *controls.CONTROLS))
        controls.expose_step(spec, SampleWorkChain)
        spec.output("orbitals", valid_type=OrbitalsData, help="The optimised orbitals.")
        spec.output(
            "jastrow", valid_type=JastrowData, required=False, help="The Jastrow factor that goes with them."
        )
        spec.exit_code(502, "ERROR_BUDGET_SPENT", message="The budget ran out before the orbitals converged.")
        spec.exit_code(
            532, "ERROR_NOT_CONVERGED", message="The orbitals did not converge in {cycles} cycles."
        )
        own: Any = cls
        spec.outline(
            own.setup,
            while_(own.should_run_cycle)(
                if_(own.has_jastrow)(own.run_optimization, own.inspect_step, own.keep_jastrow),
                own.run_sampling,
                own.inspect_step,
                own.take_step,
            ),
            own.results,
        )

    @cached_property
    def _parameters(self) -> OptimizeParameters:
        return OptimizeParameters.from_parameters(self.inputs.parameters.get_dict())

    def setup(self) -> None:
        """Start from the given wavefunction. The last two cycles are kept for `step_orbitals`."""
        given = self.inputs
        self.ctx.wavefunction = {name: given[name] for name in ("orbitals", "jastrow") if name in given}
        self.ctx.cycle, self.ctx.converged, self.ctx.last_cycle, self.ctx.earlier_cycle = 0, False, {}, {}

    def should_run_cycle(self) -> bool:
        """Return whether B is still above its noise, and another cycle is allowed."""
        return not self.ctx.converged and self.ctx.cycle < _MOST_CYCLES

    def has_jastrow(self) -> bool:
        """Return whether the wavefunction has a Jastrow factor."""
        return self._parameters.has_jastrow

    def _launch(self, chain: Any, given: Any, **changes: Any) -> None:
        seed = derive_seed(self._parameters.seed, chain.step_name, self.ctx.cycle)
        inputs: Inputs = {"parameters": orm.Dict(given.parameters.get_dict() | changes | {"seed": seed})}
        if "max_core_hours" in self.inputs:
            inputs["max_core_hours"] = orm.Float(core_seconds_left(self.node) / 3600)
        inputs |= {"code": self.inputs.code, "options": given.options} | self.ctx.wavefunction
        inputs |= controls.cleaning(self.inputs) | controls.given_in(given)
        self.to_context(last=self.submit(chain, **inputs))

    def run_optimization(self) -> None:
        """Optimise the Jastrow factor for the present orbitals."""
        # A checkpoint's trace holds only for the orbitals of the first cycle.
        self._launch(OptimizeWorkChain, self.inputs, resume=self._parameters.resume and not self.ctx.cycle)

    def run_sampling(self) -> None:
        """Measure B, the gradient of the energy by the orbital coefficients."""
        self._launch(SampleWorkChain, self.inputs.sample, samples=_SAMPLES_FOR_B * self._parameters.samples)

    def inspect_step(self) -> ExitCode | None:
        """End with the exit code of the last step if that has failed."""
        last = self.ctx.last
        return None if last.is_finished_ok else ExitCode(last.exit_status or 301, last.exit_message)

    def keep_jastrow(self) -> None:
        """Keep the optimised Jastrow factor."""
        self.ctx.wavefunction["jastrow"] = self.ctx.last.outputs.jastrow

    def take_step(self) -> None:
        """Move the orbitals, unless B shows that they have converged."""
        orbitals, blocks = self.ctx.wavefunction["orbitals"], self.ctx.last.outputs.blocks
        earlier = self.ctx.earlier_cycle if follows_valley(self.ctx.cycle) else {}
        step = step_orbitals(orbitals, blocks, **self.ctx.last_cycle, **earlier)
        self.ctx.earlier_cycle = {
            label.replace("last", "earlier"): node for label, node in self.ctx.last_cycle.items()
        }
        self.ctx.last_cycle = {"last_orbitals": orbitals, "last_blocks": blocks}
        verdict = step["verdict"].get_dict()
        self.ctx.cycle, self.ctx.converged = self.ctx.cycle + 1, verdict["converged"]
        self.report(
            f"In cycle {self.ctx.cycle} the orbitals had {1e3 * verdict['gain']:.3g} millihartree left "
            f"to gain, of which noise explains {1e3 * verdict['noise']:.3g}."
        )
        if not self.ctx.converged:
            self.ctx.wavefunction["orbitals"] = step["orbitals"]

    def results(self) -> ExitCode | None:
        """Return the optimised wavefunction."""
        if not self.ctx.converged:
            return self.exit_codes.ERROR_NOT_CONVERGED.format(cycles=self.ctx.cycle)
        self.out_many(self.ctx.wavefunction)
        return None
