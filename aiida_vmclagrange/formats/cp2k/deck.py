"""This module builds CP2K's input decks, as nested dictionaries that mirror its sections."""

import itertools
import math
from copy import deepcopy
from dataclasses import replace

import numpy as np

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.cp2k import names, potentials
from aiida_vmclagrange.formats.cp2k.box import simulation_box
from aiida_vmclagrange.formats.cp2k.keywords import Section, apply_overrides
from aiida_vmclagrange.formats.cp2k.sources import SOURCE_NORM
from aiida_vmclagrange.model.lattice import simulation_cell
from aiida_vmclagrange.model.orbitals import System
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.model.record import Array

# Each functional's semilocal terms and its fraction of exact exchange. No functional here needs libxc.
FUNCTIONALS: dict[str, tuple[Section, float]] = {
    "lda": ({"XALPHA": {}, "PZ81": {}}, 0.0),
    "pbe": ({"PBE": {}}, 0.0),
    "pbe0": ({"PBE": {"SCALE_X": 0.75}}, 0.25),
    # CP2K's own B3LYP has VWN5; VWN3 is the RPA fit of the usual definition.
    "b3lyp": (
        {
            "XALPHA": {"SCALE_X": 0.08},
            "BECKE88": {"SCALE_X": 0.72},
            "LYP": {"SCALE_C": 0.81},
            "VWN": {"SCALE_C": 0.19, "FUNCTIONAL_TYPE": "VWN3"},
        },
        0.2,
    ),
    "hf": ({"_": "NONE"}, 1.0),
}
# From this size of matrix on CP2K would call ELPA, in which conda-forge's build crashes.
_ELPA_FROM = 64


def _vector(values: Array) -> str:
    return " ".join(f"{value:.12f}" for value in values.round(12) + 0.0)


def _subsystem(system: System, parameters: ScfParameters) -> Section:
    cell, shift = simulation_box(system, parameters.padding)
    form = "GTH" if potentials.is_separable(system, parameters) else "ECP"
    return {
        "CELL": {
            **{axis: f"[bohr] {_vector(row)}" for axis, row in zip("ABC", cell, strict=True)},
            "PERIODIC": "NONE" if system.cell is None else "XYZ",
        },
        "COORD": {
            # The atoms are lines without a keyword.
            " ": [f"{s} {_vector(r + shift)}" for s, r in zip(system.symbols, system.positions, strict=True)],
            "UNIT": "bohr",
        },
        "KIND": [
            {"_": symbol, "BASIS_SET": names.ENTRY, "POTENTIAL": f"{form} {names.ENTRY}"}
            for symbol in dict.fromkeys(system.symbols)
        ],
    }


def _pair_radius(system: System) -> int:
    """Return a distance in bohr within which every atom finds every other, or an image of it."""
    if system.cell is None:
        return math.ceil(np.linalg.norm(np.ptp(system.positions, axis=0))) + 1
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3))) @ simulation_cell(system.cell)
    return math.ceil(np.linalg.norm(corners, axis=1).max()) + 1


def _gaussian_threshold(system: System) -> float:
    """Return the largest safe EPS_PGF_ORB, the value at which CP2K cuts off a Gaussian.

    In a crystal it decides the cost. The overlap matrix errs by some tens of times its square, and has to
    stay positive definite.
    """
    from aiida_vmclagrange.model.integrals import overlap  # PySCF is slow to import

    smallest = max(np.linalg.eigvalsh(overlap(system))[0], 1e-10)
    return 10.0 ** min(round(math.log10(0.03 * math.sqrt(smallest))), -3)


def _exchange_correlation(name: str) -> Section:
    terms, fraction = FUNCTIONALS[name]
    section = {"XC_FUNCTIONAL": deepcopy(terms)}
    if fraction:
        section["HF"] = {"FRACTION": fraction, "SCREENING": {"EPS_SCHWARZ": 1e-10}}
    return section


def _scf_section(parameters: ScfParameters) -> Section:
    tolerance, rescue = parameters.tolerance, parameters.rescue
    section: Section = {"EPS_SCF": tolerance, "MAX_SCF": parameters.max_iterations, "SCF_GUESS": "ATOMIC"}
    if rescue:
        # Direct minimisation cannot oscillate between occupations as diagonalisation can.
        section["OT"] = {
            "MINIMIZER": "CG",
            "PRECONDITIONER": "FULL_ALL" if rescue == 1 else "FULL_SINGLE_INVERSE",
            "LINESEARCH": "2PNT" if rescue == 1 else "3PNT",
        }
        section["OUTER_SCF"] = {"EPS_SCF": tolerance, "MAX_SCF": 2 * rescue}
    else:
        section |= {"EPS_DIIS": 1.0, "MAX_DIIS": 8}
    return section | {"PRINT": {"RESTART": {"_": "OFF"}}}


