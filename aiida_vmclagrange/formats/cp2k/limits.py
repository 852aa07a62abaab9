"""This module refuses, before any job runs, what CP2K cannot do in this workflow."""

import numpy as np

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.cp2k import deck
from aiida_vmclagrange.formats.cp2k.data_files import first_atoms
from aiida_vmclagrange.formats.cp2k.potentials import CORES
from aiida_vmclagrange.model.basis import Ecp
from aiida_vmclagrange.model.orbitals import Orbitals, System
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.model.record import Array
from aiida_vmclagrange.model.settings import ResponseSettings, ScfSettings

# The sizes of CP2K's arrays, which it fills without a check, and the powers of r it has integrals for.
_MOST_LOCAL_TERMS = 10
_MOST_CHANNEL_TERMS = 14
_POWERS = range(-2, 3)


def _check_ecp(symbol: str, ecp: Ecp) -> None:
    if ecp.core_electrons not in CORES:
        raise InputError(
            f"CP2K knows no core of {ecp.core_electrons} electrons, which the ECP of {symbol} has."
        )
    if len(ecp.local) > _MOST_LOCAL_TERMS or any(len(terms) > _MOST_CHANNEL_TERMS for terms in ecp.channels):
        raise InputError(
            f"The ECP of {symbol} has more terms than CP2K holds: {_MOST_LOCAL_TERMS} local ones, "
            f"and {_MOST_CHANNEL_TERMS} in each channel."
        )
    if any(power not in _POWERS for _, power, _ in ecp.local):
        raise InputError(f"The local ECP of {symbol} has a power of r outside CP2K's range of -2 to 2.")


def check_scf(system: System, parameters: ScfSettings) -> None:
    """Raise `InputError` if CP2K cannot run the SCF with this functional, charge, ECP or keywords."""
    xc = parameters.xc
    if xc not in deck.FUNCTIONALS:
        raise InputError(f"Unknown functional '{xc}': choose from {', '.join(deck.FUNCTIONALS)}.")
    if system.cell is not None and deck.FUNCTIONALS[xc][1]:
        raise InputError(
            f"CP2K cannot give the correction for a crystal with {xc}, because exact exchange at the Gamma "
            "point needs a cutoff radius tied to the cell: choose lda or pbe."
        )
    system.require_neutral_cell(parameters.charge)
    for symbol, atom in first_atoms(system).items():
        _check_ecp(symbol, system.ecps[atom])
    deck.scf_deck(system, ScfParameters.of(parameters))


def check_response(system: System, scf_parameters: ScfSettings, parameters: ResponseSettings) -> None:
    """Raise `InputError` if CP2K cannot run the response, or the SCF that it repeats."""
    if scf_parameters.spin:
        raise InputError(
            "CP2K cannot give the correction for an open shell, because it aborts on reading unrestricted "
            "orbitals from a TREXIO file: run the SCF in PySCF."
        )
    check_scf(system, scf_parameters)
    deck.response_deck(system, ScfParameters.of(scf_parameters), ResponseParameters.of(parameters))


def check_sources(system: System, orbitals: Orbitals, gradients: Array) -> None:
    """Raise `InputError` unless the orbitals and the blocks' orbital gradients B belong to this system."""
    theirs = orbitals.system
    if (
        (theirs.symbols, theirs.ao_count) != (system.symbols, system.ao_count)
        or not orbitals.restricted
        or not np.allclose(theirs.positions, system.positions, rtol=0, atol=1e-6)
    ):
        raise InputError("The orbitals are not closed-shell orbitals of this structure and basis.")
    if not len(gradients) or gradients.shape[1:] != orbitals.occupied[0].shape:
        raise InputError("The blocks were not sampled from these orbitals.")
