"""This module has the base of the relaxation and the vibrations, which choose their own geometries."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_vmclagrange.calcjobs.pyscf import CRYSTAL_FUNCTIONALS
from aiida_vmclagrange.model.hessian import HessianParameters
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.model.settings import Settings
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs import controls, ports
from aiida_vmclagrange.workflows.inputs.builders import check_forces_inputs
from aiida_vmclagrange.workflows.inputs.forms import SettlesForm
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.surface import check_hessian_job
from aiida_vmclagrange.workflows.readout.costs import core_seconds_left
from aiida_vmclagrange.workflows.readout.provenance import cause_of
from aiida_vmclagrange.workflows.steps import HessianWorkChain
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.frames import earlier_work, finished_forces
from aiida_vmclagrange.workflows.studies.runs import RunsWorkChain
from aiida_vmclagrange.workflows.studies.stored_work import StoredProcesses, stored_runs
from aiida_vmclagrange.workflows.studies.warm_start import has_jastrow

# The coarse grid moves a molecule's curvatures by about 1e-4 hartree/bohr^2, which a step allows for.
_GRID_LEVEL, _COARSE_GRID_LEVEL = 3, 2
BUDGET_SPENT = 502


def check_surface_inputs(inputs: Any) -> Settings:
    """Return the settings of a `SurfaceWorkChain`. Raise `InputError` if its runs or Hessian cannot run."""
    settings = check_forces_inputs(inputs)
    check_hessian_job(inputs["hessian"]["code"], inputs["hessian"]["options"].get_dict())
    return settings


def _stored_hessian(inputs: Inputs) -> Any:
    """Return the oldest Hessian in the profile that was computed from the same inputs, or None."""
    chains = StoredProcesses("aiida.workflows:vmclagrange.hessian", fingerprints.HESSIAN).matching(inputs)
    jobs = (job for pk in chains for job in orm.load_node(pk).called)
    return next((job.outputs.hessian for job in jobs if "hessian" in job.outputs), None)


class SurfaceWorkChain(SettlesForm, RunsWorkChain):
    """This WorkChain explores the energy surface with DFT Hessians and QMC runs, within one budget.

    The same inputs lead to the same geometries, so it can take over what an earlier study has finished. It
    keeps forces that have missed their target, since their error bars are still true.

    Context:
        hessian: The latest DFT Hessian, or None while one is being computed.
        hessian_chain: The WorkChain that computes it.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(ForcesWorkChain, exclude=("metadata", "previous", "neighbours", "similar_forces"))
        spec.inputs["max_core_hours"].help = "The budget for the whole study, in core-hours."
        spec.input("hessian.code", valid_type=orm.AbstractCode, help="The PySCF code for the DFT Hessian.")
        spec.input("hessian.options", valid_type=orm.Dict, help="The Hessian job's `metadata.options`.")
        spec.output("result", valid_type=orm.Dict, help="The result with its error bars, as in `--json`.")
        spec.exit_code(401, "ERROR_STEP_FAILED", message="{reason}")
        spec.exit_code(
            BUDGET_SPENT, "ERROR_BUDGET_SPENT", message="The budget of {hours:g} core-hours ran out."
        )

    @cached_property
    def settings(self) -> Settings:
        """The settings that the study's inputs stand for."""
        return ports.settings_of(self.inputs)

    def core_hours_left(self) -> float:
        """Return what the study's jobs have left of its budget, which is infinite if there is no budget."""
        return core_seconds_left(self.node) / 3600

    def budget_inputs(self, shares: int = 1) -> Inputs:
        """Return the `max_core_hours` of a child that gets one of `shares` parts of the remaining budget."""
        left = self.core_hours_left()
        return {} if left == math.inf else {"max_core_hours": orm.Float(max(left, 1e-9) / shares)}

    def budget_spent(self) -> ExitCode:
        """Return the exit code that says that the budget has run out."""
        return self.exit_codes.ERROR_BUDGET_SPENT.format(hours=self.settings.max_core_hours)

    def failure_of(self, child: Any, name: str) -> ExitCode:
        """Return the study's exit code for a child that has failed, which the message calls `name`."""
        if child.exit_status == BUDGET_SPENT:
            return self.budget_spent()
        return self.exit_codes.ERROR_STEP_FAILED.format(reason=f"{name} failed: {cause_of(child)}")

    def submit_hessian(self, structure: orm.StructureData, link_label: str, **purpose: Any) -> None:
        """Take over or submit the DFT Hessian of a structure. The next step must be `inspect_hessian`.

        `purpose` holds fields of `HessianParameters`: what a relaxation may move, or the `masses` and the
        `force_error` of vibrations.
        """
        scf = self.settings.scf
        xc = "pbe" if any(structure.pbc) and scf.xc not in CRYSTAL_FUNCTIONALS else scf.xc
        shared = {name: getattr(scf, name) for name in ("charge", "spin", "max_iterations", "rescue")}
        level = _GRID_LEVEL if any(structure.pbc) or "masses" in purpose else _COARSE_GRID_LEVEL
        parameters = HessianParameters(xc, grid_level=level, **shared, **purpose).to_parameters()
        inputs: Inputs = ports.system_of(self.inputs)
        inputs |= {"structure": structure, "parameters": orm.Dict(parameters)}
        self.ctx.hessian = _stored_hessian(inputs)
        if self.ctx.hessian is None:
            inputs |= controls.step_call(self.inputs, "hessian", link_label) | self.budget_inputs()
            self.to_context(hessian_chain=self.submit(HessianWorkChain, **inputs))

    def inspect_hessian(self) -> ExitCode | None:
        """Keep the Hessian that was just computed, or fail with its cause. One taken over is already kept."""
        if self.ctx.hessian is None:
            if not self.ctx.hessian_chain.is_finished_ok:
                return self.failure_of(self.ctx.hessian_chain, "The DFT Hessian")
            self.ctx.hessian = self.ctx.hessian_chain.outputs.hessian
        return None

    @cached_property
    def _stored_runs(self) -> StoredProcesses:
        return stored_runs()

    def inputs_at(self, key: str, structure: orm.StructureData, settings: Settings) -> Inputs:
        """Return the inputs of a run at a structure, with whatever an earlier study has finished there.

        The run's seed is derived from `key`, and its targets are those of `settings`.
        """
        own = {"structure", "initial_jastrow", *ports.limit_inputs(self.settings)}
        given = self.exposed_inputs(ForcesWorkChain)
        inputs = {name: node for name, node in given.items() if name not in own}
        inputs |= ports.limit_inputs(replace(settings, max_core_hours=None)) | {"structure": structure}
        if "seed" in inputs:
            inputs["seed"] = orm.Int(derive_seed(inputs["seed"].value, key))
        return inputs | earlier_work(self._stored_runs.matching(inputs), self.inputs.get("initial_jastrow"))

    def take_over(self, key: str, structure: orm.StructureData, settings: Settings) -> bool:
        """Keep the forces of an earlier run that meets the targets here, and return whether there is one."""
        forces = finished_forces(self.inputs_at(key, structure, settings), settings)
        if forces is not None:
            self.keep_forces(key, forces)
        return forces is not None

    def submit_at(self, key: str, structure: orm.StructureData, settings: Settings, shares: int = 1) -> Any:
        """Submit the run of `inputs_at`, with one of `shares` equal parts of the remaining budget.

        Its Jastrow factor starts from that of the most similar run so far, or else from the user's.
        """
        inputs = self.inputs_at(key, structure, settings)
        inputs |= self.warm_start(inputs)
        if "initial_jastrow" in self.inputs and not has_jastrow(inputs):
            inputs["initial_jastrow"] = self.inputs.initial_jastrow
        return self.submit_run(key, inputs | self.budget_inputs(shares))