def _plain_deck(system: System, parameters: ScfParameters, seconds: int | None) -> Section:
    molecule = system.cell is None
    dft: Section = {
        "BASIS_SET_FILE_NAME": names.BASIS,
        "POTENTIAL_FILE_NAME": names.ECP,
        "CHARGE": parameters.charge,
        "MULTIPLICITY": parameters.spin + 1,
        "UKS": parameters.spin > 0,
        "MGRID": {"CUTOFF": parameters.cutoff, "REL_CUTOFF": 60, "NGRIDS": 5},
        "POISSON": {
            "PERIODIC": "NONE" if molecule else "XYZ",
            "POISSON_SOLVER": "WAVELET" if molecule else "PERIODIC",
        },
        # CP2K keeps a matrix block only for atoms in its pair list, whatever the block holds.
        "QS": {"EPS_DEFAULT": 1e-12, "MIN_PAIR_LIST_RADIUS": _pair_radius(system)},
        "SCF": _scf_section(parameters),
        "XC": _exchange_correlation(parameters.xc),
        "PRINT": {"TREXIO": {"FILENAME": names.TREXIO_STEM, "CARTESIAN": False}},
    }
    if parameters.coarse:
        dft["MGRID"]["REL_CUTOFF"] = 20
        dft["QS"] |= {"EPS_DEFAULT": 1e-5, "EPS_PGF_ORB": _gaussian_threshold(system)}
    limit = {} if seconds is None else {"WALLTIME": seconds}
    eigensolver = {} if system.ao_count < _ELPA_FROM else {"PREFERRED_DIAG_LIBRARY": "SCALAPACK"}
    return {
        "GLOBAL": {
            "PROJECT_NAME": "aiida",
            "RUN_TYPE": "ENERGY",
            "PRINT_LEVEL": "LOW",
            "EXTENDED_FFT_LENGTHS": True,
            **limit,
            **eigensolver,
        },
        "FORCE_EVAL": {"METHOD": "QUICKSTEP", "DFT": dft, "SUBSYS": _subsystem(system, parameters)},
    }


def needs_gap(system: System, parameters: ScfParameters) -> bool:
    """Return whether the SCF has to show a gap. That of a crystal does, unless no level is empty."""
    electrons_up = (system.charges.sum() - parameters.charge + parameters.spin) / 2
    return system.cell is not None and system.ao_count > electrons_up


def scf_deck(system: System, parameters: ScfParameters, seconds: int | None = None) -> Section:
    """Return the deck of an SCF, with the user's keywords. `seconds` is the wall time, or None for no limit.

    Raises:
        InputError: One of the user's keywords is refused.
    """
    deck = _plain_deck(system, parameters, seconds)
    apply_overrides(deck, parameters.keywords, "scf")
    if needs_gap(system, parameters):
        dft = deck["FORCE_EVAL"]["DFT"]
        for section, name in (("PRINT", "MO_CUBES"), ("PRINT", "MO_OPENPMD"), ("SCF", "ADDED_MOS")):
            if name in dft[section]:
                raise InputError(
                    f"The CP2K keyword FORCE_EVAL/DFT/{section}/{name} cannot be set for a crystal: "
                    "CP2K would not print the gap, which has to be checked."
                )
        # This prints the gap, with either solver. CP2K's search for a few empty levels may not converge,
        # whereas all of them span the empty space from the start, and it only has to diagonalise.
        dft["PRINT"]["MO_CUBES"] = {"NHOMO": 1, "NLUMO": -1, "WRITE_CUBE": False}
    return deck


def scf_of_response(scf_parameters: ScfParameters, parameters: ResponseParameters) -> ScfParameters:
    """Return the SCF settings of a response job: those of the SCF itself, unless the solves are coarse.

    Coarse solves only estimate the noise of a correction. That hardly depends on the functional or the grid,
    so they use LDA on a cheaper grid.
    """
    if not parameters.coarse:
        return scf_parameters
    cutoff, padding = scf_parameters.cutoff / 2, 0.65 * scf_parameters.padding
    return replace(scf_parameters, xc="lda", cutoff=cutoff, padding=padding, tolerance=1e-2, coarse=True)


def response_deck(
    system: System, scf_parameters: ScfParameters, parameters: ResponseParameters, seconds: int | None = None
) -> Section:
    """Return the deck that repeats the SCF from the sampled orbitals, and then solves once for each block.

    The response reads the TREXIO file that this same run has just written. CP2K's error sampling aborts
    if its orbitals are rotated against the file's, as degenerate ones from another run may be. The
    right-hand sides D do not depend on such rotations. `seconds` is the wall time, or None for no limit.
    """
    deck = _plain_deck(system, scf_parameters, seconds)
    apply_overrides(deck, scf_parameters.keywords, "scf")
    deck["GLOBAL"]["RUN_TYPE"] = "ENERGY_FORCE"
    dft = deck["FORCE_EVAL"]["DFT"]
    dft["WFN_RESTART_FILE_NAME"] = names.GUESS
    dft["SCF"]["SCF_GUESS"] = "RESTART"
    dft["ENERGY_CORRECTION"] = {
        "ENERGY_FUNCTIONAL": "EXTERNAL",
        "EXTERNAL_RESPONSE_FILENAME": names.TREXIO_STEM,
        "EXTERNAL_RESPONSE_ERROR_FILENAME": names.OTHER_MATRICES,
        "EXTERNAL_RESULT_FILENAME": names.RESULT,
        "ERROR_ESTIMATION": True,
        "ERROR_ESTIMATION_METHOD": "F",
        "RESPONSE_SOLVER": {
            "METHOD": "MO_SOLVER",
            "PRECONDITIONER": "FULL_ALL" if parameters.coarse else "FULL_SINGLE_INVERSE",
            # CP2K compares this with the square of the residual.
            "EPS": float(f"{(SOURCE_NORM * parameters.residual) ** 2:.6e}"),
            "MAX_ITER": parameters.max_iterations,
        },
    }
    if system.cell is not None:
        deck["FORCE_EVAL"]["STRESS_TENSOR"] = "ANALYTICAL"
        # Only this output gives the pressure of an error sample.
        dft["ENERGY_CORRECTION"]["DEBUG_STRESS"] = True
    apply_overrides(deck, parameters.keywords, "response")
    return deck
