"""This module checks a user's own CP2K keywords, and merges them into a deck."""

import math
import re
from collections.abc import Mapping
from copy import deepcopy
from fnmatch import fnmatchcase
from typing import Any

from aiida_vmclagrange.errors import InputError

Section = dict[str, Any]

_NAME = re.compile(r"_|[A-Z][A-Z0-9_]*")
# A value may not hold line ends, or a character that starts a section, a directive, a variable, a comment,
# a quotation or a continuation line.
_TEXT = re.compile(r"[A-Za-z0-9 _.,:+*/^=()\[\]-]*")

_DFT = "FORCE_EVAL/DFT"
_CORRECTION = f"{_DFT}/ENERGY_CORRECTION"

# CP2K's other names for keywords that are set or refused here, by the name of their section.
_ALIASES = {
    "GLOBAL": {
        "IOLEVEL": "PRINT_LEVEL",
        "PROGRAM": "PROGRAM_NAME",
        "PROJECT": "PROJECT_NAME",
        "WALLTI": "WALLTIME",
    },
    "DFT": {
        "RESTART_FILE_NAME": "WFN_RESTART_FILE_NAME",
        "UNRESTRICTED_KOHN_SHAM": "UKS",
        "LSD": "UKS",
        "SPIN_POLARIZED": "UKS",
        "RESTRICTED_OPEN_KOHN_SHAM": "ROKS",
        "MULTIP": "MULTIPLICITY",
        "RELAX_MULTIP": "RELAX_MULTIPLICITY",
        "SURFACE_DIPOLE": "SURFACE_DIPOLE_CORRECTION",
        "SURF_DIP": "SURFACE_DIPOLE_CORRECTION",
    },
    "MGRID": {"RELATIVE_CUTOFF": "REL_CUTOFF"},
    "POISSON": {"POISSON": "POISSON_SOLVER", "PSOLVER": "POISSON_SOLVER"},
    "SCF": {"LSHIFT": "LEVEL_SHIFT"},
    "OT": {"LINE_SEARCH": "LINESEARCH"},
    "KIND": {"ELEMENT_SYMBOL": "ELEMENT", "POT": "POTENTIAL"},
}

# The refused names, by the reason and then by their section. A refused section includes all that is in it.
_REFUSED = {
    "the job's files and what is read from them depend on it": {
        "": "EXT_RESTART FARMING MULTIPLE_FORCE_EVALS",
        "GLOBAL": "OUTPUT_FILE_NAME PRINT_LEVEL PROGRAM_NAME PROJECT_NAME RUN_TYPE",
        "FORCE_EVAL": "METHOD STRESS_TENSOR",
        _DFT: "SORT_BASIS WFN_RESTART_FILE_NAME",
        f"{_DFT}/PRINT": "TREXIO",
        f"{_DFT}/SCF/PRINT": "PROGRAM_RUN_INFO",
        _CORRECTION: "_ DEBUG_* ENERGY_FUNCTIONAL ERROR_* EXTERNAL_* HARRIS_BASIS SKIP_EC XC",
        f"{_CORRECTION}/RESPONSE_SOLVER": "METHOD RESTART",
    },
    "it follows from the structure, basis, ECP, charge, spin and functional": {
        _DFT: "BASIS_SET_FILE_NAME CHARGE MULTIPLICITY POTENTIAL_FILE_NAME RELAX_MULTIPLICITY ROKS UKS",
        f"{_DFT}/POISSON": "PERIODIC",
        f"{_DFT}/XC": "XC_FUNCTIONAL",
        f"{_DFT}/XC/HF": "FRACTION",
        "FORCE_EVAL/SUBSYS": "CELL COORD TOPOLOGY",
        "FORCE_EVAL/SUBSYS/KIND": "BASIS BASIS_SET CORE_CORRECTION ECP_SEMI_LOCAL ELEMENT"
        " FLOATING* GHOST POTENTIAL*",
    },
    "the method needs one determinant of real, fully occupied orbitals": {
        _DFT: "ALMO_SCF HAIRY_PROBES KPOINTS KPOINT_SET LS_SCF",
        f"{_DFT}/QS": "ALMO_SCF LS_SCF",
        f"{_DFT}/SCF": "GCE MOM SMEAR",
        f"{_DFT}/SCF/OT": "ENERGIES",
    },
    "the correction would lack the response of what it adds to the Hamiltonian": {
        "FORCE_EVAL": "EXTERNAL_POTENTIAL RESCALE_FORCES",
        _DFT: "AUXILIARY_DENSITY_MATRIX_METHOD DENSITY_FITTING *EFIELD EXCITED_STATES EXTERNAL_*"
        " HARRIS_METHOD KG_METHOD LOW_SPIN_ROKS PLANAR_* RELATIVISTIC SCCS SCRF SIC SMEAGOL"
        " SURFACE_DIPOLE_CORRECTION TRANSPORT",
        f"{_DFT}/QS": "CDFT *EMBED* KG_METHOD METHOD *_RESTRAINT TRANSPORT",
        f"{_DFT}/XC": "ADIABATIC_RESCALING HFX_KERNEL VDW_POTENTIAL WF_CORRELATION XC_KERNEL XC_POTENTIAL",
        "FORCE_EVAL/SUBSYS/KIND": "DFT_PLUS_U",
    },
    "CP2K would drop the parts of the response between distant atoms": {
        f"{_DFT}/QS": "EPS_FILTER_MATRIX MIN_PAIR_LIST_RADIUS",
    },
}

