"""What a user asks for, read and checked once. With the embedded engines none of this needs a profile."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from aiida import orm
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import (
    CP2K,
    EMBEDDED,
    PYSCF,
    ROLES,
    STEPS,
    TURBORVB,
    Engine,
    Role,
    engine_of,
)
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.structures import to_atoms, to_structure
from aiida_vmclagrange.errors import InputError, UnusedSetting
from aiida_vmclagrange.formats.geometry.electrons import chosen_state
from aiida_vmclagrange.formats.metadata import with_state
from aiida_vmclagrange.formats.turborvb.cell import measures_pressure
from aiida_vmclagrange.model.basis import BasisSet, EcpSet
from aiida_vmclagrange.model.settings import Settings, jastrow_form
from aiida_vmclagrange.workflows.inputs.checks import check_run, checked_system, load_basis_and_ecp, naming
from aiida_vmclagrange.workflows.inputs.codes import find_code
from aiida_vmclagrange.workflows.inputs.overrides import (
    Overrides,
    changed_in,
    overridden,
    shorthand,
    unless_given,
)
from aiida_vmclagrange.workflows.inputs.protocols import resolve

_ONLY_FOR = {"scf.grid_level": PYSCF, "scf.cutoff": CP2K, "scf.padding": CP2K, "scf.separable_ecp": CP2K}


@dataclass(frozen=True)
class Request:
    """`codes` are those that were given as nodes, which no setting can hold, by the names of their ports."""

    settings: Settings
    seed: int | None = None
    codes: Mapping[str, orm.AbstractCode] = field(default_factory=dict)
    changed: tuple[str, ...] = ()

    @classmethod
    def parse(
        cls,
        start: str | Settings = "fast",
        seed: int | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> Self:
        """From a protocol's name or an earlier run's settings. `options` win over `overrides`."""
        codes = {name: code for name, code in options.items() if isinstance(code, orm.AbstractCode)}
        short = shorthand(**{name: value for name, value in options.items() if name not in codes})
        before = start if isinstance(start, Settings) else resolve(start)
        settings = overridden(before, overrides, short)
        changed = tuple(name for step in ROLES for name in changed_in(step, before, settings))
        if "optimize.samples" in settings.given:
            settings = unless_given(settings, {"optimize": {"fixed_samples": True}})
        return cls(settings, seed, codes, changed)

    def warn_of_unused(self, has_scf: bool = True) -> Self:
        """Warn of each setting that the user has changed but that this run will not read.

        Args:
            has_scf: Whether the run has an SCF. A run on the orbitals of a TREXIO file has none.

        Returns:
            A copy that will not warn again, since a study may check a request several times.
        """
        texts = []
        if self.settings.method != "dmc" and (of_dmc := [n for n in self.changed if n.startswith("dmc.")]):
            names = ", ".join(map(repr, of_dmc))
            texts.append(f"The method is VMC, so {names} will have no effect. DMC needs --method dmc.")
        for name in self.changed:
            if not has_scf and name.partition(".")[0] in STEPS["scf"]:
                texts.append(f"'{name}' has no effect, since a TREXIO file brings its own orbitals.")
            elif name in _ONLY_FOR and (engine := self.engine("scf")) != _ONLY_FOR[name]:
                texts.append(f"'{name}' has no effect, since the SCF runs in {engine.name}.")
        for text in texts:
            warnings.warn(text, UnusedSetting, stacklevel=2)
        return replace(self, changed=())

    def for_frame(self, structure: Atoms | orm.StructureData) -> Self:
        """With the structure's own charge and spin, unless the user has given others."""
        scf, names = self.settings.scf, ("charge", "spin")
        given = {name: getattr(scf, name) for name in names if f"scf.{name}" in self.settings.given}
        state = chosen_state(structure if isinstance(structure, Atoms) else to_atoms(structure), given)
        return replace(self, settings=unless_given(self.settings, shorthand(**state)))

    def for_jastrow(self, start: JastrowData | None) -> Self:
        """With the form of the factor to start from, unless the user has given another."""
        form = {} if start is None else jastrow_form(start.get_model())
        return replace(self, settings=unless_given(self.settings, {"optimize": form}))

    def with_basis_for(self, frames: Collection[Atoms]) -> Self:
        """A crystal has its own default. CP2K with TurboRVB keeps the protocol's, so old labels match."""
        if "basis" in self.settings.given or not any(atoms.pbc.any() for atoms in frames):
            return self
        if all(self.engine(role) != engine for role, engine in EMBEDDED.items()):
            return self
        from aiida_vmclagrange.formats.basis.library import crystal_basis_name  # PySCF is slow to import

        name = crystal_basis_name(symbol for atoms in frames for symbol in atoms.get_chemical_symbols())
        return replace(self, settings=replace(self.settings, basis=name))

    def code_name(self, role: Role) -> str:
        return getattr(self.settings, f"{role}_code")

    def is_embedded(self, role: Role) -> bool:
        return f"{role}_code" not in self.codes and self.code_name(role) == EMBEDDED[role].name

    def code(self, role: Role) -> orm.AbstractCode:
        return find_code(self.codes.get(f"{role}_code") or self.code_name(role), role)

    def engine(self, role: Role) -> Engine:
        return EMBEDDED[role] if self.is_embedded(role) else engine_of(self.code(role), role)

    def gives_stress(self) -> bool:
        """Of a crystal. CP2K and TurboRVB give only the pressure."""
        return all(self.engine(role) == engine for role, engine in EMBEDDED.items())


