"""This module checks a user's changes to the settings, and applies them.

The changes come from a settings file, from the command line or from the arguments of a builder. pydantic
checks them against `UserSettings`, and its first complaint becomes one sentence.
"""

import difflib
from dataclasses import replace
from functools import reduce
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.settings_file import SettingsFile
from aiida_vmclagrange.formats.text.quantities import in_unit
from aiida_vmclagrange.model.setting_types import AUTO
from aiida_vmclagrange.model.settings import Section, Settings, UserSettings, as_json

# Overrides are nested as `Settings` is. They hold only what is to change, and are not yet checked.
Overrides = dict[str, Any]

_VALIDATOR = TypeAdapter(UserSettings)
_SHORTHAND = {
    "xc": ("scf", "xc"),
    "charge": ("scf", "charge"),
    "spin": ("scf", "spin"),
    "jastrow": ("optimize", "size"),
    "optimize_orbitals": ("optimize", "orbitals"),
}
# What a value must be, by the start of the type of pydantic's error. The first that fits is taken.
_WANTED = {
    "greater_than_equal": "at least {ge}",
    "less_than_equal": "at most {le}",
    "greater_than": "positive",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "dict": "a mapping of names to values",
    "value_error": "{error}",
}


def shorthand(**options: Any) -> Overrides:
    """Return the overrides for options named as on the command line. An option that is None is left out."""
    overrides: Overrides = {}
    for name, value in options.items():
        section, key = _SHORTHAND.get(name, (None, name))
        if value is not None:
            (overrides.setdefault(section, {}) if section else overrides)[key] = value
    return overrides


def overridden(settings: Settings, *layers: Overrides | None) -> Settings:
    """Return the settings with the user's changes, whose names are added to `given`. A later layer wins.

    To give `auto` is to give nothing, so it leaves the choice of a protocol or of an earlier run as it is.

    Raises:
        InputError: If a name is unknown, or a value does not suit its setting.
    """
    values = {name: value for layer in layers for name, value in _checked(layer or {}).items()}
    values = {name: own for name, own in values.items() if not (name.startswith("optimize.") and own == AUTO)}
    return replace(_with_values(settings, values), given=settings.given | set(values))


def unless_given(settings: Settings, suggestions: Overrides) -> Settings:
    """Return the settings with those `suggestions` applied that the user has not given a value for."""
    values = {name: value for name, value in _checked(suggestions).items() if name not in settings.given}
    return _with_values(settings, values)


def _with_values(settings: Settings, values: dict[str, Any]) -> Settings:
    for name, value in values.items():
        head, _, key = name.partition(".")
        settings = settings.with_step(head, **{key: value}) if key else replace(settings, **{head: value})
    return settings


def _checked(changes: Overrides) -> dict[str, Any]:
    """Return each value that `changes` gives, in its setting's type and unit, under its dotted name."""
    if not isinstance(changes, dict):
        raise InputError("The settings must be a mapping of names to values.")
    try:
        checked = _VALIDATOR.validate_python(changes, context=in_unit)
    except ValidationError as errors:
        error = errors.errors()[0]
        place = f"{changes.place_of(error['loc'])}: " if isinstance(changes, SettingsFile) else ""
        raise InputError(place + _refusal(error, changes)) from None
    values: dict[str, Any] = {}
    for name, written in changes.items():
        if isinstance(value := getattr(checked, name), Section):
            values |= {f"{name}.{key}": getattr(value, key) for key in written or {}}
        else:
            values[name] = value
    return values


def _refusal(error: ErrorDetails, changes: Any) -> str:
    """Return one of pydantic's errors as a sentence that quotes the value as the user wrote it."""
    keys, kind, details = error["loc"], error["type"], error.get("ctx", {})
    name = ".".join(map(str, keys))
    if kind in ("unexpected_keyword_argument", "invalid_key"):
        return f"Unknown setting '{name}': {_hint(*map(str, keys[:2]))}"
    value = reduce(lambda section, key: section[key], keys, changes)
    if (value is None or not str(value)) and kind != "dict_type":
        wanted = f"one of {details['choices']}" if kind == "choice" else "a value"
        return f"'{name}' is empty: give it {wanted}, or leave it out."
    if kind == "choice":
        return f"Unknown {details['noun']} '{value}': choose from {details['choices']}."
    wanted = next((text for start, text in _WANTED.items() if kind.startswith(start)), "a number")
    return f"'{name}' must be {wanted.format(**details)}, not {value!r}."


def _hint(*keys: str) -> str:
    """Suggest the setting nearest to an unknown one. It may be in another section, or be an option's name."""
    everything = as_json(Settings())
    section, prefix = (everything[keys[0]], f"{keys[0]}.") if len(keys) > 1 else (everything, "")
    head, dot, tail = keys[-1].partition(".")
    if dot and isinstance(section.get(head), dict):
        return f"write '{tail}' on a line of its own, indented under '{head}'."
    names = {k: f"{s}.{k}" for s, own in everything.items() if isinstance(own, dict) for k in own}
    names |= {short: ".".join(place) for short, place in _SHORTHAND.items()}
    names |= {k: k for k in everything} | {k: prefix + k for k in section}
    near = difflib.get_close_matches(keys[-1].lower(), names, 1)
    return f"did you mean '{names[near[0]]}'?" if near else f"choose from {', '.join(section)}."