# The response job repeats the SCF, so its own keywords may not change the Hamiltonian.
_SCF_ONLY = (f"{_DFT}/MGRID", f"{_DFT}/POISSON", f"{_DFT}/QS", f"{_DFT}/XC", "FORCE_EVAL/SUBSYS")


def _refuse(path: str, reason: str) -> InputError:
    return InputError(f"The CP2K keyword {path} cannot be set: {reason}.")


def _check_allowed(section: str, name: str, path: str, step: str) -> None:
    for reason, sections in _REFUSED.items():
        if any(fnmatchcase(name, pattern) for pattern in sections.get(section, "").split()):
            raise _refuse(path, reason)
    if step == "response" and path in _SCF_ONLY:
        raise _refuse(path, "the response must use the SCF's value, so it belongs under scf.keywords")
    if step == "scf" and path == _CORRECTION:
        raise _refuse(path, "it belongs under response.keywords")


def _checked_value(value: Any, path: str, step: str) -> Any:
    if isinstance(value, Mapping):
        return _checked_section(value, path, step)
    if isinstance(value, list | tuple):
        if path.endswith("/KIND") or not any(isinstance(item, Mapping | list | tuple) for item in value):
            return [_checked_value(item, path, step) for item in value]
        raise _refuse(path, "only KIND may be a list of sections")
    if isinstance(value, str) and not _TEXT.fullmatch(value):
        raise _refuse(path, f"its value {value!r} has a character that CP2K would not read as text")
    if not isinstance(value, str | int | float) or (isinstance(value, float) and not math.isfinite(value)):
        raise _refuse(path, f"its value {value!r} is not text, a finite number or a boolean")
    return value


def _checked_section(entries: Mapping[Any, Any], section: str, step: str) -> Section:
    checked: Section = {}
    for key, value in entries.items():
        name = str(key).upper()
        if not _NAME.fullmatch(name) or name == "END" or (name == "_" and isinstance(value, Mapping)):
            raise InputError(f"{key!r} in {section or f'{step}.keywords'} is not the name of a CP2K keyword.")
        name = _ALIASES.get(section.rpartition("/")[2], {}).get(name, name)
        path = f"{section}/{name}".lstrip("/")
        if name in checked:
            raise InputError(f"The CP2K keyword {path} is given twice.")
        _check_allowed(section, name, path, step)
        if not section and not isinstance(value, Mapping):
            raise _refuse(path, "the outermost entries are sections, such as GLOBAL and FORCE_EVAL")
        checked[name] = _checked_value(value, path, step)
    return checked


def _merge_kinds(kinds: list[Section], overrides: Any, path: str) -> None:
    """Merge overrides into the KIND sections. One without the section parameter `_` is for every element."""
    for override in overrides if isinstance(overrides, list) else [overrides]:
        if not isinstance(override, dict):
            raise _refuse(path, "it is a section")
        element = str(override.pop("_", "")).capitalize()
        chosen = [kind for kind in kinds if element in ("", kind["_"])]
        if not chosen:
            raise _refuse(f"{path} {element}", "the structure has no such element")
        for kind in chosen:
            _merge(kind, deepcopy(override), path)


def _merge(deck: Section, overrides: Section, section: str) -> None:
    for name, value in overrides.items():
        path = f"{section}/{name}".lstrip("/")
        if name not in deck:
            deck[name] = value
        elif name == "KIND":
            _merge_kinds(deck[name], value, path)
        elif isinstance(deck[name], dict) != isinstance(value, dict):
            raise _refuse(path, "it is a section" if isinstance(deck[name], dict) else "it is not a section")
        elif isinstance(value, dict):
            _merge(deck[name], value, path)
        else:
            deck[name] = value


def apply_overrides(deck: Section, keywords: Any, step: str) -> None:
    """Merge the `keywords` of the step "scf" or "response" into `deck`, or raise `InputError`."""
    if not isinstance(keywords, Mapping):
        raise InputError(f"{step}.keywords must be a mapping of CP2K's sections.")
    _merge(deck, _checked_section(keywords, "", step), "")
