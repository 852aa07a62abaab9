"""Protocols, and the user's changes to them."""

import copy
import difflib
import math
from importlib.resources import files
from typing import Any

import yaml

from aiida_vmclagrange.engines.pyscf.functionals import FUNCTIONALS
from aiida_vmclagrange.errors import InputError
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
}
_TARGETS = ("force_error", "energy_error")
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
        raise InputError(f"'{prefix.rstrip('.') or 'settings'}' must be a mapping of names to values.")
    for key, value in changes.items():
        name = f"{prefix}{key}"
        if key not in defaults:
            near = difflib.get_close_matches(str(key), defaults, 1)
            hint = f"did you mean '{prefix}{near[0]}'?" if near else f"choose from {', '.join(defaults)}."
            raise InputError(f"Unknown setting '{name}': {hint}")
        if isinstance(defaults[key], dict) and defaults[key]:
            _merge(settings[key], value, defaults[key], f"{name}.")
        else:
            settings[key] = _checked(name, value, defaults[key])


def _checked(name: str, value: Any, default: Any) -> Any:
    if name in _CHOICES:
        noun, choices = _CHOICES[name]
        if str(value).lower() not in choices:
            raise InputError(f"Unknown {noun} '{value}': choose from {', '.join(choices)}.")
        return str(value).lower()
    for kind, wanted in ((dict, "a mapping"), (str, "text"), (bool, "true or false")):
        if isinstance(default, kind):
            if not isinstance(value, kind):
                raise InputError(f"'{name}' must be {wanted}, not {value!r}.")
            return copy.deepcopy(value)
    if value is None and (default is None or name in _TARGETS):
        return None
    return _number(name, value, whole=isinstance(default, int) or name in ("cores", "max_parallel_jobs"))


def _number(name: str, value: Any, whole: bool) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)  # YAML 1.1 reads 1e-3 as text
    except (TypeError, ValueError):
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
