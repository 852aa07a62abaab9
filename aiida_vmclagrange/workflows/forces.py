"""The main WorkChain: from a structure to unbiased forces."""

import math
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, WorkChain, if_, while_
from ase import Atoms

from aiida_vmclagrange.calcjobs import ports
from aiida_vmclagrange.calcjobs.engines import ROLES
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import BlocksData, ForcesData, JastrowData
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.workflows import builder, steps
from aiida_vmclagrange.workflows.assembly import assemble_forces, merge_blocks
from aiida_vmclagrange.workflows.codes import find_code
from aiida_vmclagrange.workflows.seeds import derive_seed
from aiida_vmclagrange.workflows.settings import Settings, resolve, shorthand

# An error bar is itself noisy, and one more round costs a response job.
_SAMPLING_MARGIN = 1.15
_SMALLEST_GROWTH = 1.2
_LARGEST_GROWTH = 100

_STEP_CHAINS = {
    "scf": steps.ScfWorkChain,
    "optimize": steps.OptimizeWorkChain,
    "sample": steps.SampleWorkChain,
    "response": steps.ResponseWorkChain,
}


def _validate(inputs: Any, _: Any) -> str | None:
    try:
        builder.check_inputs(inputs)
    except InputError as error:
        return str(error)
    return None


class ForcesWorkChain(WorkChain):
    """SCF, Jastrow optimisation, then sampling, response and assembly until the error bars are met."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        ports.define_system(spec)
        spec.input("scf_code", valid_type=orm.AbstractCode, help="Runs the SCF and the response.")
        spec.input("vmc_code", valid_type=orm.AbstractCode, help="Runs the optimisation and the sampling.")
        for step in _STEP_CHAINS:
            spec.input(f"{step}.parameters", valid_type=orm.Dict, help="This step's section of the protocol.")
            spec.input(f"{step}.options", valid_type=orm.Dict, help="The `metadata.options` of its jobs.")
        optional = {"required": False, "serializer": orm.to_aiida_type}
        spec.input("force_error", valid_type=orm.Float, help="Target for the largest error bar.", **optional)
        spec.input(
            "energy_error", valid_type=orm.Float, help="Target for the energy's error bar.", **optional
        )
        spec.input("seed", valid_type=orm.Int, help="By default it follows from the UUID.", **optional)
        spec.input(
            "max_sampling_jobs", valid_type=orm.Int, serializer=orm.to_aiida_type, help="Rounds to try."
        )
        spec.inputs.validator = _validate

        spec.output("forces", valid_type=ForcesData, help="Energy, forces and pressure, with errors.")
        spec.output("orbitals", valid_type=OrbitalsData, help="The determinant.")
        spec.output("jastrow", valid_type=JastrowData, required=False, help="The optimised Jastrow factor.")
        spec.output("blocks", valid_type=BlocksData, help="The merged blocks behind `forces`.")
        for status, step in enumerate(_STEP_CHAINS, start=401):
            spec.exit_code(status, f"ERROR_{step.upper()}_FAILED", message="{reason}")
        spec.exit_code(
            501,
            "ERROR_TARGET_MISSED",
            message="The error bars are still {excess:.2f} times their target after {jobs} sampling jobs.",
        )

        own: Any = cls
        spec.outline(
            own.run_scf,
            own.inspect_step,
            if_(own.has_jastrow)(own.run_optimize, own.inspect_step),
            while_(own.needs_samples)(
                own.run_sample, own.inspect_step, own.run_response, own.inspect_step, own.assemble
            ),
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | Atoms,
        protocol: str = "fast",
        *,
        scf_code: orm.AbstractCode | str | None = None,
        vmc_code: orm.AbstractCode | str | None = None,
        xc: str | None = None,
        basis: str | None = None,
        charge: int | None = None,
        spin: int | None = None,
        jastrow: str | None = None,
        force_error: float | None = None,
        seed: int | None = None,
        overrides: Settings | None = None,
    ) -> ProcessBuilder:
        """A builder that is ready to run; raises `InputError` for what could not.

        The arguments are the options of `aiida-vmclagrange run`, and `overrides` is its `--settings`.
        """
        options = shorthand(
            xc=xc, basis=basis, charge=charge, spin=spin, jastrow=jastrow, force_error=force_error
        )
        settings = resolve(protocol, overrides, options)
        structure = builder.to_structure(structure) if isinstance(structure, Atoms) else structure
        codes: Any = {"scf": find_code(scf_code, "scf"), "vmc": find_code(vmc_code, "vmc")}
        filled = cls.get_builder()
        filled._update(
            builder.make_inputs(structure, settings, codes) | ({} if seed is None else {"seed": seed})
        )
        return filled

    def _launch(self, step: str, changes: Settings, **inputs: Any) -> None:
        given = self.inputs[step].parameters
        complete = builder.settings_of(self.inputs)[step] | changes
        del complete["options"]
        inputs |= {
            "parameters": given if complete == given.get_dict() else orm.Dict(complete),
            "options": self.inputs[step].options,
            "code": self.inputs[f"{ROLES[step]}_code"],
            "metadata": {"call_link_label": step},
        }
        self.ctx.step = step
        self.to_context(**{step: self.submit(_STEP_CHAINS[step], **inputs)})

    def _system(self) -> dict[str, orm.Data]:
        return {name: self.inputs[name] for name in ("structure", "basis", "ecp")}

    def _wavefunction(self) -> dict[str, orm.Data]:
        jastrow = {"jastrow": self.ctx.optimize.outputs.jastrow} if "optimize" in self.ctx else {}
        return {"orbitals": self.ctx.scf.outputs.orbitals} | jastrow

    def _seed(self, *purpose: int | str) -> int:
        return derive_seed(seed_of(self.node), *purpose)

    def inspect_step(self) -> ExitCode | None:
        node = self.ctx[self.ctx.step]
        if node.is_finished_ok:
            return None
        reason = (
            node.exit_message
            or f"The step was {node.process_state.value} (see `verdi process report {node.pk}`)."
        )
        self.report(reason)
        return self.exit_codes[f"ERROR_{self.ctx.step.upper()}_FAILED"].format(reason=reason)

    def run_scf(self) -> None:
        self.ctx.runs = []
        self._launch("scf", {}, **self._system())

    def has_jastrow(self) -> bool:
        return builder.settings_of(self.inputs)["optimize"]["size"] != "none"

    def run_optimize(self) -> None:
        self._launch("optimize", {"seed": self._seed("optimize")}, **self._wavefunction())

    def _excess(self) -> float:
        """The error bar that is furthest from its target, over that target."""
        forces = self.ctx.forces.get_model()
        errors = {"force_error": forces.largest_error, "energy_error": float(forces.energy.error)}
        return max(
            (error / self.inputs[name].value for name, error in errors.items() if name in self.inputs),
            default=0,
        )

    def needs_samples(self) -> bool:
        return not self.ctx.runs or (
            self._excess() > 1 and len(self.ctx.runs) < self.inputs.max_sampling_jobs.value
        )

    def run_sample(self) -> None:
        changes = {"seed": self._seed("sample", len(self.ctx.runs))}
        if self.ctx.runs:
            growth = min(max(_SAMPLING_MARGIN * self._excess() ** 2, _SMALLEST_GROWTH), _LARGEST_GROWTH)
            changes["samples"] = math.ceil((growth - 1) * self.ctx.forces.get_model().samples)
        self._launch("sample", changes, **self._wavefunction())

    def run_response(self) -> None:
        self.ctx.runs.append(self.ctx.sample.outputs.blocks)
        most = builder.engines_of(self.inputs)[0].calculation("response").max_blocks
        runs = {f"run_{index:04d}": blocks for index, blocks in enumerate(self.ctx.runs)}
        self.ctx.blocks = merge_blocks(orm.Int(most), **runs)
        orbitals = self.ctx.scf.outputs.orbitals
        scf_parameters = orbitals.creator.inputs.parameters
        self._launch(
            "response",
            {},
            orbitals=orbitals,
            blocks=self.ctx.blocks,
            scf_parameters=scf_parameters,
            **self._system(),
        )

    def assemble(self) -> None:
        self.ctx.forces = assemble_forces(
            self.inputs.structure, self.ctx.blocks, self.ctx.response.outputs.corrections
        )
        forces = self.ctx.forces.get_model()
        self.report(
            f"After {forces.samples:,} samples the energy is {forces.energy.value:.5f} +- {forces.energy.error:.5f} "
            f"hartree and the largest force error {forces.largest_error:.2e} hartree/bohr."
        )

    def results(self) -> ExitCode | None:
        for name, node in (
            self._wavefunction() | {"forces": self.ctx.forces, "blocks": self.ctx.blocks}
        ).items():
            self.out(name, node)
        if self._excess() > 1:
            return self.exit_codes.ERROR_TARGET_MISSED.format(excess=self._excess(), jobs=len(self.ctx.runs))
        return None


def seed_of(node: orm.ProcessNode) -> int:
    """The seed that repeats a run."""
    return node.inputs.seed.value if "seed" in node.inputs else derive_seed(node.uuid)
