"""This module has the study that computes reference forces on many frames, with PySCF."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, WorkChain, while_
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import PYSCF, engine_of
from aiida_vmclagrange.calcjobs.reference import PyscfReferenceCalculation
from aiida_vmclagrange.data.basis import BasisData, EcpData
from aiida_vmclagrange.data.records import ReferenceData
from aiida_vmclagrange.data.structures import to_atoms, to_structure
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import chosen_state
from aiida_vmclagrange.formats.metadata import with_state
from aiida_vmclagrange.model.reference import METHODS, PAPER_METHODS, composite, method_key
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.runtime.workdirs import folders_of, remove_folders
from aiida_vmclagrange.workflows.inputs import checks, controls
from aiida_vmclagrange.workflows.inputs.codes import find_code
from aiida_vmclagrange.workflows.inputs.job_options import JobOptions, check_options, job_options
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout.link_labels import keyed
from aiida_vmclagrange.workflows.readout.provenance import cause_of
from aiida_vmclagrange.workflows.readout.releases import is_current_reference
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.batch import BatchWorkChain
from aiida_vmclagrange.workflows.studies.stored_work import StoredProcesses

_GRID_LEVEL = 4
_SMALL = "small"
# The output behind each argument of `composite`.
_PARTS = {"large_mp2": "ri_mp2", "small_mp2": "mp2_small", "small_ccsd_t": "ccsd_t_small"}


def _output_name(method: str, family: str) -> str:
    return f"{method}_{_SMALL}" if family == _SMALL else method


@calcfunction
def compose_references(**parts: ReferenceData) -> ReferenceData:
    """Return the composite reference: MP2 in a large basis, plus CCSD(T) minus MP2 in a small one."""
    return ReferenceData.holding(composite(**{name: part.get_model() for name, part in parts.items()}))


class ReferenceRequest(NamedTuple):
    """A `ReferenceRequest` says which reference methods to run, and how. The defaults are the paper's.

    Attributes:
        methods: The names or titles of the methods, such as `CCSD(T)`.
        basis: The basis of the wavefunction methods.
        dft_basis: The basis of the density functionals.
        frozen_core: Whether the wavefunction methods leave the core electrons uncorrelated.
        code: The PySCF code or its label; by default the one on this machine.
        cores: The cores of each job.
        options: The `metadata.options` of each job.
        small_basis: The basis in which the composite takes the difference of CCSD(T) and MP2.
    """

    methods: Sequence[str] = tuple(PAPER_METHODS)
    basis: str = "cc-pvqz"
    dft_basis: str = "def2-qzvppd"
    frozen_core: bool = True
    code: orm.AbstractCode | str | None = None
    cores: int | None = None
    options: JobOptions | None = None
    small_basis: str = "cc-pvdz"

    def families(self) -> dict[str, tuple[str, list[str]]]:
        """Return the basis and the methods of each job of a frame, under `wavefunction`, `dft` or `small`."""
        wanted = {method_key(name) for name in self.methods}
        if not wanted:
            raise InputError("No reference method is named.")
        small = ["mp2", "ccsd_t"] * ("composite" in wanted)
        wanted = wanted - {"composite"} | ({"ri_mp2"} if small else set())
        families = {
            name: (basis.lower(), [k for k in METHODS if k in wanted and bool(METHODS[k].functional) == dft])
            for name, basis, dft in (("wavefunction", self.basis, False), ("dft", self.dft_basis, True))
        } | {_SMALL: (self.small_basis.lower(), small)}
        return {name: family for name, family in families.items() if family[1]}

    def check(self, atoms: Atoms, charge: int, spin: int) -> None:
        """Raise `InputError` if the methods cannot run on this molecule. The check needs no profile."""
        from aiida_vmclagrange.formats.basis.reference import reference_basis  # PySCF is slow to import

        if atoms.pbc.any():
            raise InputError("The structure is periodic, but the reference methods take only molecules.")
        for name, methods in self.families().values():
            if spin and "ri_mp2" in methods:
                raise InputError("RI-MP2 and the composite reference take only closed shells.")
            system = checks.checked_system(atoms, *reference_basis(name, atoms.get_chemical_symbols()))
            checks.check_electrons(system, charge, spin)


class Frame(NamedTuple):
    """A `Frame` is a structure with its charge, and its spin as up minus down electrons."""

    structure: orm.StructureData
    charge: int
    spin: int


def _results_of(job: Any) -> dict[str, ReferenceData]:
    """Return a job's results by method. A job that failed has those of the methods that it had finished."""
    return dict(job.outputs.references) if "references" in job.outputs else {}


def reference_inputs(request: ReferenceRequest, frames: Mapping[str, Frame]) -> Inputs:
    """Return the inputs of `ReferenceWorkChain`, with no job for a result that the profile already has."""
    from aiida_vmclagrange.formats.basis.reference import reference_basis  # PySCF is slow to import

    code = find_code(request.code, "scf")
    if engine_of(code, "scf") != PYSCF:
        raise InputError(f"The reference methods run in PySCF, and {code.full_label} is another program.")
    options = job_options(code, PYSCF._replace(threaded=True), request.cores, request.options or {})
    check_options("scf", code, options)
    earlier = StoredProcesses("aiida.calculations:vmclagrange.pyscf.reference", fingerprints.REFERENCE)
    tables: dict[tuple[str, ...], Inputs] = {}
    inputs: Inputs = {"code": code, "options": orm.Dict(options), "jobs": {}, "finished": {}}
    for key, (structure, charge, spin) in frames.items():
        atoms = to_atoms(structure)
        with checks.naming(key):
            request.check(atoms, charge, spin)
        for family, (name, methods) in request.families().items():
            elements = sorted(atoms.symbols.species())
            if (name, *elements) not in tables:
                basis, ecps = reference_basis(name, elements)
                tables[name, *elements] = {
                    "basis": BasisData.holding(basis, name),
                    "ecp": EcpData.holding(ecps, f"that of {name}"),
                }
            parameters = {"methods": methods, "charge": charge, "spin": spin, "grid_level": _GRID_LEVEL}
            parameters["frozen_core"] = request.frozen_core and family != "dft"
            job = tables[name, *elements] | {"structure": structure, "parameters": orm.Dict(parameters)}
            stored = (_results_of(orm.load_node(pk)).items() for pk in earlier.matching(job))
            found = {method: node for own in stored for method, node in own if is_current_reference(node)}
            for method in found.keys() & methods:
                inputs["finished"].setdefault(key, {})[_output_name(method, family)] = found[method]
            if missing := [method for method in methods if method not in found]:
                job["parameters"]["methods"] = missing
                inputs["jobs"][f"{key}_{family}"] = job
    return inputs


