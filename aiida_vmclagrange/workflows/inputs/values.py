"""One value as a user writes it, checked against its setting's type and rule."""

import copy
import math
import re
from dataclasses import Field
from typing import Any, get_args

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.quantities import in_unit
from aiida_vmclagrange.model.settings import Rule

_OPTION_UNITS = {"max_wallclock_seconds": "s", "max_memory_kb": "kB"}
_SWITCHES = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)
# Where `no` is false. CP2K reads the word itself, and to it OFF is also a print level.
_SWITCHED = re.compile(
    r"(optimize|sample)\.keywords\..*|\w+\.options\.(withmpi|rerunnable|import_sys_environment)"
)


def checked_value(name: str, value: Any, setting: Field, default: Any) -> Any:
    """`name` is the setting's dotted name."""
    rule: Rule = setting.metadata["rule"]
    kinds = get_args(setting.type) or (setting.type,)
    # As text, None would pass for the Jastrow size "none".
    if value in (None, "") and not isinstance(default, dict) and not (value is None and type(None) in kinds):
        wanted = f"one of {', '.join(rule.choices)}" if rule.choices else "a value"
        raise InputError(f"'{name}' is empty: give it {wanted}, or leave it out.")
    if rule.choices:
        if str(value).lower() not in rule.choices:
            raise InputError(f"Unknown {rule.noun} '{value}': choose from {', '.join(rule.choices)}.")
        return str(value).lower()
    if isinstance(default, dict):
        return _passed_on(name, checked_mapping(name, value))
    if setting.type is bool:
        if str(value).lower() not in _SWITCHES:
            raise InputError(f"'{name}' must be true or false, not {value!r}.")
        return _SWITCHES[str(value).lower()]
    if setting.type is str:
        if not (isinstance(value, str) or (type(value) is int and name.endswith("_code"))):
            raise InputError(f"'{name}' must be text, not {value!r}.")
        return str(value)
    if value is None:
        return None
    number = _number(
        name, _quantity(name, value, rule.unit) if rule.unit else value, int in kinds, rule.limits
    )
    # A cutoff of 600 is printed, and goes into a deck, as 600 and not as 600.0.
    return int(number) if isinstance(default, int) and number == int(number) else number


def checked_mapping(name: str, value: Any) -> dict:
    """An empty section reads as None."""
    if not isinstance(value, dict | None):
        raise InputError(f"'{name}' must be a mapping of names to values, not {value!r}.")
    return value or {}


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


def _number(name: str, value: Any, whole: bool, limits: tuple[float, float] | None = None) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise InputError(f"'{name}' must be a {'whole ' * whole}number, not {value!r}.")
    if limits is None and number <= 0:
        raise InputError(f"'{name}' must be positive, not {value}.")
    low, high = limits or (0, math.inf)
    if not low <= number <= high:
        allowed = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise InputError(f"'{name}' must be {allowed}, not {value}.")
    return int(number) if whole else number
