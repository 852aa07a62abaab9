"""This module reads what a user asks for, and checks it against a structure.

With the embedded engines none of this needs an AiiDA profile, so a dry run works without one.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from aiida import orm
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import CP2K, EMBEDDED, PYSCF, ROLES, TURBORVB, Engine, Role, engine_of
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.data.structures import to_atoms, to_structure
from aiida_vmclagrange.errors import InputError, UnusedSetting
from aiida_vmclagrange.formats.geometry.electrons import chosen_state
from aiida_vmclagrange.formats.metadata import with_state
from aiida_vmclagrange.formats.turborvb.cell import measures_pressure
from aiida_vmclagrange.model.basis import BasisSet, EcpSet
from aiida_vmclagrange.model.settings import Settings, as_json, jastrow_form
from aiida_vmclagrange.workflows.inputs import forms
from aiida_vmclagrange.workflows.inputs.checks import check_run, checked_system, load_basis_and_ecp, naming
from aiida_vmclagrange.workflows.inputs.codes import find_code
from aiida_vmclagrange.workflows.inputs.overrides import Overrides, overridden, shorthand, unless_given
from aiida_vmclagrange.workflows.inputs.protocols import resolve

_ONLY_FOR = {"scf.grid_level": PYSCF, "scf.cutoff": CP2K, "scf.padding": CP2K, "scf.separable_ecp": CP2K}


def _changed(before: Settings, after: Settings) -> tuple[str, ...]:
    """Return the dotted names of the steps' settings that differ, apart from the options of their jobs."""
    names = []
    for step in ROLES:
        old, new = (as_json(settings.of_step(step)) for settings in (before, after))
        names += [f"{step}.{name}" for name in new if name != "options" and new[name] != old[name]]
    return tuple(names)


