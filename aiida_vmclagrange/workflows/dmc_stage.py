"""The stage of diffusion Monte Carlo, which follows that of VMC and goes through the same rounds."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, if_

from aiida_vmclagrange.data.records import BlocksData, CorrectionsData, ForcesData, wavefunction_digest
from aiida_vmclagrange.errors import PopulationUnstable
from aiida_vmclagrange.model.parameters import DmcParameters
from aiida_vmclagrange.workflows.inputs import controls, restart
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.responses import RespondingWorkChain
from aiida_vmclagrange.workflows.steps import DmcWorkChain, MeasuringWorkChain

_MOST_HALVINGS = 2
# DMC needs several times the cost of VMC for the same error bars.
_SHARE_OF_BUDGET = 0.8


class DmcStageWorkChain(RespondingWorkChain):
    """With the inputs `dmc`, the result of VMC goes to the outputs `vmc`, and the others are those of DMC.

    `ctx.halvings` counts those of the time step. It is there from the start of the DMC stage.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        controls.expose_step(spec, DmcWorkChain, "dmc", required=False)
        spec.output_namespace("vmc", required=False, help="In a run of DMC, what its VMC stage gave.")
        for name, kind in {
            "forces": ForcesData,
            "blocks": BlocksData,
            "corrections": CorrectionsData,
        }.items():
            spec.output(
                f"vmc.{name}", valid_type=kind, required=False, help=f"As `{name}`, of the VMC before a DMC."
            )
        spec.exit_code(405, "ERROR_DMC_FAILED", message="{reason}")

    @classmethod
    def dmc_stage(cls, *respond: Any) -> Any:
        """The end of an outline, after the `results` of VMC."""
        own: Any = cls
        return if_(own.awaits_dmc)(
            own.start_dmc,
            if_(own.has_unassembled_samples)(*respond),
            own.rounds(if_(own.has_samples)(*respond)),
            own.results,
        )

    @property
    def in_dmc(self) -> bool:
        return "halvings" in self.ctx

    def awaits_dmc(self) -> bool:
        return self.settings.method == "dmc" and not self.in_dmc

    def has_samples(self) -> bool:
        return bool(self.ctx.runs)

    @property
    def sampler(self) -> type[MeasuringWorkChain]:
        return DmcWorkChain if self.in_dmc else super().sampler

    def sampling_changes(self) -> dict[str, Any]:
        return {"halvings": self.ctx.halvings} if self.in_dmc else super().sampling_changes()

    def estimate_core_seconds(self) -> float:
        for_dmc = 3600 * _SHARE_OF_BUDGET * (self.settings.max_core_hours or 0.0)
        return super().estimate_core_seconds() + for_dmc * self.awaits_dmc()

    def final_outputs(self) -> dict[str, orm.Data]:
        prefix = "vmc." * self.awaits_dmc()
        return {prefix + name: node for name, node in super().final_outputs().items()}

    def results(self) -> ExitCode | None:
        """DMC needs only the wavefunction, so it follows even a VMC that has missed the target."""
        return None if self.awaits_dmc() else super().results()

    def start_dmc(self) -> None:
        self.out_many(self.final_outputs())
        earlier, wavefunction = self.inputs.get("previous", {}).get("dmc", {}), self.ctx.wavefunction
        digest = wavefunction_digest(wavefunction["orbitals"], wavefunction.get("jastrow"))
        runs, forces, halvings = restart.usable_dmc(earlier, digest, self.settings.dmc)
        self._start_walk(runs, forces, halvings)
        left = len(earlier.get("blocks", {})) - len(runs)
        self.report(
            reports.dmc_opening(DmcParameters.of(self.settings.dmc, halvings=halvings), len(runs), left)
        )

    def _start_walk(self, runs: list[BlocksData], forces: ForcesData | None, halvings: int) -> None:
        self.ctx.halvings, self.ctx.owed = halvings, None
        self.start_responses(forces)
        self.start_from(runs)

    def keep_samples(self) -> ExitCode | None:
        """Where new and larger populations are lost too, the time step is to blame."""
        keys = [f"sample_{job}" for job in range(self.ctx.jobs)]
        lost = [self.ctx[key] for key in keys if self.ctx[key].exit_status == PopulationUnstable.status]
        if 2 * len(lost) <= len(keys) or self.ctx.halvings == _MOST_HALVINGS:
            return super().keep_samples()
        for key in keys:
            del self.ctx[key]
        self._start_walk([], None, self.ctx.halvings + 1)
        time_step = DmcParameters.of(self.settings.dmc, halvings=self.ctx.halvings).step_taken
        self.report(f"{lost[-1].exit_message} DMC starts again, with a time step of {time_step:g}.")
        return None
