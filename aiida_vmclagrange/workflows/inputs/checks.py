"""This module holds the checks that refuse a run before any of its jobs starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_vmclagrange.calcjobs.engines import BUILTIN, STEPS, Engine
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.structures import close_pairs
from aiida_vmclagrange.model.basis import BasisSet, EcpSet
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM, Orbitals, System
from aiida_vmclagrange.model.settings import ScfSettings, Settings
from aiida_vmclagrange.workflows.inputs.forms import check_form
from aiida_vmclagrange.workflows.readout.link_labels import spoken

_CLOSEST_ANGSTROM = 0.3


def load_basis_and_ecp(symbols: list[str], settings: Settings) -> tuple[BasisSet, EcpSet]:
    """Return the basis set and the ECPs of the elements, each from the user's file or from the library.

    Raises:
        InputError: If either cannot be loaded, or if the basis is made for another core than the ECP's.
    """
    # PySCF is slow to import.
    from aiida_vmclagrange.analysis.core_match import check_cores
    from aiida_vmclagrange.formats.basis import files, library

    elements = list(dict.fromkeys(symbols))
    basis, ecp = Path(settings.basis), Path(settings.ecp)
    ecps = files.read_ecp_file(ecp, elements) if ecp.is_file() else library.library_ecp(str(ecp), elements)
    if basis.is_file():
        shells, made_for = files.read_basis_file(basis, elements), files.cores_of_basis(basis)
    else:
        shells = library.library_basis(str(basis), elements)
        made_for = library.library_cores(str(basis), elements)
    check_cores(shells, made_for, ecps, (settings.basis, settings.ecp))
    return shells, ecps


def checked_system(atoms: Atoms, basis: BasisSet, ecps: EcpSet) -> System:
    """Return the atoms, which are in Å, as a `System` in atomic units.

    Raises:
        InputError: If an element has no basis or no ECP, or if the geometry or the cell is unusable.
    """
    symbols = atoms.get_chemical_symbols()
    for noun, available in (("basis", basis), ("ECP", ecps)):
        if missing := sorted(set(symbols) - set(available)):
            raise InputError(f"The {noun} has no entry for {', '.join(missing)}.")
    _check_geometry(atoms)
    cell = atoms.cell.array / BOHR_IN_ANGSTROM if atoms.pbc.any() else None
    return System.build(symbols, atoms.positions / BOHR_IN_ANGSTROM, cell, basis, ecps)


def _check_geometry(atoms: Atoms) -> None:
    if not len(atoms):
        raise InputError("The structure has no atoms.")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise InputError("The structure has a coordinate that is not a finite number.")
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError("The cell is periodic in only some directions; it must be in all or in none.")
    if atoms.pbc.any() and atoms.cell.volume < 1e-3:
        raise InputError("The structure is marked periodic, but its cell has no volume.")
    for first, second, distance in sorted(zip(*close_pairs(atoms, _CLOSEST_ANGSTROM), strict=True)):
        names = " and ".join(f"{index + 1} ({atoms.symbols[index]})" for index in (first, second))
        raise InputError(f"Atoms {names} overlap: they are {distance:.3f} Å apart.")


def check_electrons(system: System, charge: int, spin: int) -> None:
    """Raise `InputError` if the system cannot have this charge and spin (up minus down electrons)."""
    system.require_neutral_cell(charge)
    electrons = int(system.charges.sum()) - charge
    if electrons < 1:
        raise InputError(f"A charge of {charge} leaves no valence electrons.")
    if spin > electrons or (electrons - spin) % 2:
        parity = "odd" if electrons % 2 else "even"
        raise InputError(
            f"A spin of {spin} is impossible with {electrons} valence electrons (charge {charge}): "
            f"the spin is up minus down electrons, so it must be {parity} and at most {electrons}."
        )
    if (electrons + spin) // 2 > system.ao_count:
        raise InputError(
            f"A charge of {charge} and a spin of {spin} need more orbitals "
            f"than the {system.ao_count} of the basis."
        )


def check_engine(system: System, settings: Settings, engine: Engine) -> None:
    """Raise `InputError` if the engine cannot run one of its steps on this system with these settings."""
    for step in filter(settings.runs_step, STEPS[engine.role]):
        engine.calculation(step).check(system, settings)


def check_method(settings: Settings, vmc_engine: Engine) -> None:
    """Raise `InputError` if DMC is asked for together with TurboRVB or with optimised orbitals."""
    if settings.method != "dmc":
        return
    if vmc_engine != BUILTIN:
        raise InputError("DMC needs the built-in sampler, and TurboRVB was chosen: leave out --vmc-code.")
    if settings.optimize.orbitals:
        raise InputError("DMC forces need orbitals that follow an SCF: unset 'optimize.orbitals'.")


def check_run(system: System, settings: Settings, scf_engine: Engine, vmc_engine: Engine) -> None:
    """Raise `InputError` if the method, the electrons or either engine rules out a run on this system."""
    check_method(settings, vmc_engine)
    check_form(settings, vmc_engine)
    check_electrons(system, settings.scf.charge, settings.scf.spin)
    for engine in (vmc_engine, scf_engine):
        check_engine(system, settings, engine)


def check_correlated_sampling(settings: Settings, vmc_engine: Engine) -> None:
    """Raise `InputError` unless the run is built-in VMC on SCF orbitals, as correlated sampling needs."""
    if vmc_engine != BUILTIN:
        raise InputError("Correlated sampling needs the built-in sampler, and TurboRVB was chosen.")
    if settings.method == "dmc":
        raise InputError("Correlated sampling is for VMC: leave out --correlated, or --method dmc.")
    if settings.optimize.orbitals:
        raise InputError("Correlated sampling takes the orbitals of each SCF: unset 'optimize.orbitals'.")


def check_sampling(orbitals: Orbitals, settings: Settings, engine: Engine) -> None:
    """Raise `InputError` if another program's orbitals cannot be sampled with these settings.

    The orbitals bring their own charge and spin, so those of the settings are ignored.
    """
    if settings.optimize.orbitals:
        raise InputError("The orbitals of a TREXIO file are sampled as they are: unset 'optimize.orbitals'.")
    if settings.method == "dmc":
        raise InputError("A TREXIO file is sampled by VMC alone: unset 'method'.")
    check_form(settings, engine)
    up, down = orbitals.electrons
    orbitals.system.require_neutral_cell(orbitals.charge)
    state = ScfSettings(charge=orbitals.charge, spin=up - down)
    check_engine(orbitals.system, replace(settings, scf=state), engine)


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Start the message of any `InputError` with the frame or point whose link label is `key`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{spoken(key).capitalize()}: {error}") from None
