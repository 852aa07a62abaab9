"""Reference forces on many frames."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder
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
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.batch import BatchWorkChain

_GRID_LEVEL = 4
_SMALL = "small"
# The results that a composite is made of.
_PARTS = {"large_mp2": "ri_mp2", "small_mp2": "mp2_small", "small_ccsd_t": "ccsd_t_small"}


def _output_name(method: str, family: str) -> str:
    return f"{method}_{_SMALL}" if family == _SMALL else method


@calcfunction
def compose_references(**parts: ReferenceData) -> ReferenceData:
    return ReferenceData.holding(composite(**{name: part.get_model() for name, part in parts.items()}))


class ReferenceRequest(NamedTuple):
    """By default the paper's methods and basis sets. `options` are the `metadata.options` of the jobs."""

    methods: Sequence[str] = tuple(PAPER_METHODS)
    basis: str = "cc-pvqz"
    dft_basis: str = "def2-qzvppd"
    frozen_core: bool = True
    code: orm.AbstractCode | str | None = None
    cores: int | None = None
    options: JobOptions | None = None
    small_basis: str = "cc-pvdz"

    def families(self) -> dict[str, tuple[str, list[str]]]:
        """The basis and the methods of each job that a frame takes."""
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
        """Needs no profile."""
        from aiida_vmclagrange.formats.basis.reference import reference_basis  # PySCF is slow to import

        if atoms.pbc.any():
            raise InputError("The structure is periodic, but the reference methods take only molecules.")
        for name, methods in self.families().values():
            if spin and "ri_mp2" in methods:
                raise InputError("RI-MP2 and the composite reference take only closed shells.")
            system = checks.checked_system(atoms, *reference_basis(name, atoms.get_chemical_symbols()))
            checks.check_electrons(system, charge, spin)


class Frame(NamedTuple):
    structure: orm.StructureData
    charge: int
    spin: int


def _checked(pks: list[int] | None) -> orm.Node | None:
    """The latest of these results whose SCF was tested for stability, which release 0.1 did not do."""
    nodes = map(orm.load_node, reversed(pks or []))
    return next((node for node in nodes if node.base.attributes.get("scf_checks", None)), None)


def reference_inputs(request: ReferenceRequest, frames: Mapping[str, Frame]) -> Inputs:
    """For `ReferenceWorkChain`, with the results that the profile already has taken over."""
    from aiida_vmclagrange.formats.basis.reference import reference_basis  # PySCF is slow to import

    code = find_code(request.code, "scf")
    if engine_of(code, "scf") != PYSCF:
        raise InputError(f"The reference methods run in PySCF, and {code.full_label} is another program.")
    options = job_options(code, PYSCF._replace(threaded=True), request.cores, request.options or {})
    check_options("scf", code, options)
    earlier = fingerprints.marked(ReferenceData)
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
            parameters = {"charge": charge, "spin": spin, "grid_level": _GRID_LEVEL}
            parameters["frozen_core"] = request.frozen_core and family != "dft"
            job = tables[name, *elements] | {"structure": structure, "parameters": orm.Dict(parameters)}
            found = {
                method: _checked(earlier.get(fingerprints.of_reference(job, method))) for method in methods
            }
            for method, node in found.items():
                if node is not None:
                    inputs["finished"].setdefault(key, {})[_output_name(method, family)] = node
            if missing := [method for method in methods if found[method] is None]:
                job["parameters"]["methods"] = missing
                inputs["jobs"][f"{key}_{family}"] = job
    return inputs


class ReferenceWorkChain(BatchWorkChain):
    """For each frame one PySCF job in each basis: of wavefunction methods, and of density functionals."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("code", valid_type=orm.AbstractCode, help="A Python that has this package.")
        spec.input("options", valid_type=orm.Dict, help="The `metadata.options` of each job.")
        spec.input_namespace("jobs", dynamic=True, required=False, help="The other inputs of each job.")
        controls.define_cleaning(spec)
        by_frame = {"valid_type": ReferenceData, "dynamic": True}
        spec.input_namespace("finished", required=False, help="Results from before.", **by_frame)
        spec.output_namespace("references", help="By frame, then by method.", **by_frame)
        own: Any = cls
        spec.outline(own.setup, own.batch(), own.require_all)

    @classmethod
    def get_builder_from_frames(cls, frames: list[Atoms], **request: Any) -> ProcessBuilder:
        """Charge and spin come from each frame's `info`.

        `request` may hold `methods`, `basis`, `dft_basis`, `small_basis`, `frozen_core`, `code`, `cores` and
        `options`.
        """
        named = {}
        for key, atoms in keyed(frames).items():
            state = {"charge": 0, "spin": 0} | chosen_state(atoms, {})
            named[key] = Frame(to_structure(with_state(atoms, **state)), **state)
        return filled(cls, reference_inputs(ReferenceRequest(**request), named))

    def setup(self) -> None:
        for frame, references in self.inputs.get("finished", {}).items():
            self.out_many({f"references.{frame}.{method}": node for method, node in references.items()})
        self.enqueue(sorted(self.inputs.get("jobs", {})), self.inputs.code)

    def start_child(self, key: str) -> orm.ProcessNode:
        metadata = {"call_link_label": key, "options": self.inputs.options.get_dict()}
        return self.submit(
            PyscfReferenceCalculation, **self.inputs.jobs[key], code=self.inputs.code, metadata=metadata
        )

    def keep_child(self, key: str, node: Any) -> None:
        if controls.cleaning(self.inputs):
            with contextlib.suppress(OSError):
                remove_folders(folders_of([node]))
        for method, reference in (node.outputs.references if "references" in node.outputs else {}).items():
            fingerprints.mark(reference, fingerprints.of_reference(self.inputs.jobs[key], method))
            frame, family = key.rsplit("_", 1)
            self.out(f"references.{frame}.{_output_name(method, family)}", reference)
            for warning in reference.get_model().warnings:
                self.report(f"Warning: {key}, {method}: {warning}")

    def require_all(self) -> ExitCode | None:
        for frame, found in self.outputs.get("references", {}).items():
            if set(_PARTS.values()) <= set(found):
                parts = {part: found[name] for part, name in _PARTS.items()}
                self.out(f"references.{frame}.composite", compose_references(**parts))
        return super().require_all()