@dataclass(frozen=True)
class Request:
    """A `Request` is what a user has asked for, before it is joined with a structure.

    Attributes:
        settings: The protocol's settings with the user's changes.
        seed: The seed of the run, or None for a random one.
        codes: The codes that were given as nodes, which no setting can hold, by the names of their ports.
        changed: The dotted names of the steps' settings that the user has changed, for `warn_of_unused`.
        chosen: The names of the settings of `optimize` that were `auto` until `for_atoms` chose them.
    """

    settings: Settings
    seed: int | None = None
    codes: Mapping[str, orm.AbstractCode] = field(default_factory=dict)
    changed: tuple[str, ...] = ()
    chosen: tuple[str, ...] = ()

    @classmethod
    def parse(
        cls,
        start: str | Settings = "fast",
        seed: int | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> Self:
        """Return the request that a command's options or a builder's arguments stand for.

        Args:
            start: The name of a protocol, or the settings of an earlier run.
            seed: The seed of the run, or None for a random one.
            overrides: Changes to `start`, nested as in a settings file.
            **options: Changes named as on the command line, such as `xc`. They win over `overrides`.

        Raises:
            InputError: If the protocol or a setting is unknown, or a value does not suit its setting.
        """
        codes = {name: code for name, code in options.items() if isinstance(code, orm.AbstractCode)}
        short = shorthand(**{name: value for name, value in options.items() if name not in codes})
        before = start if isinstance(start, Settings) else resolve(start)
        settings = overridden(before, overrides, short)
        changed = _changed(before, settings)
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
            if not has_scf and ROLES[name.partition(".")[0]] == "scf":
                texts.append(f"'{name}' has no effect, since a TREXIO file brings its own orbitals.")
            elif name in _ONLY_FOR and (engine := self.engine("scf")) != _ONLY_FOR[name]:
                texts.append(f"'{name}' has no effect, since the SCF runs in {engine.name}.")
        for text in texts:
            warnings.warn(text, UnusedSetting, stacklevel=2)
        return replace(self, changed=())

    def for_frame(self, structure: Atoms | orm.StructureData) -> Self:
        """Return a copy with the structure's own charge and spin, unless the user has given others."""
        scf, names = self.settings.scf, ("charge", "spin")
        given = {name: getattr(scf, name) for name in names if f"scf.{name}" in self.settings.given}
        state = chosen_state(structure if isinstance(structure, Atoms) else to_atoms(structure), given)
        return replace(self, settings=unless_given(self.settings, shorthand(**state)))

    def for_jastrow(self, start: JastrowData | None) -> Self:
        """Return a copy with the form of the Jastrow factor `start`, unless the user has given another.

        The factor overrules the size and the terms of a protocol, but not its `form`.
        """
        if start is None:
            return self
        jastrow = start.get_model()
        terms = {name: value for name, value in jastrow_form(jastrow).items() if name != "form"}
        settings = unless_given(self.settings, {"optimize": terms})
        return replace(self, settings=forms.following(settings, jastrow))

    def for_atoms(self, symbols: Sequence[str], is_periodic: bool) -> Self:
        """Return a copy whose Jastrow factor has the form that `auto` stands for with these atoms."""
        settings = forms.settled(self.settings, symbols, is_periodic, self.engine("vmc"))
        return replace(self, settings=settings, chosen=self.chosen + self.settings.optimize.undecided)

    def with_basis_for(self, frames: Collection[Atoms]) -> Self:
        """Return a copy with the default basis for crystals, if a frame is one and no basis was given.

        CP2K together with TurboRVB keeps the protocol's basis, so that its new labels match the stored ones.
        """
        if "basis" in self.settings.given or not any(atoms.pbc.any() for atoms in frames):
            return self
        if all(self.engine(role) != engine for role, engine in EMBEDDED.items()):
            return self
        from aiida_vmclagrange.formats.basis.library import crystal_basis_name  # PySCF is slow to import

        name = crystal_basis_name(symbol for atoms in frames for symbol in atoms.get_chemical_symbols())
        return replace(self, settings=replace(self.settings, basis=name))

    def code_name(self, role: Role) -> str:
        """Return the name that the settings give the code of this role."""
        return getattr(self.settings, f"{role}_code")

    def is_embedded(self, role: Role) -> bool:
        """Say whether the role is left to the embedded engine, whose code need not be looked up."""
        return f"{role}_code" not in self.codes and self.code_name(role) == EMBEDDED[role].name

    def code(self, role: Role) -> orm.AbstractCode:
        """Return the code that runs the role's steps. This needs a profile."""
        return find_code(self.codes.get(f"{role}_code") or self.code_name(role), role)

    def engine(self, role: Role) -> Engine:
        """Return the engine that runs the role's steps. This needs a profile unless it is embedded."""
        return EMBEDDED[role] if self.is_embedded(role) else engine_of(self.code(role), role)

    def gives_stress(self) -> bool:
        """Say whether the engines give a crystal's whole stress. CP2K and TurboRVB give only its pressure."""
        return all(self.engine(role) == engine for role, engine in EMBEDDED.items())


class CheckedRun(NamedTuple):
    """A `CheckedRun` is a request together with a structure on which it is known to run.

    Attributes:
        request: The request, whose charge, spin, basis and form of the Jastrow factor are settled.
        structure: The structure as the user gave it.
        basis: The basis set of each element. It may hold the elements of other frames too.
        ecps: The ECP of each of those elements.
    """

    request: Request
    structure: Atoms | orm.StructureData
    basis: BasisSet
    ecps: EcpSet

    @property
    def atoms(self) -> Atoms:
        """The structure as ASE's `Atoms`, in Å."""
        return self.structure if isinstance(self.structure, Atoms) else to_atoms(self.structure)

    @property
    def stated_atoms(self) -> Atoms:
        """The structure with the charge and spin that are computed, which an option may have changed."""
        return with_state(self.atoms, self.request.settings.scf.charge, self.request.settings.scf.spin)

    def structure_node(self) -> orm.StructureData:
        """Return the node that the user gave, or else a new one for `stated_atoms`."""
        return to_structure(self.stated_atoms) if isinstance(self.structure, Atoms) else self.structure

    def require_pressure(self) -> None:
        """Raise `InputError` if the sampler cannot measure the pressure in this cell."""
        system = checked_system(self.atoms, self.basis, self.ecps)
        if self.request.engine("vmc") == TURBORVB and not measures_pressure(system):
            raise InputError("TurboRVB measures pressure only in a rectangular cell along the axes.")


def checked_run(request: Request, structure: Atoms | orm.StructureData) -> CheckedRun:
    """Load the basis and the ECPs, and raise `InputError` if the request cannot run on the structure.

    The request must already have the structure's charge and spin, from `Request.for_frame`.
    """
    atoms = structure if isinstance(structure, Atoms) else to_atoms(structure)
    request = request.with_basis_for([atoms]).warn_of_unused()
    engines = request.engine("scf"), request.engine("vmc")
    tables = load_basis_and_ecp(atoms.get_chemical_symbols(), request.settings)
    request = request.for_atoms(atoms.get_chemical_symbols(), atoms.pbc.any())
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
    """Return the checked run for the arguments of a builder, which are those of `Request.parse`."""
    request = Request.parse(protocol, seed, overrides, **options).for_jastrow(initial_jastrow)
    return checked_run(request.for_frame(structure), structure)


def checked_frames(request: Request, frames: Mapping[str, Atoms]) -> dict[str, CheckedRun]:
    """Return a checked run for each frame, with that frame's own charge and spin.

    The keys of `frames` and of the result are link labels, by which a refusal names the frame.
    """
    request = request.with_basis_for(frames.values()).warn_of_unused()
    engines = request.engine("scf"), request.engine("vmc")
    symbols = [symbol for atoms in frames.values() for symbol in atoms.get_chemical_symbols()]
    tables = load_basis_and_ecp(symbols, request.settings)
    runs = {}
    for key, atoms in frames.items():
        with naming(key):
            own = request.for_frame(atoms).for_atoms(atoms.get_chemical_symbols(), atoms.pbc.any())
            runs[key] = run = CheckedRun(own, atoms, *tables)
            check_run(checked_system(atoms, *tables), run.request.settings, *engines)
    return runs