class ReferenceWorkChain(BatchWorkChain):
    """This study computes reference forces on each frame, with one PySCF job for each basis."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("code", valid_type=orm.AbstractCode, help="The PySCF code: a Python with this package.")
        spec.input("options", valid_type=orm.Dict, help="The `metadata.options` of each job.")
        spec.input_namespace("jobs", dynamic=True, required=False, help="Each job's system and parameters.")
        controls.define_cleaning(spec)
        by_frame = {"valid_type": ReferenceData, "dynamic": True}
        spec.input_namespace("finished", required=False, help="Results that are taken over.", **by_frame)
        spec.output_namespace("references", help="The results, by frame and then by method.", **by_frame)
        own: Any = cls
        spec.outline(own.setup, while_(own.should_run_batch)(own.run_jobs, own.inspect_job), own.results)

    @classmethod
    def get_builder_from_frames(cls, frames: list[Atoms], **request: Any) -> ProcessBuilder:
        """Return a builder for these frames, whose charge and spin come from their `info`.

        `request` may hold the fields of `ReferenceRequest`: `methods`, `basis`, `dft_basis`, `small_basis`,
        `frozen_core`, `code`, `cores` and `options`.
        """
        named = {}
        for key, atoms in keyed(frames).items():
            state = {"charge": 0, "spin": 0} | chosen_state(atoms, {})
            named[key] = Frame(to_structure(with_state(atoms, **state)), **state)
        return filled(cls, reference_inputs(ReferenceRequest(**request), named))

    def setup(self) -> None:
        """Attach the results that were finished before, and queue the jobs."""
        for frame, references in self.inputs.get("finished", {}).items():
            self.out_many({f"references.{frame}.{method}": node for method, node in references.items()})
        self.setup_batch(sorted(self.inputs.get("jobs", {})), self.inputs.code)

    def _submit_job(self, key: str) -> orm.ProcessNode:
        metadata = {"call_link_label": key, "options": self.inputs.options.get_dict()}
        return self.submit(
            PyscfReferenceCalculation, **self.inputs.jobs[key], code=self.inputs.code, metadata=metadata
        )

    def run_jobs(self) -> None:
        """Submit as many waiting jobs as `max_running` allows."""
        self.submit_waiting(self._submit_job)

    def inspect_job(self) -> None:
        """Attach the result of each method that the oldest job has finished, and report its warnings."""
        key, job = self.collect_oldest()
        if controls.cleaning(self.inputs):
            with contextlib.suppress(OSError):
                remove_folders(folders_of([job]))
        for method, reference in _results_of(job).items():
            frame, family = key.rsplit("_", 1)
            self.out(f"references.{frame}.{_output_name(method, family)}", reference)
            for warning in reference.get_model().warnings:
                self.report(f"Warning: {key}, {method}: {warning}")

    def results(self) -> ExitCode | None:
        """Form the composite of each frame that has its three parts, and fail if any job has failed."""
        for frame, found in self.outputs.get("references", {}).items():
            if set(_PARTS.values()) <= set(found):
                parts = {part: found[name] for part, name in _PARTS.items()}
                self.out(f"references.{frame}.composite", compose_references(**parts))
        return self.inspect_batch()


class WithReferences(WorkChain):
    """This mixin gives a study the optional inputs `references`, and the steps that run them.

    Context:
        references: The `ReferenceWorkChain`, if one was asked for.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        # A valid type would open the namespace to any port, and a misspelt one would be ignored.
        optional = {"required": False, "populate_defaults": False, "valid_type": None}
        spec.expose_inputs(ReferenceWorkChain, "references", exclude=["metadata"], namespace_options=optional)
        spec.exit_code(401, "ERROR_REFERENCE_FAILED", message="{reason}")

    def should_run_references(self) -> bool:
        """Return whether any reference method was asked for."""
        return bool(self.inputs.get("references"))

    def run_references(self) -> None:
        """Run the reference methods on all frames."""
        own = self.exposed_inputs(ReferenceWorkChain, "references", agglomerate=False)
        self.to_context(references=self.submit(ReferenceWorkChain, **controls.cleaning(self.inputs) | own))

    def inspect_references(self) -> ExitCode | None:
        """Fail if any reference job has failed."""
        if self.ctx.references.is_finished_ok:
            return None
        return self.exit_codes.ERROR_REFERENCE_FAILED.format(reason=cause_of(self.ctx.references))

    def reference_results(self) -> dict[str, dict[str, ReferenceData]]:
        """Return the results by frame and then by method, or none if no method was asked for."""
        found = self.ctx.references.outputs.references if self.should_run_references() else {}
        return {key: dict(methods) for key, methods in found.items()}
