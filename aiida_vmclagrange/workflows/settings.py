"""Protocols, and the user's changes to them."""

import copy
import difflib
import math
import re
from importlib.resources import files
from typing import Any

import yaml

from aiida_vmclagrange.engines.pyscf.functionals import FUNCTIONALS
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.quantities import in_unit
from aiida_vmclagrange.formats.settings_file import PlacedDict
from aiida_vmclagrange.model.jastrow import SIZES, TWO_BODY_FORMS

Settings = dict[str, Any]
PROTOCOLS = ("fast", "balanced", "stringent", "paper")

_CHOICES = {
    "scf.xc": ("functional", tuple(FUNCTIONALS)),
    "optimize.size": ("Jastrow size", ("none", *SIZES)),
    "optimize.two_body": ("two-body form", TWO_BODY_FORMS),
}
_SHORTHAND = {
    "xc": ("scf", "xc"),
    "charge": ("scf", "charge"),
    "spin": ("scf", "spin"),
    "jastrow": ("optimize", "size"),
    "optimize_orbitals": ("optimize", "orbitals"),
}
_TARGETS = ("force_error", "energy_error")
_UNITS = {
    "force_error": "hartree/bohr",
    "energy_error": "hartree",
    "max_core_hours": "h",
    "job_hours": "h",
    "scf.cutoff": "Ry",
    "scf.padding": "bohr",
}
_OPTION_UNITS = {"max_wallclock_seconds": "s", "max_memory_kb": "kB"}
_SWITCHES = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)
# Where `no` is false. CP2K reads the word itself, and to it OFF is also a print level.
_SWITCHED = re.compile(
    r"(optimize|sample)\.keywords\..*|\w+\.options\.(withmpi|rerunnable|import_sys_environment)"
)
# Any other number has to be positive.
_RANGES = {
    "scf.charge": (-math.inf, math.inf),
    "scf.spin": (0, math.inf),
    "scf.rescue": (0, 2),
    "scf.grid_level": (3, 9),
    "optimize.caution": (0, 2),
    "sample.blocks": (16, math.inf),
}


def _load(name: str) -> Settings:
    return yaml.safe_load((files(__package__) / "protocols" / f"{name}.yaml").read_text())


def resolve(protocol: str = "fast", *overrides: Settings | None) -> Settings:
    """Every setting of a protocol, with the overrides checked and applied in turn."""
    if protocol not in PROTOCOLS:
        raise InputError(f"Unknown protocol '{protocol}': choose from {', '.join(PROTOCOLS)}.")
    defaults = _load("defaults")
    settings = copy.deepcopy(defaults)
    for changes in (_load(protocol), *overrides):
        _merge(settings, changes or {}, defaults, "")
    return settings


def shorthand(**options: Any) -> Settings:
    """Overrides from the command line's short names. None means "not given"."""
    overrides: Settings = {}
    for name, value in options.items():
        section, key = _SHORTHAND.get(name, (None, name))
        if value is not None:
            (overrides.setdefault(section, {}) if section else overrides)[key] = value
    return overrides


def _merge(settings: Settings, changes: Any, defaults: Settings, prefix: str) -> None:
    if not isinstance(changes, dict):
        raise InputError("The settings must be a mapping of names to values.")
    for key, value in changes.items():
        name = f"{prefix}{key}"
        try:
            if key not in defaults:
                raise InputError(f"Unknown setting '{name}': {_hint(str(key), defaults, prefix)}")
            if isinstance(defaults[key], dict) and not isinstance(value, dict | None):
                raise InputError(f"'{name}' must be a mapping of names to values, not {value!r}.")
            if not (isinstance(defaults[key], dict) and defaults[key]):
                settings[key] = _checked(name, value, defaults[key])
                continue
        except InputError as error:
            place = changes.places.get(key) if isinstance(changes, PlacedDict) else None
            raise InputError(f"{place}: {error}" if place else str(error)) from None
        _merge(settings[key], value or {}, defaults[key], f"{name}.")


def _hint(key: str, section: Settings, prefix: str) -> str:
    """The nearest name, which may be in another section or be the command line's."""
    everything = _load("defaults")
    names = {k: f"{s}.{k}" for s, keys in everything.items() if isinstance(keys, dict) for k in keys}
    names |= {short: ".".join(place) for short, place in _SHORTHAND.items()}
    names |= {k: k for k in everything} | {k: prefix + k for k in section}
    head, dot, tail = key.partition(".")
    if dot and isinstance(section.get(head), dict):
        return f"write '{tail}' on a line of its own, indented under '{head}'."
    near = difflib.get_close_matches(key.lower(), names, 1)
    return f"did you mean '{names[near[0]]}'?" if near else f"choose from {', '.join(section)}."


def _checked(name: str, value: Any, default: Any) -> Any:
    if name in _CHOICES:
        noun, choices = _CHOICES[name]
        if str(value).lower() not in choices:
            raise InputError(f"Unknown {noun} '{value}': choose from {', '.join(choices)}.")
        return str(value).lower()
    if isinstance(default, dict):
        return _passed_on(name, value or {})
    if isinstance(default, bool):
        if str(value).lower() not in _SWITCHES:
            raise InputError(f"'{name}' must be true or false, not {value!r}.")
        return _SWITCHES[str(value).lower()]
    if isinstance(default, str):
        if not (isinstance(value, str) or (type(value) is int and name.endswith("_code"))):
            raise InputError(f"'{name}' must be text, not {value!r}.")
        return str(value)
    if value is None and (default is None or name in _TARGETS):
        return None
    if name in _UNITS:
        number = _number(name, _quantity(name, value, _UNITS[name]), whole=False)
        return int(number) if isinstance(default, int) and number.is_integer() else number
    return _number(name, value, whole=isinstance(default, int) or name in ("cores", "max_parallel_jobs"))


def _passed_on(name: str, value: Any) -> Any:
    """A plain copy of what is for AiiDA or a program to check."""
    if isinstance(value, dict):
        return {key: _passed_on(f"{name}.{key}", item) for key, item in value.items()}
    if isinstance(value, list):
        return [_passed_on(name, item) for item in value]
    if unit := _OPTION_UNITS.get(name.partition(".options.")[2]):
        return round(_number(name, _quantity(name, value, unit), whole=False))
    if isinstance(value, str) and _SWITCHED.fullmatch(name):
        return _SWITCHES.get(value.lower(), value)
    return copy.deepcopy(value)


def _quantity(name: str, value: Any, unit: str) -> Any:
    try:
        return in_unit(value, unit) if isinstance(value, str) else value
    except ValueError as wanted:
        raise InputError(f"'{name}' must be {wanted}, not {value!r}.") from None


def _number(name: str, value: Any, whole: bool) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise InputError(f"'{name}' must be a {'whole ' * whole}number, not {value!r}.")
    if name not in _RANGES and number <= 0:
        raise InputError(f"'{name}' must be positive, not {value}.")
    low, high = _RANGES.get(name, (0, math.inf))
    if not low <= number <= high:
        limits = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise InputError(f"'{name}' must be {limits}, not {value}.")
    return int(number) if whole else number