class CheckedRun(NamedTuple):
    """A request that is known to run on this structure. `basis` and `ecps` may hold other elements too."""

    request: Request
    structure: Atoms | orm.StructureData
    basis: BasisSet
    ecps: EcpSet

    @property
    def atoms(self) -> Atoms:
        return self.structure if isinstance(self.structure, Atoms) else to_atoms(self.structure)

    @property
    def stated_atoms(self) -> Atoms:
        """The structure with the charge and spin that are computed, which an option may have changed."""
        return with_state(self.atoms, self.request.settings.scf.charge, self.request.settings.scf.spin)

    def structure_node(self) -> orm.StructureData:
        """The node that was given, or else a new one for `stated_atoms`."""
        return to_structure(self.stated_atoms) if isinstance(self.structure, Atoms) else self.structure

    def require_pressure(self) -> None:
        system = checked_system(self.atoms, self.basis, self.ecps)
        if self.request.engine("vmc") == TURBORVB and not measures_pressure(system):
            raise InputError("TurboRVB measures pressure only in a rectangular cell along the axes.")


def checked_run(request: Request, structure: Atoms | orm.StructureData) -> CheckedRun:
    atoms = structure if isinstance(structure, Atoms) else to_atoms(structure)
    request = request.with_basis_for([atoms]).warn_of_unused()
    engines = request.engine("scf"), request.engine("vmc")
    tables = load_basis_and_ecp(atoms.get_chemical_symbols(), request.settings)
    check_run(checked_system(atoms, *tables), request.settings, *engines)
    return CheckedRun(request, structure, *tables)


def requested_run(
    structure: Atoms | orm.StructureData,
    protocol: str,
    seed: int | None,
    initial_jastrow: JastrowData | None,
    overrides: Overrides | None,
    **options: Any,
) -> CheckedRun:
    """From the arguments of a builder."""
    request = Request.parse(protocol, seed, overrides, **options).for_jastrow(initial_jastrow)
    return checked_run(request.for_frame(structure), structure)


def checked_frames(request: Request, frames: Mapping[str, Atoms]) -> dict[str, CheckedRun]:
    """By their link labels, which name the frame in a refusal. Each has its own charge and spin."""
    request = request.with_basis_for(frames.values()).warn_of_unused()
    engines = request.engine("scf"), request.engine("vmc")
    symbols = [symbol for atoms in frames.values() for symbol in atoms.get_chemical_symbols()]
    tables = load_basis_and_ecp(symbols, request.settings)
    runs = {}
    for key, atoms in frames.items():
        with naming(key):
            runs[key] = run = CheckedRun(request.for_frame(atoms), atoms, *tables)
            check_run(checked_system(atoms, *tables), run.request.settings, *engines)
    return runs
